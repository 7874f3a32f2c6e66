"""A network's file: an edge list, or a matrix with or without labels."""

from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._files.data import numbers
from conicvar._files.data.cells import read_cells, with_corner, without_margins
from conicvar._files.data.coded import Coded, in_common
from conicvar._files.data.columns import DataFile
from conicvar._files.data.matrices import read_npy
from conicvar._files.data.sources import open_source
from conicvar._files.data.typed import READERS, read_typed
from conicvar._files.data.typed_table import TypedTable
from conicvar._labels.matching import Rows
from conicvar._labels.networks import Graph, as_graph, ends_among
from conicvar._support.disk import readable
from conicvar._support.errors import ConicVarError, TooLargeError, quietly
from conicvar._support.inputs import ROW_LIMIT

_WORDS = {"": "0", "FALSE": "0", "TRUE": "1", "F": "0", "T": "1"}


def read_network(path: Path) -> Graph:
    kind = path.suffix.lower()
    if kind in (".npy", ".npz", ".mtx"):
        return as_graph(read_npy(path) if kind == ".npy" else _sparse(path))
    if (source := open_source(path)).kind in READERS:
        return as_graph(_typed(read_typed(source)))
    cells = read_cells(source)
    grid = cells.grid[~cells.grid.iloc[:, 0].str.match(r"[#%](\s|$)", na=False)]
    grid = grid.loc[:, grid.notna().any()]
    # Blanks for zeros look like margins, so a title is looked for only if no matrix is found.
    if (matrix := _matrix(grid)) is None:
        grid = without_margins(cells, path, header=True)
        matrix = _matrix(grid)
    return as_graph(_edges(grid, path) if matrix is None else matrix)


def nodes_in(data: DataFile, graph: Graph, column: str | None) -> Any:
    """Each row's node, from that column, or else from the one that has the network's labels."""

    def labels(name: str) -> Any:
        return data.coded(name).like(graph.labels)

    def unannounced(name: str) -> Any:
        with quietly():
            return labels(name)

    if column is not None:
        return labels(column)
    names = [n for n in data.columns if data.columns.count(n) == 1 and n not in data.unusable]
    return np.asarray(graph.nodes_of(Rows(len(data.table), names=names, column=unannounced)))


def _sparse(path: Path) -> Any:
    from scipy.io import mmread

    try:
        matrix = (mmread if path.suffix.lower() == ".mtx" else sparse.load_npz)(readable(path))
    except (ValueError, OSError, KeyError, BadZipFile) as error:
        raise ConicVarError(f"cannot read {path} as a sparse matrix: {error}") from None
    if max(matrix.shape) > ROW_LIMIT:
        raise TooLargeError(f"{path} has more than the limit of {ROW_LIMIT:,} nodes")
    return matrix


def _typed(table: TypedTable) -> Any:
    frame = table.frame
    ends = [frame.columns[k] for k in ends_among(list(frame)) or range(frame.shape[1])[:2]]
    if len(ends) == 2 and table.meanings:
        both = in_common(*(Coded(frame[end], table.meanings.get(end, {})) for end in ends))
        frame = frame.assign(**dict(zip(ends, both, strict=True)))
    return frame


def _matrix(grid: Any) -> Any:
    """The square block of entries, under and beside any labels; None if there is none."""
    if grid.empty or (grid.shape[1] <= 3 and ends_among(list(grid.iloc[0]))):
        return None
    if grid.iloc[0].isna().sum() == 1 and not grid.iloc[1:].isna().any(axis=None):
        grid = with_corner(grid)
    grid, (height, width) = grid.fillna(""), grid.shape
    top, side, corner = grid.iloc[0], grid.iloc[:, 0], grid.iloc[:1, 0]
    has_both = not numbers.readings(corner) and _are_labels(top[1:]) and _are_labels(side[1:])
    above = int(height == width + 1 or (height == width and has_both))
    beside = int(width == height + 1 or (height == width and has_both))
    body = grid.iloc[above:, beside:]
    labelled = (not above or _are_labels(top[beside:])) and (
        not beside or _are_labels(side[above:])
    )
    if body.empty or body.shape[0] != body.shape[1] or not labelled:
        return None
    cells = body.to_numpy(dtype=object, copy=True)
    np.fill_diagonal(cells, ["" if x in numbers.MISSING else x for x in cells.diagonal()])
    codes, distinct = pd.factorize(cells.ravel())
    texts = pd.Series(distinct, dtype="string").map(lambda x: _WORDS.get(x.upper(), x))
    if not numbers.readings(texts):
        return None
    # Only zeros matter, so the decimal mark does not.
    entries = texts.str.match(r"[^eE]*[1-9f]").to_numpy(dtype=bool)[codes].reshape(cells.shape)
    if not (above or beside):
        return entries
    return pd.DataFrame(
        entries, list(side[above:]) if beside else None, list(top[beside:]) if above else None
    )


def _are_labels(cells: Any) -> bool:
    return bool(
        cells.is_unique and (cells != "").all() and not cells.str.fullmatch(r"0[.,]\d+").any()
    )


def _edges(grid: Any, path: Path) -> Any:
    if grid.shape[1] > 2 and grid.iloc[0, 0] == "":  # Row numbers, from pandas or R.
        grid = grid.iloc[:, 1:]
    first, rest = grid.iloc[:1], grid.iloc[1:]
    # Any other heading passes for an edge between two nodes that no row has, which is harmless.
    heads_numbers = any(numbers.readings(rest[k]) and not numbers.readings(first[k]) for k in grid)
    if (ends := ends_among(list(grid.iloc[0]))) or heads_numbers:
        grid = rest.set_axis(list(grid.iloc[0]), axis=1)
    if not ends and grid.shape[1] not in (2, 3):
        raise ConicVarError(
            f"{path} has {len(grid)} rows and {grid.shape[1]} columns. It is neither a square "
            "matrix of numbers, nor an edge list with two columns or with 'source' and 'target'"
        )
    names, ends = list(grid), ends or [0, 1]
    names[ends[0]], names[ends[1]] = "source", "target"
    edges = grid.set_axis(names, axis=1).astype(object)
    for k, (name, cells) in enumerate(edges.items()):
        if k not in ends:
            edges.isetitem(k, 1 - cells.str.fullmatch(r"(?i)0+([.,]0*)?|false").astype(int))
        elif (gaps := cells.isin(numbers.ERRORS) | (cells == "")).any():
            raise ConicVarError(f"{path}, line {gaps.idxmax()}: the edge has no {name}")
    return edges
