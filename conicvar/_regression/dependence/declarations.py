"""What every public declaration of dependence has: the columns it needs, and what they mean."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from conicvar._labels.matching import Rows
from conicvar._regression.dependence.structures import Structure
from conicvar._support.errors import ConicVarError


class Dependence(ABC):
    _takes_time: bool = True

    @abstractmethod
    def _keys(self, rows: Rows) -> dict[str, Any]:
        """The names or values of its columns, by role."""

    @abstractmethod
    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        """`labels` has the rows that were used, by the same roles."""


def structure_of(dependence: Dependence, labels: Mapping[str, Any]) -> Structure:
    """What the declaration means for the rows with these labels."""
    return dependence._structure(labels)


def keys_of(dependence: Any, rows: Rows, unit: Any, time: Any, shifts: bool) -> dict[str, Any]:
    """Every id that a covariance needs, by role. Lags in a formula may need more than it does."""
    keys = {"unit": unit, "time": time}
    if dependence is None:
        return keys
    if not isinstance(dependence, Dependence):
        raise ConicVarError(
            f"dependence must come from conicvar.dependence, not be {dependence!r:.40}"
        )
    for role in ["unit"] if dependence._takes_time else keys:
        if keys[role] is not None and not shifts:
            raise ConicVarError(
                f"{dependence!r} says which rows are linked, so {role} would be ignored; drop one "
                "of the two, or list every dimension in dependence.Multiway"
            )
    return keys | dependence._keys(rows)


def name_of(key: Any, default: str) -> str:
    name = key if isinstance(key, str) else getattr(key, "name", None)
    return name if isinstance(name, str) and name else default
