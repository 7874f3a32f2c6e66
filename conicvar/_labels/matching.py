"""Which value belongs to which row: the one rule for ids and weights that come from outside.

An array is taken by position. A pandas object can be taken by position or by its index. Where the
two readings differ, or the index says nothing, the data's own columns decide; where they cannot,
the input is refused.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.ids import as_column
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, suggest

_REMEDY = "Pass .to_numpy() to match by position, or .loc[data.index] to match by index"


@dataclass(frozen=True)
class Rows:
    """What is known of the rows that a fit used, in its order."""

    count: int
    #: Their positions among the `given` rows, if both are known.
    positions: Array | None = None
    given: int | None = None
    #: Their pandas index; None for arrays.
    index: Any = None
    #: Whether they had an index that the model threw away.
    lost_index: bool = False
    #: The columns of their data, and how to read one for these rows.
    names: Sequence[Any] = ()
    column: Callable[[Any], Any] = lambda name: None

    @staticmethod
    def of(frame: Any) -> "Rows":
        return Rows(len(frame), index=frame.index, names=list(frame), column=frame.__getitem__)

    def labels(self, key: Any, role: str) -> Any:
        """One label for each row, from a column's name, several names, or the values themselves."""
        if key is None:
            return None
        names = [key] if isinstance(key, str) else key
        if isinstance(key, str) or self.are_names(key):
            parts = [self._named(name, role) for name in names]
        elif isinstance(key, pd.DataFrame):
            parts = [self._indexed(part, role) for _, part in key.items()]
        elif isinstance(key, pd.Series):
            parts = [self._indexed(key, role)]
        else:
            return self._required(self._by_position(values := as_column(key, role)), values, role)
        if len(parts) == 1:
            return as_column(parts[0], role)
        return as_column(pd.concat([part.reset_index(drop=True) for part in parts], axis=1), role)

    def are_names(self, key: Any) -> bool:
        if not (isinstance(key, list | tuple) and key and all(isinstance(k, str) for k in key)):
            return False
        return len(key) not in (self.count, self.given) or set(key) <= set(self.names)

    def _named(self, name: str, role: str) -> Any:
        count = list(self.names).count(name)
        if count > 1:
            raise ConicVarError(f"{role} names {name!r}, but {count} columns have that name")
        if not count:
            hint = suggest(name, self.names) if self.names else f"Pass the {role} labels themselves"
            raise ConicVarError(f"{role} names {name!r}, which is not a column. {hint}")
        return self.column(name)

    def _by_position(self, values: Any) -> Any:
        if len(values) == self.count:
            return values
        if self.positions is None or len(values) != self.given:
            return None
        return (
            values.iloc[self.positions] if isinstance(values, pd.Series) else values[self.positions]
        )

    def _by_index(self, values: Any) -> Any:
        index = values.index
        if self.index is None or not index.is_unique or index.nlevels != self.index.nlevels:
            return None
        if (
            index.nlevels > 1
            and None not in index.names
            and set(index.names) == set(self.index.names)
        ):
            index = index.reorder_levels(self.index.names)
        found = index.get_indexer(self.index)
        # Rows that repeat a label, as after `concat`, need not be the same row.
        return values.iloc[found] if found.min() >= 0 and self.index.is_unique else None

    def _indexed(self, values: Any, role: str) -> Any:
        placed, name = self._by_position(values), values.name
        aligned = placed is not None and self.index is not None and placed.index.equals(self.index)
        indexed = placed if aligned else self._by_index(values)
        own = self.column(name) if list(self.names).count(name) == 1 else None
        readings = [x for x in (indexed, placed) if x is not None]
        if own is not None:
            for test in (_equal, _follows):
                passed = [x for x in readings if test(x, own)]
                if passed and _equal(passed[0], passed[-1]):
                    return passed[0]
            if _holds(values, own) and not aligned:
                return own
            if _holds(values, own):
                raise ConicVarError(
                    f"{role} has the values of the column {name!r}, but in another order. Name "
                    "that column, or pass .to_numpy() if this order is meant"
                )
        if not readings:
            return self._required(None, values, role)
        if indexed is None:
            return self._without_index(values, placed, role)
        if placed is None or aligned or _equal(indexed, placed):
            return indexed
        if not (_is_numbering(values.index) or _is_numbering(self.index)):
            return indexed  # Labels that nobody would invent say which row is which.
        raise ConicVarError(
            f"{role} matches the rows one way by its index, and another by position. {_REMEDY}"
        )

    def _without_index(self, values: Any, placed: Any, role: str) -> Any:
        """For a Series whose index says nothing of these rows."""
        if self.index is None and not self.lost_index:
            return placed  # The rows have nothing but their order.
        if values.index.equals(pd.RangeIndex(len(values))) and not self.lost_index:
            return placed  # Nor has the Series.
        if any(_equal(placed, self.column(name)) for name in dict.fromkeys(self.names)):
            return placed
        why = "the model kept no index" if self.lost_index else "its index does not match them"
        raise ConicVarError(
            f"{role} cannot be matched to the rows, because {why}. Name a column of the data, or "
            "pass .to_numpy() to match by position"
        )

    def _required(self, found: Any, values: Any, role: str) -> Any:
        if found is not None:
            return found
        remedy = ". Name a column of its data" if self.lost_index else ""
        rows = f"there are {self.count} rows"
        if self.given not in (None, self.count):
            rows = f"the model was given {self.given} rows and kept {self.count}"
        raise ConicVarError(f"{role} has {len(values)} labels, but {rows}{remedy}")


def _equal(first: Any, second: Any) -> bool:
    if first is second or first.ndim != second.ndim:
        return first is second
    if first.dtype == second.dtype:
        return bool(first.array.equals(second.array))
    first, second = (np.asarray(x.astype(object).where(x.notna(), None)) for x in (first, second))
    return bool(np.all(first == second))


def _follows(values: Any, own: Any) -> bool:
    """Whether `values` is a function of a column that repeats, as `firm // 10` is of `firm`."""
    codes, source = values.factorize()[0], own.factorize()[0]
    mapping = np.empty(source.max() + 2, dtype=np.int64)
    mapping[source] = codes
    return bool(2 * source.max() < len(source) and np.array_equal(mapping[source], codes))


def _holds(values: Any, own: Any) -> bool:
    """Whether `values` has every value of the column, at least as often."""
    needed = own.value_counts()
    offered = values.value_counts().reindex(needed.index, fill_value=0)
    return bool(np.all(offered.to_numpy() >= needed.to_numpy()))


def _is_numbering(index: Any) -> bool:
    """Whether the labels could be row numbers that pandas made up, perhaps reordered since."""
    return bool(index.nlevels == 1 and index.dtype.kind in "iu" and index.min() < len(index))
