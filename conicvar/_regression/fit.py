"""The record through which every model, ours or another package's, reaches a covariance."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """The covariance of the `params` is bread · Var(Σ scores) · bread'."""

    scores: Array
    bread: Array | None = None
    params: Array = field(default_factory=lambda: np.empty(0))
    names: tuple[Any, ...] = ()
    #: The absorbed effects by name.
    effects: dict[str, Ids] = field(default_factory=dict)
    #: Whether one of the columns is a constant, which the effects would also span.
    has_constant: bool = False
    #: How many identical observations each row stands for. Its score is their sum.
    frequencies: Array | None = None
    #: The size of a residual that is only rounding error.
    rounding: float = 0.0
    #: The terms that collinearity leaves unidentified.
    unidentified: tuple[int, ...] = ()
    outcome: str = ""
    r_squared: float | None = None

    @property
    def observations(self) -> int:
        return len(self.scores) if self.frequencies is None else round(self.frequencies.sum())


def rounding_of(outcome: Array) -> float:
    """What a perfect fit leaves: rounding in the outcome's level, and iteration in its spread."""
    mean = float(np.mean(outcome))
    square = float(np.vdot(outcome, outcome)) / len(outcome)
    return float(1e-13 * np.sqrt(square) + 1e-8 * np.sqrt(max(square - mean**2, 0.0)))
