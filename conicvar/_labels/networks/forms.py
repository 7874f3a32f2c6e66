"""From a matrix, a DataFrame of entries or of edges, or a networkx graph, to a `Graph`."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.agents import positions_in
from conicvar._labels.ids import from_polars
from conicvar._labels.networks.columns import Column, ends_among
from conicvar._labels.networks.edges import EdgeList
from conicvar._labels.networks.entries import strengths
from conicvar._labels.networks.graph import Graph, one_step
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array, preview


def as_graph(network: Any, *, by_label: bool = False) -> Graph:
    """From a square matrix, dense or sparse, a DataFrame of either kind, or a networkx graph.

    If the nodes will be looked up `by_label`, a matrix may not repeat one.
    """
    if isinstance(network, Graph):
        return network
    packages = {kind.__module__.partition(".")[0] for kind in type(network).__mro__}
    if "networkx" in packages:
        import networkx as nx

        # A graph lists its nodes as it met them, which is no order of the user's.
        count = range(len(network))
        nodes = list(count if all(k in network for k in count) else network)
        return _from_matrix(nx.to_scipy_sparse_array(network, nodes, weight=None), nodes)
    if "polars" in packages:
        network = from_polars(network)
    return (
        _from_frame(network, by_label)
        if isinstance(network, pd.DataFrame)
        else _from_matrix(network)
    )


def lists_edges(frame: Any) -> bool:
    """Whether a table has a row for each link, as against a row and a column for each node."""
    height, width = frame.shape
    if width <= 3:
        return width > 1 and (width != height or bool(ends_among(list(frame))))
    if width not in (height, height + 1):
        return True
    return bool(ends_among(list(frame))) and not set(frame) <= {
        *frame.index,
        *frame.iloc[:, 0],
        frame.columns[0],
    }


def _from_frame(frame: Any, by_label: bool) -> Graph:
    for name in [name for name, cells in frame.items() if _holds_lists(cells)]:
        frame = frame.explode(name).dropna(subset=[name]).infer_objects()
    if lists_edges(frame):
        return EdgeList.of([Column.of(name, values) for name, values in frame.items()])
    if frame.shape[1] == len(frame) + 1 and frame.iloc[:, 0].is_unique:
        frame = frame.iloc[:, 1:].set_axis(pd.Index(frame.iloc[:, 0]))
    rows, columns = frame.index, frame.columns
    if len(rows) != len(columns):
        return _from_matrix(frame)
    if by_label and not rows.is_unique:
        odd = rows[rows.duplicated()][0]
        raise ConicVarError(f"the node {odd} does not occur exactly once in adjacency")
    order, labels = _aligned(rows, columns)
    return _from_matrix(_entries(frame.iloc[:, order]), labels)


def _holds_lists(cells: Any) -> bool:
    """A tuple may be one node's label."""
    return cells.dtype == object and any(isinstance(x, list | set | np.ndarray) for x in cells)


def _aligned(rows: Any, columns: Any) -> tuple[Array, Any]:
    """The order that makes the columns follow the rows, and the nodes' labels if there are any."""
    as_given = np.arange(len(rows))
    if not (rows.is_unique and columns.is_unique):
        return as_given, rows if rows.is_unique else None
    if rows.equals(pd.RangeIndex(len(rows))) and columns.dtype.kind not in "iu":
        # Only the headings were given, and pandas numbered the rows.
        return as_given, None if are_made_up_names(columns) else columns
    # R puts an X before a heading that is a number, and a point for any symbol in it.
    as_r = [re.sub(r"^(?=\d)", "X", re.sub(r"[^\w.]", ".", str(label))) for label in rows]
    order = max((positions_in(columns, x) for x in (rows, as_r)), key=lambda p: np.sum(p >= 0))
    if order.min() >= 0 and len(set(order)) == len(order):
        return order, rows
    if rows.equals(pd.RangeIndex(len(rows))) or (_is_made_up(rows) and not _is_made_up(columns)):
        return as_given, columns
    if order.max() >= 0 and not _is_made_up(columns):
        raise ConicVarError(f"adjacency has rows but no columns for {preview(rows[order < 0])}")
    return as_given, rows


def are_made_up_names(labels: Any) -> bool:
    """Such as R's V1, V2 and so on, which say nothing about the nodes."""
    return _is_made_up(labels) and not str(next(iter(labels)))[0].isdigit()


def _is_made_up(labels: Any) -> bool:
    texts = [re.sub(r"^(V|X|v|var|column_)", "", str(label)).removesuffix(".0") for label in labels]
    return any(texts == [str(k + first) for k in range(len(texts))] for first in (0, 1))


def _entries(frame: Any) -> Array:
    """A missing entry is no link. Beside zeros it is in doubt, if its mirror image is missing
    too."""
    if (numbers := strengths(frame.to_numpy().ravel())) is None:
        raise ConicVarError("adjacency must hold numbers or truth values, but has other text")
    entries = numbers.reshape(frame.shape)
    off_diagonal = ~np.eye(len(entries), dtype=bool)
    unknown = np.isnan(entries) & np.isnan(entries.T) & off_diagonal
    if unknown.any() and (entries[off_diagonal] == 0).any():
        raise ConicVarError(
            f"adjacency is missing for {unknown.sum() // 2} pairs, which may or may not be linked; "
            "write 1 for a link and 0 for none"
        )
    return np.asarray(np.nan_to_num(entries) != 0)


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
    index = pd.Index(range(matrix.shape[0]) if labels is None else labels, tupleize_cols=False)
    return Graph(one_step(sparse.csr_array(matrix) != 0), index, is_indexed=labels is not None)
