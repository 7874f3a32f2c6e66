"""A network in any usual form, and which of its nodes each row of the data has."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.agents import common_codes, near_twins, positions_in, warn_of_twins
from conicvar._labels.ids import as_column, factorize, from_polars, is_missing
from conicvar._labels.matching import Rows
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array, Sparse, as_array, preview

#: The usual names of an edge list's two ends, and of its weights.
ENDS = (
    re.compile(r"(source|src|from|origin|ego|sender|i|u)([_. ]?id)?|(node|id)[_. ]?[1a]", re.I),
    re.compile(
        r"(target|dst|to|dest(ination)?|alter|receiver|j|v)([_. ]?id)?|(node|id)[_. ]?[2b]", re.I
    ),
)
_WEIGHT = re.compile(r"weights?|w|value|link(ed)?|tie|connected", re.I)
_REMEDY = "name each row's node with `nodes` (--node)"


@dataclass(frozen=True)
class Graph:
    #: Who is linked to whom, in either direction; each node is linked to itself.
    step: Sparse
    labels: Any
    #: An edge list has no order of nodes, and leaves out those that have no link.
    is_edge_list: bool = False
    #: Whether the labels are the input's own.
    is_indexed: bool = False

    def nodes_of(self, rows: Rows) -> Any:
        """Each row's node, if nobody said: by the index or column with the labels, or in order."""
        size = len(self.labels)
        found = dict(self._holding_the_labels(rows)) if self.is_indexed else {}
        if found and not self._is_numbered:
            return self._agreed(found)
        if self.is_edge_list:
            raise ConicVarError(f"no column of the data holds the edge list's labels; {_REMEDY}")
        if size not in (rows.count, rows.given):
            raise ConicVarError(
                f"adjacency is {size} x {size}, but the data have {rows.given or rows.count} "
                f"rows; give a node for each row, or {_REMEDY}"
            )
        if "the index" in found:
            return pd.Series(self.labels, self.labels)  # The rule for any pandas object decides.
        if rivals := [n for n, v in found.items() if np.any(np.diff(self._places(v)) < 0)]:
            warn(
                f"the network's nodes are numbered, and were taken as the rows in turn, although "
                f"{rivals[0]} has those numbers in another order. If it should decide, {_REMEDY}."
            )
        elif len(rows.names) and not self._is_numbered:
            warn(
                f"no column has the network's labels ({preview(self.labels, 3)}), so its nodes "
                f"were matched to the rows by position. To be safe, {_REMEDY}."
            )
        return np.asarray(self.labels)

    def located(self, nodes: Any) -> tuple[Sparse, Array]:
        """The links, and the position in them of each of these labels."""
        codes, labels = factorize(nodes, "nodes")
        places, step = positions_in(self.labels, labels), self.step
        if self.is_edge_list and places.max() >= 0:
            warn_of_twins(self.labels.tolist() + labels.tolist(), "the network and the nodes")
            alone = np.flatnonzero(places < 0)
            places[alone] = len(self.labels) + np.arange(len(alone))
            step = sparse.block_diag([step, sparse.eye_array(len(alone), dtype=bool)], "csr")
        elif len(odd := labels[places < 0]):
            twins = [
                f" It has {a!r}." for a, b in near_twins([*self.labels, odd[0]]) if b == odd[0]
            ]
            raise ConicVarError(
                f"the node {odd[0]} does not occur exactly once in adjacency, whose labels are "
                f"{preview(self.labels, 3)}.{''.join(twins)}"
            )
        return step, places[codes]

    def _agreed(self, found: dict[str, Any]) -> Array:
        (name, values), *others = found.items()
        if not all(np.array_equal(self._places(values), self._places(x)) for _, x in others):
            raise ConicVarError(f"the network's labels are in {preview(found)}; {_REMEDY}")
        if self.is_edge_list and pd.api.types.is_numeric_dtype(values):  # Any count could fit.
            warn(f"the edge list's numbers were taken to be those in {name}. If not, {_REMEDY}.")
        return np.asarray(values)

    @cached_property
    def _is_numbered(self) -> bool:
        """Whether the labels may be no more than the row numbers that a program made up."""
        if not self.is_indexed:
            return True
        count = np.arange(len(self.labels))
        return not self.is_edge_list and any(
            np.array_equal(positions_in(count + first, self.labels), count) for first in (0, 1)
        )

    def _holding_the_labels(self, rows: Rows) -> Iterator[tuple[str, Any]]:
        """The columns that have most of the network's labels, or as many as they have rows."""
        candidates = {f"the column {name!r}": rows.column(name) for name in rows.names}
        if rows.index is not None and not isinstance(rows.index, pd.RangeIndex):
            if not self.is_edge_list and self._holds(rows.index):
                yield "the index", as_column(rows.index, "nodes")
                return
            candidates["the index"] = rows.index
        for text, values in candidates.items():
            if np.ndim(values) == 1 and self._holds(values):
                yield text, as_column(values, "nodes")

    def _holds(self, values: Any) -> bool:
        if not (values := pd.Series(values).dropna()).head(100).map(pd.api.types.is_hashable).all():
            return False
        known = positions_in(self.labels, values.unique()) >= 0
        enough = known.sum() > min(len(self.labels), len(values)) / 2
        return bool(enough and (self.is_edge_list or known.all()))

    def _places(self, values: Any) -> Array:
        codes, labels = factorize(values[~is_missing(values)], "nodes")
        return np.asarray(positions_in(self.labels, labels)[codes])


