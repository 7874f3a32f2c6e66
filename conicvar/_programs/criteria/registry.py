"""The criteria by name."""

from typing import Any

from conicvar._programs.criteria.base import Criterion
from conicvar._programs.criteria.level import Level
from conicvar._programs.criteria.minimal_correction import MinimalCorrection
from conicvar._programs.criteria.minimax import Minimax
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._support.inputs import as_choice

CRITERIA: dict[str, type[Criterion]] = {
    kind.name: kind for kind in (MinimalCorrection, Level, MeanSquaredError, Minimax)
}


def as_criterion(name: Any) -> type[Criterion]:
    return CRITERIA[as_choice(name, "criterion", CRITERIA)]
