"""Columns of codes with value labels, as Stata, SPSS and R's haven write them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from conicvar._labels.agents import positions_in


@dataclass(frozen=True)
class Coded:
    codes: Any
    #: What the codes stand for; empty for an ordinary column.
    meanings: Mapping[Any, str] = field(default_factory=dict)

    def spelled(self) -> Any:
        """With each code's label in its place, in the order of the codes. No two codes merge."""
        if not self.meanings:
            return self.codes
        uses = Counter(self.meanings.values())
        texts = {c: t if uses[t] == 1 else f"{t} ({c})" for c, t in self.meanings.items()}
        column = self.codes.astype("category")
        return column.cat.rename_categories(lambda c: texts.get(c, f"{c:.15g}"))

    def like(self, others: Any) -> Any:
        """The labels if any of them is among the `others`, and otherwise the codes."""
        if not self.meanings:
            return self.codes
        found = positions_in(pd.Series(others).dropna().unique(), set(self.meanings.values()))
        return self.spelled() if (found >= 0).any() else self.codes


def in_common(first: Coded, second: Coded) -> tuple[Any, Any]:
    """Two columns that name the same things, each of which may have been encoded by itself."""
    if not (first.meanings and second.meanings):
        return first.like(second.codes), second.like(first.codes)
    pairs = {*first.meanings.items(), *second.meanings.items()}
    both = dict(pairs)
    if len(both) == len(pairs) == len(set(both.values())):  # One coding serves both.
        first, second = Coded(first.codes, both), Coded(second.codes, both)
    return first.spelled(), second.spelled()
