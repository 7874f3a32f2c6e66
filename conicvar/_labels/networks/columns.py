"""Which columns of a table of links hold its nodes.

The evidence is taken in this order: headings such as "source" and "target"; what a column holds,
since a weight or a truth value is no node; and which columns match the data's nodes. Where two
readings remain, neither is chosen.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from conicvar._labels.agents import positions_in
from conicvar._labels.ids import is_missing
from conicvar._labels.networks.entries import is_indicator, strengths
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

#: The usual names of an edge's two ends, of its weight, and of its own number.
_ENDS = (
    re.compile(r"(source|src|from|origin|ego|sender|i|u)([_. ]?id)?|(node|id)[_. ]?[1a]", re.I),
    re.compile(
        r"(target|dst|to|dest(ination)?|alter|receiver|j|v)([_. ]?id)?|(node|id)[_. ]?[2b]", re.I
    ),
)
_WEIGHT = re.compile(
    r"weights?|w|value|strength|count|freq(uency)?|((is|has)[_. ]?)?(link(ed)?|tie|edge|connected)",
    re.I,
)
_ROW_NUMBER = re.compile(
    r"((edge|link|tie|pair|dyad|row)[_. ]?(id|no|nr|num(ber)?)|e_?id|row|index|unnamed: 0|x|#|)",
    re.I,
)
#: A column is taken for a count or a code if the columns before it have this many times its values.
FEW_VALUES = 3


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    #: Its cells as ids.
    labels: Any
    #: Its cells as numbers or truth values; None if they are text.
    numbers: Array | None

    @staticmethod
    def of(name: Any, values: Any) -> "Column":
        return Column(str(name), values, strengths(values))

    @cached_property
    def missing(self) -> Array:
        return is_missing(self.labels)

    @cached_property
    def distinct(self) -> Any:
        return self.labels[~self.missing].unique()

    @cached_property
    def is_running_count(self) -> bool:
        if self.numbers is None:
            return False
        return bool(self.numbers[0] in (0, 1) and (np.diff(self.numbers) == 1).all())

    @property
    def is_row_number(self) -> bool:
        """By its name. A filter may have left gaps in the numbers, but never a repeat."""
        is_unique = len(self.distinct) == len(self.labels)
        return is_unique and bool(_ROW_NUMBER.fullmatch(self.name))

    @property
    def numbers_parallel_links(self) -> bool:
        """As networkx's column "key" does, from 0 for each pair."""
        return self.name == "key" and self.numbers is not None and self.numbers.min() == 0

    @property
    def is_named_a_weight(self) -> bool:
        return bool(_WEIGHT.fullmatch(self.name))

    @property
    def may_hold_nodes(self) -> bool:
        if self.is_row_number or self.is_named_a_weight or not len(self.distinct):
            return False
        if self.numbers is None:
            return True
        is_fractional = self.labels.dtype.kind == "f" and np.any(self.numbers[~self.missing] % 1)
        return not (is_fractional or is_indicator(self.numbers))

    @property
    def stem(self) -> str | None:
        """What "friend1" and "friend2", or "firm_i" and "firm_j", have in common."""
        match = re.fullmatch(r"(.*?[^\W\d_])(?:[_. ]?\d+|[_. ][abijxy])", self.name, re.I)
        is_made_up = match and match[1].casefold() in ("column", "v", "x", "var")
        return match[1].casefold() if match and not is_made_up else None

    def share_among(self, nodes: Any) -> float:
        return float(np.mean(positions_in(nodes, self.distinct) >= 0))


def ends_among(names: Sequence[Any]) -> list[int]:
    """The positions of the two columns that are named as an edge's ends; empty if they are not."""
    found = [[k for k, name in enumerate(names) if end.fullmatch(str(name))] for end in _ENDS]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else []


def possible_ends(columns: Sequence[Column]) -> list[Column]:
    named = ends_among([column.name for column in columns])
    if len(columns) == 2:
        return list(columns)
    return [c for k, c in enumerate(columns) if k in named or c.may_hold_nodes]


def node_columns(columns: Sequence[Column], nodes: Any, where: str) -> list[Column]:
    """An edge's two ends; or a node, followed by a column for each of the nodes that it names."""
    possible = possible_ends(columns)
    shares = {column: column.share_among(nodes) for column in possible}
    matching = [column for column in possible if shares[column]]
    named = [columns[k] for k in ends_among([column.name for column in columns])]
    if named and (any(shares[column] for column in named) or len(matching) < 2):
        return named
    if len(possible) == 2:
        return possible
    if len(matching) < 2:
        raise _in_doubt(
            where, possible, f"{len(matching)} of its columns can be matched to the data's nodes"
        )
    if _lists_nominations(matching, shares):
        return matching
    ends = _best_matches(matching, shares)
    others = [column for column in possible if column not in ends]
    splits_a_pair = any(end.stem and end.stem == other.stem for end in ends for other in others)
    # A count of the rows matches numbered nodes by chance, and the true end may be another column.
    may_number_rows = ends[0].is_running_count and others and ends[0].stem is None
    if len(ends) > 2 or splits_a_pair or may_number_rows:
        raise _in_doubt(
            where,
            ends if len(ends) > 2 else possible,
            "more than two of its columns could hold nodes",
        )
    return ends


def _best_matches(columns: list[Column], shares: dict[Column, float]) -> list[Column]:
    """Leave out what matches far worse than two other columns, and counts that follow the ends."""
    second_best = sorted(shares[column] for column in columns)[-2]
    kept = [c for c in columns if shares[c] >= second_best / 2]
    full = [c for c in kept if shares[c] == 1]
    if len(full) == 2:
        # Beside two perfect matches, a row count or a later number matches in part by chance.
        later = kept[kept.index(full[1]) + 1 :]
        by_chance = [
            c for c in kept if c.is_running_count or (c in later and c.numbers is not None)
        ]
        kept = [c for c in kept if c in full or c not in by_chance]
    fewest = min(len(column.distinct) for column in kept[:2])
    return kept[:2] + [
        c for c in kept[2:] if c.numbers is None or FEW_VALUES * len(c.distinct) > fewest
    ]


def _lists_nominations(columns: list[Column], shares: dict[Column, float]) -> bool:
    """As "id, friend1, friend2" does, unless the ids could as well number the edges."""
    own, *named = columns
    if len(named) < 2 or len({c.stem for c in named}) > 1 or named[0].stem in (None, own.stem):
        return False
    if FEW_VALUES * len(pd.unique(np.concatenate([c.distinct for c in named]))) < len(own.distinct):
        return False
    could_be_edges = len(named) == 2 and not any(c.missing.any() for c in named)
    is_a_node_a_row = len(own.distinct) == len(own.labels) and shares[own] > 1 / 2
    return is_a_node_a_row and not (could_be_edges and own.numbers is not None)


def _in_doubt(where: str, columns: Sequence[Column], cause: str) -> ConicVarError:
    names = [repr(column.name) for column in columns]
    if len(names) < 2 or len(names) > 6:
        return ConicVarError(
            f"{where} is neither a square matrix of numbers nor an edge list: {cause}. In an edge "
            "list, name the two ends 'source' and 'target'"
        )
    pairs = [" and ".join(pair) for pair in combinations(names, 2)][:6]
    return ConicVarError(
        f"{where} has more than one reading, since {cause}. Each row may link the columns "
        f"{', or '.join(pairs)}; or it may link {names[0]} to each of the others. Give one link "
        "in each row, in columns named 'source' and 'target'"
    )
