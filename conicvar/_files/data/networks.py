"""A network's file: an edge list, or a matrix with or without labels.

Its cells are read as those of a data file are. This module only finds the table and its headings.
"""

import contextlib
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._files.data import numbers
from conicvar._files.data.cells import Cells, read_cells
from conicvar._files.data.coded import Coded, in_common
from conicvar._files.data.columns import DataFile
from conicvar._files.data.layout import with_corner, without_margins
from conicvar._files.data.matrices import read_npy
from conicvar._files.data.sources import Source, open_source
from conicvar._files.data.typed import READERS, read_typed
from conicvar._files.data.typed_table import SeveralTables, TypedTable
from conicvar._labels.agents import positions_in
from conicvar._labels.matching import Rows
from conicvar._labels.networks.columns import Column, ends_among
from conicvar._labels.networks.edges import EdgeList
from conicvar._labels.networks.entries import TRUTH_VALUES, strengths
from conicvar._labels.networks.forms import are_made_up_names, as_graph, lists_edges
from conicvar._labels.networks.graph import Graph
from conicvar._support.disk import readable
from conicvar._support.errors import ConicVarError, TooLargeError, quietly
from conicvar._support.inputs import ROW_LIMIT, Array, preview

#: Among several sheets, one with such a name holds the network.
_SHEET = re.compile(r"(edge|link|tie)(s|[_ ]?list)|network|adjacency([_ ]?matrix)?", re.I)


