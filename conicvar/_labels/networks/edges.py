"""A network that was given as a table of links. Its layout is settled by the data's nodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.agents import common_codes, warn_of_twins
from conicvar._labels.ids import factorize
from conicvar._labels.networks.columns import Column, node_columns, possible_ends
from conicvar._labels.networks.entries import is_indicator, strengths
from conicvar._labels.networks.graph import Graph, Located, one_step
from conicvar._labels.networks.surveys import warn_of_strangers, with_lists_split, without_padding
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array, preview


@dataclass(frozen=True)
class EdgeList(Graph):
    """Its `labels` are all that might be nodes, and it has no `step` until it is located."""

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
        where, (codes, known) = self.path or "the edge list", factorize(nodes, "nodes")
        ends = node_columns(self.columns, known, where)
        is_link = _which_are_links(
            [c for c in self.columns if c not in ends], len(ends[0].labels), where
        )
        incomplete = (ends[0].missing | ends[1].missing) & is_link
        if len(ends) == 2 and incomplete.any():
            lines = preview(ends[0].labels.index[incomplete], 3)
            warn(f"{where}: {incomplete.sum()} rows ({lines}) lack an end, and are no links.")

        names = [repr(end.name) for end in ends]
        ends = [without_padding(end, known, where) for end in with_lists_split(ends, known)]
        own, *by_column = common_codes(known, *(end.distinct for end in ends))
        listed = np.unique(np.concatenate(by_column))
        if not (shared := np.isin(own, listed).sum()):
            raise ConicVarError(
                f"none of the data's nodes ({preview(known, 3)}) occurs in {where}, whose labels "
                f"are {preview(ends[0].distinct, 3)}"
            )
        if are_apart := 2 * shared < min(len(own), len(listed)):
            warn(
                f"only {shared} of the data's {len(own)} nodes are among the {len(listed)} of "
                f"{where}. Check that both use the same ids."
            )
        warn_of_twins(
            [*(x for end in ends for x in end.distinct), *known], "the network and the nodes"
        )

        first, *others = (_by_row(end, part) for end, part in zip(ends, by_column, strict=True))
        pairs = np.hstack([[first[is_link], other[is_link]] for other in others])
        pairs, size = pairs[:, pairs.min(axis=0, initial=0) >= 0], max(own.max(), listed[-1]) + 1
        linked = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(size, size))
        origin = f"the columns {', '.join(names[:-1])} and {names[-1]}"
        if len(names) > 2:
            origin += ", with the first linked to each of the others"
        elif len(ends) > 2:
            origin += ", with each list of ids split"
        step, given = one_step(linked), (label for end in ends for label in end.distinct)
        if not are_apart:
            labels = dict(zip(np.concatenate(by_column).tolist(), given, strict=True))
            warn_of_strangers(step, own, labels, where)
        return Located(step, own[codes], origin)


def _by_row(column: Column, codes: Array) -> Array:
    """Each row's node, from the codes of the distinct labels; -1 where it is missing."""
    result = np.full(len(column.labels), -1)
    result[~column.missing] = codes[column.labels[~column.missing].factorize()[0]]
    return result


def _which_are_links(columns: Sequence[Column], count: int, where: str) -> Array:
    """A zero or a "no" rules a row out, in a column named as a weight or in the only other one."""
    columns = [
        column
        for column in columns
        if not (column.is_row_number or column.numbers_parallel_links)
        and not (column.is_running_count and count > 2)
    ]
    weights = [column for column in columns if column.is_named_a_weight]
    weights = weights or (list(columns) if len(columns) == 1 else [])
    is_link = np.ones(count, dtype=bool)
    for column in columns:
        name, numbers = f"{where}, column {column.name!r}", column.numbers
        is_binary = len(column.distinct) + column.missing.any() == 2
        # Text may hide zeros, as under a row of units.
        parts = (
            [numbers] if numbers is not None else [strengths([x]) for x in column.distinct[:200]]
        )
        has_zeros = len(column.distinct) > 1 and any(np.any(part == 0) for part in parts)
        if column not in weights:
            if has_zeros and not weights:
                warn(f"{name} was ignored. If its zeros mean no link, name it 'weight'.")
        elif numbers is None:
            if has_zeros or (column.is_named_a_weight and is_binary):
                raise ConicVarError(
                    f"{name} holds text ({preview(column.distinct, 3)}), so it is not clear which "
                    "rows are links; write 1 for a link and 0 for none"
                )
            if is_binary or column.is_named_a_weight:
                warn(f"{name} ({preview(column.distinct, 3)}) was ignored, so every row is a link.")
        else:
            is_link &= _nonzero(numbers, name)
    return is_link


def _nonzero(numbers: Array, name: str) -> Array:
    missing, zero = np.isnan(numbers), numbers == 0
    if missing.any() and is_indicator(numbers) and not missing.all():
        raise ConicVarError(
            f"{name} is missing in {missing.sum()} rows, which may or may not be links; write 1 "
            "for a link and 0 for none"
        )
    if missing.any():
        warn(f"{name} is missing in {missing.sum()} rows, which were counted as links.")
    if zero.any():
        warn(f"{name} is zero or false in {zero.sum()} rows, which are no links.")
    return np.asarray(~zero)