def as_graph(network: Any, *, by_label: bool = False) -> Graph:
    """From a square matrix, dense or sparse, a DataFrame of either kind, or a networkx graph.

    If the nodes will be looked up `by_label`, a matrix may not repeat one.
    """
    if isinstance(network, Graph):
        return network
    package = type(network).__module__.partition(".")[0]
    if package == "networkx":
        import networkx as nx

        # A graph lists its nodes as it met them, which is no order of the user's.
        count = range(len(network))
        nodes = list(count if all(k in network for k in count) else network)
        return _from_matrix(nx.to_scipy_sparse_array(network, nodes, weight=None), nodes)
    if package == "polars":
        network = from_polars(network)
    return (
        _from_frame(network, by_label)
        if isinstance(network, pd.DataFrame)
        else _from_matrix(network)
    )


def ends_among(names: list[Any]) -> list[int]:
    """The positions of the two columns that are named as an edge's ends; empty if they are not."""
    found = [[k for k, name in enumerate(names) if end.fullmatch(str(name))] for end in ENDS]
    return [places[0] for places in found] if all(len(places) == 1 for places in found) else []


def _from_frame(frame: Any, by_label: bool) -> Graph:
    height, width = frame.shape
    if ends := ends_among(list(frame)) if width <= 3 or width not in (height, height + 1) else []:
        return _from_edges(frame, ends)
    if width == height + 1 and frame.iloc[:, 0].is_unique and width > 3:
        frame, width = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0])), height
    if width != height and width in (2, 3):
        return _from_edges(frame, [0, 1])
    rows, columns = frame.index, frame.columns
    if by_label and width == height and not rows.is_unique:
        odd = rows[rows.duplicated()][0]
        raise ConicVarError(f"the node {odd} does not occur exactly once in adjacency")
    if width != height or not (rows.is_unique and columns.is_unique):
        return _from_matrix(frame, rows if width == height and rows.is_unique else None)
    # R puts an X before a heading that is a number, and a point for any symbol in it.
    as_r = [re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", str(label))) for label in rows]
    order = max((positions_in(columns, x) for x in (rows, as_r)), key=lambda p: np.sum(p >= 0))
    if order.min() >= 0 and len(set(order)) == width:
        return _from_matrix(frame.iloc[:, order], rows)
    if _is_made_up(rows) or _is_made_up(columns):
        return _from_matrix(frame, rows if _is_made_up(columns) else columns)
    if order.max() >= 0:
        raise ConicVarError(f"adjacency has rows but no columns for {preview(rows[order < 0])}")
    return _from_matrix(frame, rows)


def _is_made_up(labels: Any) -> bool:
    texts = [re.sub(r"^(V|X|column_)", "", str(label)) for label in labels]
    return any(texts == [str(k + first) for k in range(len(texts))] for first in (0, 1))


def _from_matrix(matrix: Any, labels: Any = None) -> Graph:
    if sparse.issparse(matrix):
        as_array(sparse.coo_array(matrix).data, "adjacency")
    else:
        matrix = as_array(matrix, "adjacency")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ConicVarError(
            f"adjacency has shape {matrix.shape} but must be a square matrix, or a table of edges "
            "with the columns 'source' and 'target'"
        )
    linked, size = sparse.csr_array(matrix) != 0, matrix.shape[0]
    step = linked + linked.T + sparse.eye_array(size, dtype=bool, format="csr")
    index = pd.Index(range(size) if labels is None else labels, tupleize_cols=False)
    return Graph(step, index, is_indexed=labels is not None)


def _from_edges(frame: Any, ends: list[int]) -> Graph:
    (first, sources), (second, targets) = (
        factorize(frame.iloc[:, k], f"the edge list's column {frame.columns[k]!r}") for k in ends
    )
    is_link = np.ones(len(frame), dtype=bool)
    for k, (name, values) in enumerate(frame.items()):
        is_weight = frame.shape[1] == 3 or _WEIGHT.fullmatch(str(name))
        if k not in ends and is_weight and (zero := values.isin([0]).to_numpy()).any():
            warn(f"{zero.sum()} rows of the edge list have a zero in {name!r}, and are no links.")
            is_link &= ~zero
    one, other = common_codes(sources, targets)
    named = dict(
        zip(one.tolist() + other.tolist(), sources.tolist() + targets.tolist(), strict=True)
    )
    pairs, size = (one[first][is_link], other[second][is_link]), len(named)
    matrix = sparse.coo_array((np.ones(is_link.sum()), pairs), shape=(size, size))
    graph = _from_matrix(matrix, [named[k] for k in range(size)])
    return Graph(graph.step, graph.labels, is_edge_list=True, is_indexed=True)