@dataclass(frozen=True)
class NetworkFile:
    """The options are those of `DataFile.open`."""

    path: Path
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Collection[str] | None = None

    def read(self, nodes: Any = (), likely_sheet: str | None = None) -> Graph:
        """The data's `nodes`, where they are known, help to tell a heading from a link."""
        kind = self.path.suffix.lower()
        if kind in (".npy", ".npz", ".mtx"):
            graph = as_graph(read_npy(self.path) if kind == ".npy" else _sparse(self.path))
            return replace(graph, path=str(self.path))
        source = open_source(self.path)
        try:
            graph = self._typed(source) if source.kind in READERS else self._text(source, nodes)
        except SeveralTables as several:
            likely = [n for n in several.names if _SHEET.fullmatch(n)]
            likely = likely or [n for n in several.names if n == likely_sheet]
            if len(likely) != 1:
                raise ConicVarError(
                    f"{self.path} has several sheets ({preview(several.names)}); name the "
                    "network's with --network-sheet, or with `sheet` in a problem file"
                ) from None
            return replace(self, sheet=likely[0]).read(nodes)
        return replace(graph, path=str(self.path))

    def _typed(self, source: Source) -> Graph:
        found = _with_lists_as_text(read_typed(source, self.sheet))
        data = DataFile.of_typed(found, self.path, self.missing)
        if lists_edges(found.frame) or found.frame.index.nlevels > 1:
            return _edges(data, data.columns)
        with quietly():
            frame = pd.DataFrame({n: data.coded(str(n)).spelled() for n in found.frame})
        return as_graph(frame.set_axis(found.frame.index))

    def _text(self, source: Source, nodes: Any) -> Graph:
        cells = read_cells(source, encoding=self._encoding_of(source), sheet=self.sheet)
        grid = cells.grid[~cells.grid.iloc[:, 0].str.match(r"[#%]+(\s|$|MatrixMarket)", na=False)]
        if grid.empty:
            raise ConicVarError(f"{self.path} has no table in it")
        cells = replace(cells, grid=grid.loc[:, grid.notna().any()])
        # Blanks look like margins, so a title is looked for only if the cells make no sense as is.
        matrix = self._matrix(cells)
        if matrix is None and not _is_whole_table(cells.grid):
            cells = replace(cells, grid=without_margins(cells.grid, self.path))
            matrix = self._matrix(cells)
        if matrix is not None:
            return as_graph(matrix)
        grid = cells.grid.fillna("")
        names = [f"column {k + 1}" for k in range(grid.shape[1])]
        if self._has_heading(grid, nodes):
            names, grid = list(grid.iloc[0]), grid.iloc[1:]
        elif list(grid.iloc[0]) == list(map(str, range(len(names)))) and cells.separator == ",":
            _require_a_link(grid, self.path)
        return _edges(self._table(replace(cells, grid=grid)), names)

    def _encoding_of(self, source: Source) -> str | None:
        """The data's encoding is this file's too, unless it is plainly Unicode."""
        if source.content.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in source.content[:99]:
            return None
        with contextlib.suppress(UnicodeDecodeError):
            source.content.decode("utf-8")
            return None
        return self.encoding

    def _table(self, cells: Cells) -> DataFile:
        names = [str(k) for k in range(cells.grid.shape[1])]
        return DataFile.of_cells(cells, names, self.path, self.decimal, self.missing)

    def _has_heading(self, grid: Any, nodes: Any) -> bool:
        first, rest = grid.iloc[0], grid.iloc[1:]
        if ends_among(list(first)) or (first.iloc[0] == "" and len(first) > 2):
            return True
        words = first[~first.isin(numbers.MISSING) & ~first.str.casefold().isin(TRUTH_VALUES)]
        words = words[[not numbers.readings(words[[k]]) for k in words.index]]
        # A heading is a word that is no node: it is neither in the data nor in a later row.
        is_a_node = rest.isin(list(words)).any(axis=None) or (positions_in(nodes, words) >= 0).any()
        return len(words) >= 2 and not is_a_node

    def _matrix(self, cells: Cells) -> Any:
        """The square block of entries, under and beside any labels; None if there is none."""
        grid = cells.grid
        if grid.empty or (grid.shape[1] <= 3 and ends_among(list(grid.iloc[0]))):
            return None
        if grid.iloc[0].isna().sum() == 1 and not grid.iloc[1:].isna().any(axis=None):
            grid = with_corner(grid)
        grid, (height, width) = grid.fillna(""), grid.shape
        top, side, corner = grid.iloc[0], grid.iloc[:, 0], grid.iloc[:1, 0]
        repeats_its_side = set(top[1:]) == set(side[1:]) and height > 4
        has_both = (
            (not numbers.readings(corner) or repeats_its_side)
            and _are_labels(top[1:])
            and _are_labels(side[1:])
        )
        above = int(height == width + 1 or (height == width and has_both))
        beside = int(width == height + 1 or (height == width and has_both))
        body, columns, rows = grid.iloc[above:, beside:], top[beside:], side[above:]
        labelled = (not above or _are_labels(columns)) and (not beside or _are_labels(rows))
        if body.empty or body.shape[0] != body.shape[1] or not labelled:
            return None
        codes, distinct = pd.factorize(body.to_numpy(dtype=object).ravel())
        if (values := _numbers(self._column(distinct, cells), "0")) is None:
            return None
        given = [labels for labels, is_there in ((columns, above), (rows, beside)) if is_there]
        ids = [self._column(labels, cells).coded("0").codes for labels in given]
        entries = np.where(distinct == "", 0, values)[codes].reshape(body.shape)
        if not ids:
            return pd.DataFrame(entries, columns=[f"V{k + 1}" for k in range(len(entries))])
        if len(ids) == 1 and not are_made_up_names(ids[0]):
            return pd.DataFrame(entries, pd.Index(ids[0]), pd.Index(ids[0]))
        return pd.DataFrame(entries, pd.Index(ids[-1]) if beside else None, pd.Index(ids[0]))

    def _column(self, texts: Any, cells: Cells) -> DataFile:
        grid = pd.DataFrame({0: list(texts)}, dtype="string")
        return self._table(Cells(grid, cells.separator))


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


