"""Lag windows."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from conicvar._numerics.linalg import ROUNDING
from conicvar._support.inputs import Array, as_choice, as_count


def _parzen(x: Array) -> Array:
    return np.asarray(np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3))


def _quadratic_spectral(x: Array) -> Array:
    from scipy.special import spherical_jn

    # 3 (sin z / z - cos z) / z², in a form that does not cancel near zero.
    z = 6 * np.pi * np.where(x == 0, 1, x) / 5
    return np.where(x == 0, 1, 3 * spherical_jn(1, z) / z)


WINDOWS: dict[str, Callable[[Array], Array]] = {
    "uniform": np.ones_like,
    "bartlett": lambda x: 1 - x,
    "parzen": _parzen,
    "tukey_hanning": lambda x: (1 + np.cos(np.pi * x)) / 2,
    "quadratic_spectral": _quadratic_spectral,
}
KERNELS = tuple(WINDOWS)
#: These windows are polynomials, and take fractions to fractions.
RATIONAL_KERNELS = ("uniform", "bartlett", "parzen")
#: Their sum is taken in fractions up to this many lags.
EXACT_LAGS = 10_000


@dataclass(frozen=True)
class Kernel:
    """Weights periods d apart by k(d / (lags + 1)). With no lags, only d = 0 counts."""

    name: str
    lags: int

    def __post_init__(self) -> None:
        as_choice(self.name, "kernel", KERNELS)
        object.__setattr__(self, "lags", as_count(self.lags, "lags"))

    @property
    def reach(self) -> float:
        """The distance beyond which the weight is zero."""
        if self.lags == 0 or self.name == "uniform":
            return self.lags * (1 + ROUNDING)
        return np.inf if self.name == "quadratic_spectral" else (self.lags + 1) * (1 - ROUNDING)

    @property
    def is_psd(self) -> bool:
        """Whether the spectral window is nonnegative, so that every kernel matrix is PSD."""
        return self.lags == 0 or self.name in ("bartlett", "parzen", "quadratic_spectral")

    def __call__(self, distance: Array) -> Array:
        distance = np.abs(distance).astype(float)
        return np.where(distance <= self.reach, WINDOWS[self.name](distance / (self.lags + 1)), 0)

    def total(self) -> float:
        """The sum of the weights at lags 1 to `lags`, rounded just once if it is a fraction."""
        if self.name not in RATIONAL_KERNELS or self.lags > EXACT_LAGS:
            return float(self(np.arange(1, self.lags + 1)).sum())
        steps = [Fraction(lag, self.lags + 1) for lag in range(1, self.lags + 1)]
        return float(WINDOWS[self.name](np.array(steps, dtype=object)).sum())
