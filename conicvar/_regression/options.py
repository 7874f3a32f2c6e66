"""The choices that every way to a covariance shares."""

from dataclasses import dataclass
from typing import Any

from conicvar._labels.periods import SPACINGS
from conicvar._matrices.operators.kernels import Kernel
from conicvar._matrices.truncation.quadrature import ACCURACY
from conicvar._matrices.truncation.truncation import as_accuracy
from conicvar._support.inputs import as_choice, as_count

AUTO = "auto"
SMALL_SAMPLE = ("none", "residual", "per_term", "min_clusters")


@dataclass(frozen=True)
class Options:
    """The choices that `meat`, `vcov`, `infer` and `regress` share, and describe.

    `covariance.checked` verifies the names of the method and the inference.
    """

    method: Any = AUTO
    lags: int | str = "auto"
    kernel: str = "bartlett"
    spacing: str = "observed"
    small_sample: str = "none"
    eigenvalue_correction: bool = False
    accuracy: float = ACCURACY
    inference: str = AUTO
    window: int | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.lags, str) and self.lags == "auto"):
            object.__setattr__(self, "lags", as_count(self.lags, "lags (or 'auto')"))
        if self.window is not None:
            object.__setattr__(self, "window", as_count(self.window, "window", 1))
        Kernel(self.kernel, 0)
        as_choice(self.spacing, "spacing", SPACINGS)
        as_choice(self.small_sample, "small_sample", SMALL_SAMPLE)
        as_accuracy(self.accuracy)

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.method, str) and self.method == AUTO

    @property
    def given_lags(self) -> int:
        """The lags that the user set; zero if they are automatic."""
        return 0 if isinstance(self.lags, str) else self.lags