def _with_lists_as_text(table: TypedTable) -> TypedTable:
    """A cell that holds a list of ids becomes one that spells it, as in a text file."""
    lists = {
        name: table.frame[name].map(
            lambda ids: "; ".join(map(str, ids)) or None, na_action="ignore"
        )
        for name in table.unusable
        if isinstance(next(iter(table.frame[name].dropna()), None), np.ndarray)
    }
    frame = table.frame.assign(**lists)
    unusable = table.unusable - set(lists)
    return replace(table, frame=frame, variables=None, unusable=unusable) if lists else table


def _require_a_link(grid: Any, path: Path) -> None:
    """pandas heads unnamed columns 0,1. That is also a link, unless the other lines rule it out."""
    pairs = grid.iloc[1:, :2]
    if grid.shape[1] > 2 or not pairs.isin(["0"]).any(axis=None):
        raise ConicVarError(
            f"{path}: the first line may be a link or a header. Put the header source,target above "
            "it, or in its place"
        )


def _sparse(path: Path) -> Any:
    from scipy.io import mmread

    try:
        matrix = (mmread if path.suffix.lower() == ".mtx" else sparse.load_npz)(readable(path))
    except (ValueError, OSError, KeyError, BadZipFile) as error:
        raise ConicVarError(f"cannot read {path} as a sparse matrix: {error}") from None
    if max(matrix.shape) > ROW_LIMIT:
        raise TooLargeError(f"{path} has more than the limit of {ROW_LIMIT:,} nodes")
    return matrix


def _is_whole_table(grid: Any) -> bool:
    """Whether the first line is as wide as any. Later ones may leave a node's links blank."""
    return bool(
        grid.notna().all(axis=None)
        and (grid.iloc[0, 1:] != "").all()
        and grid.shape[1] > 1
        and _has_no_footnote(grid)
    )


def _has_no_footnote(grid: Any) -> bool:
    """A last line with one cell is a note if it has spaces, and otherwise a node with no link."""
    last = grid.iloc[-1]
    return bool((last.iloc[1:] != "").any() or len(last.iloc[0].split()) <= 2)


def _are_labels(cells: Any) -> bool:
    return bool(
        cells.is_unique
        and (cells != "").all()
        and not cells.str.fullmatch(r"0[.,]\d*[1-9]\d*").any()
    )


def _numbers(data: DataFile, name: str) -> Array | None:
    """A column's numbers and truth values. Only zeros matter, so the decimal mark does not."""
    data = replace(data, decimal=data.decimal or ".")
    if data.is_text:
        cells = data.table[name]
        truths = cells.str.casefold().map({word: f"{x:g}" for word, x in TRUTH_VALUES.items()})
        data = replace(data, table=truths.astype("string").fillna(cells).to_frame(name))
    with quietly(), contextlib.suppress(ConicVarError):
        words = strengths(data.coded(name).spelled()) if data.meanings_of(name) else None
        return strengths(data.values(name)) if words is None else words
    return None


def _edges(data: DataFile, headings: list[str]) -> Graph:
    usable = {n: h for n, h in zip(data.columns, headings, strict=True) if n not in data.unusable}
    if len(usable) < 2:
        raise ConicVarError(
            f"{data.path} has one column, so it is neither a matrix nor an edge list"
        )
    with quietly():
        coded = {name: data.coded(name) for name in usable}
    labels = _spelled(coded, [list(usable)[k] for k in ends_among(list(usable.values()))])
    columns = [Column(h, labels[name], _numbers(data, name)) for name, h in usable.items()]
    return EdgeList.of(columns, str(data.path))


def _spelled(coded: dict[str, Coded], ends: list[str]) -> dict[str, Any]:
    """Value labels in place of codes, since each column may have been encoded by itself."""
    labelled = [n for n, c in coded.items() if c.meanings and strengths(c.spelled()) is None]
    pair = ends or (labelled if len(labelled) > 1 else list(coded))[:2]
    both = dict(zip(pair, in_common(*(coded[name] for name in pair)), strict=True))
    return {name: both[name] if name in both else c.spelled() for name, c in coded.items()}
