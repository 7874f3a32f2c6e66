"""Third and fourth moments of the noise Z = Y - μ, for the paper's T3 and K4 terms."""

import copy
from abc import ABC, abstractmethod
from itertools import permutations
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import Units
from conicvar._numerics.graded import graded_eigh
from conicvar._numerics.linalg import (
    TOLERANCE,
    ZERO_SHARE,
    Packing,
    root_factor,
    sandwich,
    symmetrize,
)
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array, Sparse, as_array, as_columns, frozen

#: The largest n for which full tensors are accepted.
TENSOR_LIMIT = 40


class Noise(ABC):
    @abstractmethod
    def _factor(self, sigma: Array) -> tuple[Array, Sparse]:
        """L and F with Var(Z'AZ + 2m'AZ) = ‖F [pack(L'AL); 2L'Am]‖², when Var Z = `sigma`."""

    @abstractmethod
    def _is_gaussian(self) -> bool: ...

    @abstractmethod
    def _in_units(self, sigma: Array, units: Units) -> "Noise":
        """The same noise, whose covariance is `sigma` in the user's units."""


class IndependentNoise(Noise):
    """Noise Z = Lε, where ε has independent coordinates of unit variance.

    Args:
        skewness: Of ε: one number, or one for each coordinate.
        excess_kurtosis: Likewise.
        loadings: The L, with LL' = Σ. The default is the symmetric root of Σ, so for a diagonal Σ
            the coordinates are the observations themselves.

    Raises:
        ConicVarError: If no distribution has these moments.
    """

    def __init__(
        self, *, skewness: Any = 0.0, excess_kurtosis: Any = 0.0, loadings: Any = None
    ) -> None:
        self._skewness = frozen(as_array(skewness, "skewness"))
        self._kurtosis = frozen(as_array(excess_kurtosis, "excess_kurtosis"))
        self._loadings = None if loadings is None else frozen(as_columns(loadings, "loadings"))

    def _is_gaussian(self) -> bool:
        return not (self._skewness.any() or self._kurtosis.any())

    def _in_units(self, sigma: Array, units: Units) -> Noise:
        loadings = _symmetric_root(sigma) if self._loadings is None else self._loadings
        if len(loadings) != len(sigma):
            return self  # `_factor` refuses it.
        return IndependentNoise(
            skewness=self._skewness,
            excess_kurtosis=self._kurtosis,
            loadings=units.outcomes(loadings),
        )

    def _factor(self, sigma: Array) -> tuple[Array, Sparse]:
        loadings = self._loadings
        if loadings is None:
            loadings = _symmetric_root(sigma)
        elif len(loadings) != len(sigma) or not np.allclose(
            loadings @ loadings.T, sigma, rtol=0, atol=TOLERANCE * np.abs(sigma).max()
        ):
            raise ConicVarError("the noise's loadings L do not satisfy LL' = sigma")
        r = loadings.shape[1]
        for name, values in (("skewness", self._skewness), ("excess_kurtosis", self._kurtosis)):
            if values.shape not in ((), (r,)):
                raise ConicVarError(f"{name} has shape {values.shape}; give one number or {r}")
        skewness = np.broadcast_to(self._skewness, r)
        unexplained = self._kurtosis + 2 - skewness**2
        if unexplained.min() < -TOLERANCE:
            raise ConicVarError(
                "no distribution has these moments: excess_kurtosis must be at least "
                f"skewness² - 2, which fails at coordinate {unexplained.argmin()}"
            )
        length = r * (r + 1) // 2
        diagonal, _ = Packing.locate(np.arange(r), np.arange(r))
        weights = np.concatenate([np.full(length, np.sqrt(2)), np.ones(r)])
        weights[diagonal] = np.sqrt(np.maximum(unexplained, 0))
        cross = sparse.csr_array((skewness, (length + np.arange(r), diagonal)), (length + r,) * 2)
        return loadings, sparse.diags_array(weights) + cross


