"""What the readers of typed formats return."""

import importlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from conicvar._files.data.sources import Source
from conicvar._labels.text import tidied_labels
from conicvar._support.errors import ConicVarError, missing_extra
from conicvar._support.inputs import preview


@dataclass(frozen=True)
class TypedTable:
    frame: Any
    #: Value labels, by column.
    meanings: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    #: The table as a formula should see it, if that differs: in Stata a yearly 2000 is 2000.
    variables: Any = None
    #: The columns that hold something other than one value in each row.
    unusable: frozenset[str] = frozenset()

    def tidied(self) -> "TypedTable":
        """With white space in text treated as it is in a text file."""
        meanings = {
            name: dict(zip(labels, tidied_labels(pd.Series(list(labels.values()))), strict=True))
            for name, labels in self.meanings.items()
        }
        frame = _tidied(self.frame, self.unusable)
        variables = frame if self.variables is None else _tidied(self.variables, self.unusable)
        for name, given in self.meanings.items():
            # As ids, codes whose labels differ only in white space are one. A formula sees both.
            first = {label: code for code, label in reversed(meanings[name].items())}
            twins = {c: first[t] for c, t in meanings[name].items() if given[c] != given[first[t]]}
            if twins and name in frame:
                frame = frame.assign(**{name: frame[name].replace(twins)})
                meanings[name] = {c: t for c, t in meanings[name].items() if c not in twins}
        return replace(self, frame=frame, meanings=meanings, variables=variables)


def _tidied(frame: Any, unusable: frozenset[str]) -> Any:
    def axis(labels: Any) -> Any:
        levels = [
            tidied_labels(pd.Series(labels.get_level_values(k))) for k in range(labels.nlevels)
        ]
        if isinstance(labels, pd.RangeIndex):
            return labels
        return pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    frame = frame.copy(deep=False)
    for k, (name, column) in enumerate(frame.items()):
        if name not in unusable and column.dtype.kind in "OUT":
            frame.isetitem(k, tidied_labels(column))
    return frame.set_axis(axis(frame.index)).set_axis(axis(frame.columns), axis=1)


class SeveralTables(ConicVarError):
    """A file has more than one sheet or data frame, and none was named."""

    def __init__(self, source: Source, names: Collection[str]) -> None:
        super().__init__(
            f"{source.path} has several sheets ({preview(names)}); name one as the sheet"
        )
        self.names = list(names)


def optional(module: str, source: Source) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise missing_extra(f"a {source.kind} file", "formats") from None
