"""The choices that every way to a covariance shares."""

from dataclasses import dataclass
from typing import Any

from conicvar._labels.periods import SPACINGS
from conicvar._operators.kernels import Kernel
from conicvar._regression.estimators.registry import ESTIMATORS
from conicvar._regression.inference.registry import INFERENCES
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice, as_count
from conicvar._truncation.quadrature import ACCURACY
from conicvar._truncation.truncation import as_accuracy

SMALL_SAMPLE = ("none", "residual", "per_term", "min_clusters")


@dataclass(frozen=True)
class Options:
    """The choices that `meat`, `vcov` and `regress` share; `meat` describes them."""

    method: Any = "et"
    lags: int | str = "auto"
    kernel: str = "bartlett"
    spacing: str = "observed"
    small_sample: str | bool = "none"
    eigenvalue_correction: bool = False
    accuracy: float = ACCURACY
    inference: str = "normal"

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            as_choice(self.method, "method", ESTIMATORS)
        if not (isinstance(self.lags, str) and self.lags == "auto"):
            object.__setattr__(self, "lags", as_count(self.lags, "lags (or 'auto')"))
        if isinstance(self.small_sample, bool):
            object.__setattr__(self, "small_sample", "per_term" if self.small_sample else "none")
        Kernel(self.kernel, 0)
        as_choice(self.spacing, "spacing", SPACINGS)
        as_choice(self.small_sample, "small_sample", SMALL_SAMPLE)
        as_accuracy(self.accuracy)
        as_choice(self.inference, "inference", INFERENCES)
        if not INFERENCES[self.inference].is_fixed and self.small_sample != "none":
            raise ConicVarError(
                f"inference={self.inference!r} has its own factors; drop small_sample"
            )