class TensorNoise(Noise):
    """Noise with any third moments E[ZᵢZⱼZₖ] and fourth cumulants κᵢⱼₖₗ, for n up to 40.

    Args:
        third_moments: A symmetric n x n x n array. By default it is zero.
        fourth_cumulants: A symmetric n x n x n x n array. By default it is zero.

    Raises:
        TooLargeError: Beyond 40 rows.
        ConicVarError: If a tensor is not symmetric.
    """

    def __init__(self, *, third_moments: Any = None, fourth_cumulants: Any = None) -> None:
        self._third = _symmetric_tensor(third_moments, "third_moments", 3)
        self._fourth = _symmetric_tensor(fourth_cumulants, "fourth_cumulants", 4)

    def _is_gaussian(self) -> bool:
        return not (self._third.any() or self._fourth.any())

    def _in_units(self, sigma: Array, units: Units) -> Noise:
        def rescaled(tensor: Array) -> Array:
            for _ in range(tensor.ndim if tensor.shape[:1] == sigma.shape[:1] else 0):
                tensor = np.moveaxis(units.outcomes(tensor), 0, -1)
            return tensor

        noise = copy.copy(self)
        noise._third, noise._fourth = rescaled(self._third), rescaled(self._fourth)
        return noise

    def _factor(self, sigma: Array) -> tuple[Array, Sparse]:
        n, unit = len(sigma), np.abs(sigma).max() or 1.0
        for tensor in (self._third, self._fourth):
            if tensor.ndim and len(tensor) != n:
                raise ConicVarError(f"a noise tensor has shape {tensor.shape} but n is {n}")
        unpack, sigma = Packing.unpacker(n), sigma / unit
        third = unpack.T @ np.broadcast_to(self._third / unit**1.5, (n,) * 3).reshape(-1, n)
        fourth = np.broadcast_to(self._fourth / unit**2, (n,) * 4).reshape(n * n, -1)
        gaussian = 2 * sandwich(sparse.eye_array(unpack.shape[1]), sigma).toarray()
        # The covariance of (ZZ', Z), which is PSD for every real distribution.
        joint = np.block([[gaussian + unpack.T @ fourth @ unpack, third], [third.T, sigma]])
        if np.linalg.eigvalsh(joint)[0] < -TOLERANCE * np.abs(joint).max():
            raise ConicVarError(
                "no distribution with covariance sigma has these noise tensors: they would give "
                "some quadratic form a negative variance"
            )
        return np.sqrt(unit) * np.eye(n), sparse.csr_array(root_factor(joint).T)


def unless_gaussian(noise: Noise | None) -> Noise | None:
    return None if noise is None or noise._is_gaussian() else noise


def variance_factor(noise: Noise, sigma: Array) -> tuple[Array, Sparse]:
    return noise._factor(sigma)


def noise_in_units(noise: Noise, sigma: Operator, units: Units) -> Noise:
    return noise._in_units(np.asarray(sigma), units)


def _symmetric_root(sigma: Array) -> Array:
    values, vectors, sizes = graded_eigh(sigma)
    return symmetrize((vectors * np.sqrt(values * (values > ZERO_SHARE * sizes))) @ vectors.T)


def _symmetric_tensor(values: Any, name: str, order: int) -> Array:
    if values is None:
        return np.zeros(())
    if max(np.shape(values), default=0) > TENSOR_LIMIT:
        raise TooLargeError(f"{name} is limited to n = {TENSOR_LIMIT}; use IndependentNoise")
    tensor = as_array(values, name)
    if tensor.ndim != order or len(set(tensor.shape)) != 1:
        raise ConicVarError(f"{name} has shape {tensor.shape} but needs {order} axes of length n")
    for axes in permutations(range(order)):
        if np.abs(tensor - tensor.transpose(axes)).max() > TOLERANCE * np.abs(tensor).max():
            raise ConicVarError(f"{name} must not change when its indices are permuted")
    return frozen(tensor)
