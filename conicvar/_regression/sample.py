"""A fit together with the labels of its rows."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids, as_ids, singletons
from conicvar._labels.periods import Periods, as_periods, consecutive
from conicvar._regression.dependence.declarations import Dependence, name_of, structure_of
from conicvar._regression.dependence.structures import Structure
from conicvar._regression.fit import Fit
from conicvar._regression.residuals.maker import ResidualMakers
from conicvar._regression.sandwich import Framed, rounding_level
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import ROW_LIMIT


@dataclass(frozen=True, eq=False)
class Sample:
    fit: Fit
    unit: Any = None
    time: Any = None
    dependence: Dependence | None = None
    #: The labels that `dependence` needs, by role.
    linked: Mapping[str, Any] = field(default_factory=dict)
    #: What to call the unit and the time in a report.
    names: Mapping[str, str] = field(default_factory=dict)

    @staticmethod
    def of(
        fit: Fit, keys: Mapping[str, Any], labels: Mapping[str, Any], dependence: Any
    ) -> "Sample":
        """`keys` are the ids as the user gave them, and `labels` those of the fit's rows."""
        _require_shared_combinations(labels.get("unit"))
        labels = deepcopy(dict(labels))  # Some are read only later, and may be the user's own.
        names = {role: name_of(keys[role], role) for role in ("unit", "time")}
        names = {} if names["unit"] == names["time"] else names
        linked = {role: labels[role] for role in keys if role not in ("unit", "time")}
        return Sample(fit, labels.get("unit"), labels.get("time"), dependence, linked, names)

    @property
    def size(self) -> int:
        return len(self.fit.scores)

    @cached_property
    def units(self) -> Ids | None:
        return None if self.unit is None else as_ids(self.unit, "unit")

    @cached_property
    def structure(self) -> Structure | None:
        """What the `dependence` means for these rows, if one was declared."""
        return None if self.dependence is None else structure_of(self.dependence, self.linked)

    @property
    def is_timed(self) -> bool:
        """Whether the periods have a part in which rows are linked."""
        return self.time is not None and (self.structure is None or self.structure.takes_time)

    @cached_property
    def periods(self) -> Periods:
        """The periods in time order; without labels, the rows in the order given."""
        if self.time is None:
            return consecutive(singletons(self.size))
        return as_periods(self.time, spacing="real")

    @cached_property
    def repeated(self) -> "Sample":
        """The sample with each row written out as often as its frequency says."""
        if (counts := self.fit.frequencies) is None:
            return self
        if np.any(counts % 1):
            raise ConicVarError("this method needs frequency weights that are whole numbers")
        if counts.sum() > ROW_LIMIT:
            raise TooLargeError(
                f"for this method the frequency weights may sum to at most {ROW_LIMIT:,}"
            )
        rows = np.repeat(np.arange(len(counts)), counts.astype(np.int64))

        def on_rows(labels: Any) -> Any:
            return labels if labels is None else getattr(labels, "iloc", labels)[rows]

        linked = {role: on_rows(labels) for role, labels in self.linked.items()}
        unit, time = on_rows(self.unit), on_rows(self.time)
        return replace(self, fit=self.fit.repeated(rows), unit=unit, time=time, linked=linked)

    @cached_property
    def makers(self) -> ResidualMakers:
        return ResidualMakers(self.fit)

    @cached_property
    def noise(self) -> Framed:
        return rounding_level(self.fit)


def _require_shared_combinations(unit: Any) -> None:
    """Several columns as `unit` mean their combination, which is no cluster if each has one row."""
    is_combined = getattr(unit, "dtype", None) == np.dtype(object) and isinstance(
        unit.iloc[0], tuple
    )
    if is_combined and len(unit) > 1 and unit.is_unique:
        raise ConicVarError(
            "the columns given as unit are combined, and no two rows share a combination, so "
            "nothing would be clustered. To cluster on each column, use dependence.Multiway"
        )
