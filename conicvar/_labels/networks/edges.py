"""A network that was given as a table of links. Its layout is settled by the data's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.agents import common_codes, positions_in
from conicvar._labels.ids import factorize
from conicvar._labels.networks.columns import Column, node_columns, possible_ends
from conicvar._labels.networks.entries import is_indicator, strengths
from conicvar._labels.networks.graph import Graph, Located, every_node, one_step
from conicvar._labels.networks.surveys import (
    strange_hub,
    warn_of_strangers,
    with_lists_split,
    without_padding,
)
from conicvar._labels.text import require_one_spelling
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, preview

#: A table lists every pair if it has this share of them, and over this many nodes.
EVERY_PAIR, FEW_NODES = 0.9, 4


@dataclass(frozen=True)
class EdgeList(Graph):
    """A table of links. Its `labels` might all be nodes, and it has no `step` until located."""

    is_edge_list: ClassVar[bool] = True

    columns: Sequence[Column] = ()

    @staticmethod
    def of(columns: Sequence[Column], path: str | None = None) -> "EdgeList":
        if not len(columns[0].labels):
            raise ConicVarError(f"{path or 'the edge list'} has no rows")
        parts = [column.distinct.tolist() for column in possible_ends(columns)]
        codes = [code for part in common_codes(*parts) for code in part.tolist()]
        by_code = dict(zip(codes, (label for part in parts for label in part), strict=True))
        labels = pd.Index([by_code[k] for k in sorted(by_code)], tupleize_cols=False)
        return EdgeList(None, labels, True, path, columns)

    def located(self, nodes: Any) -> Located:
        where, known = self.path or "the edge list", every_node(nodes)
        ends = node_columns(self.columns, known, where)
        is_link = _which_are_links([c for c in self.columns if c not in ends], ends, where)
        names = [repr(end.name) for end in ends]
        ends = [without_padding(end, known) for end in with_lists_split(ends, known)]
        own, *by_column = common_codes(known, *(end.distinct for end in ends))
        listed = np.unique(np.concatenate(by_column))
        if not (shared := np.isin(own, listed).sum()):
            raise ConicVarError(
                f"none of the data's nodes ({preview(known, 3)}) occurs in {where}, whose labels "
                f"are {preview(ends[0].distinct, 3)}"
            )
        if 2 * shared < min(len(own), len(listed)):
            raise ConicVarError(
                f"only {shared} of the data's {len(own)} nodes are among the {len(listed)} of "
                f"{where}, so the two may use different ids. If they do not, keep only the links "
                "that touch the data's nodes"
            )
        spelt = [*(label for end in ends for label in end.distinct), *known]
        require_one_spelling(spelt, "the network, with the data's nodes,")

        first, *others = (_by_row(end, part) for end, part in zip(ends, by_column, strict=True))
        pairs = np.hstack([[first[is_link], other[is_link]] for other in others])
        pairs = pairs[:, pairs.min(axis=0, initial=0) >= 0]
        size = max(own.max(), listed[-1]) + 1
        linked = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(size, size))
        origin = f"the columns {', '.join(names[:-1])} and {names[-1]}"
        if len(names) > 2:
            origin += ", with the first linked to each of the others"
        elif len(ends) > 2:
            origin += ", with each list of ids split"
        step = one_step(linked)
        given = (label for end in ends for label in end.distinct)
        labels = dict(zip(np.concatenate(by_column).tolist(), given, strict=True))
        warn_of_strangers(own, labels, where)
        codes, used = factorize(nodes, "nodes")
        places = own[positions_in(known, used)][codes]
        return Located(step, places, origin, strange_hub(step, own, labels, where))


def _by_row(column: Column, codes: Array) -> Array:
    """Each row's node, from the codes of the distinct labels; -1 where it is missing."""
    result = np.full(len(column.labels), -1)
    result[~column.missing] = codes[column.labels[~column.missing].factorize()[0]]
    return result


def _which_are_links(columns: Sequence[Column], ends: Sequence[Column], where: str) -> Array:
    """A zero or a "no" rules a row out, in a column named as a weight or in the only other one."""
    count = len(ends[0].labels)
    columns = [
        column
        for column in columns
        if not (column.is_row_number or column.numbers_parallel_links)
        and not (column.is_running_count and count > 2)
    ]
    weights = [column for column in columns if column.is_named_a_weight]
    weights = weights or (list(columns) if len(columns) == 1 else [])
    # In a table of every pair, some column must say which of them are links.
    size = max(len(end.distinct) for end in ends)
    lists_every_pair = size > FEW_NODES and count >= EVERY_PAIR * size * (size - 1) / 2
    is_link = np.ones(count, dtype=bool)
    for column in weights or columns:
        name = f"{where}, column {column.name!r}"
        if weights and column.numbers is not None:
            is_link &= _nonzero(column.numbers, name, lists_every_pair)
        elif _may_mark_links(column, bool(weights), lists_every_pair):
            raise ConicVarError(
                f"{name} holds {preview(column.distinct, 3)}, so it is not clear which rows are "
                "links. If it tells, write 1 for a link and 0 for none, and name it 'weight'; if "
                "every row is a link, remove it"
            )
    return is_link


def _may_mark_links(column: Column, is_weight: bool, lists_every_pair: bool) -> bool:
    """For a column of text, or one of several that are not named as a weight."""
    if column.numbers is not None:
        has_zeros = len(column.distinct) > 1 and np.any(column.numbers == 0)
        return bool(has_zeros and (lists_every_pair or is_indicator(column.numbers)))
    if len(column.distinct) + column.missing.any() == 2:
        return lists_every_pair or column.is_named_a_weight
    # Text may hide zeros, as under a row of units.
    return is_weight and any(np.any(strengths([x]) == 0) for x in column.distinct[:200])


def _nonzero(numbers: Array, name: str, lists_every_pair: bool) -> Array:
    missing = np.isnan(numbers)
    if missing.any() and not missing.all() and (lists_every_pair or is_indicator(numbers)):
        raise ConicVarError(
            f"{name} is missing in {missing.sum()} rows, which may or may not be links; write 1 "
            "for a link and 0 for none"
        )
    return np.asarray(numbers != 0)
