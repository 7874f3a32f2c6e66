"""Finds the table among a file's lines: its header, and the lines that are not data."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from conicvar._files.data import numbers
from conicvar._files.data.cells import Cells
from conicvar._support.errors import ConicVarError

#: A comment starts with this, which a spreadsheet's error such as #N/A does not.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")
#: Headings may run over this many lines. What a column holds is judged by the second number.
HEADING_LINES, SAMPLE_ROWS = 6, 200


def with_header(cells: Cells, path: Path, header: int | None, skip: Collection[int]) -> Any:
    """The line that names the columns, and the rows of data. Lines count from 1."""
    grid = cells.grid.drop(index=list(skip), errors="ignore")
    if header is not None:
        if header not in grid.index:
            raise ConicVarError(f"{path}: line {header} is empty or skipped, so it is no header")
        return _from_header(grid.loc[header:], path)
    if grid.empty:
        raise ConicVarError(f"{path} has no table in it")
    table = without_margins(grid, path)
    count = _heading_lines(table)
    is_whole = (table.iloc[:count, 1:] != "").all(axis=1)
    if count == 1 or (is_whole.iloc[-1] and is_whole.sum() == 1):
        return table.iloc[count - 1 :]
    first, *others = table.index[:count]
    raise ConicVarError(
        f"{path}: lines {first} to {others[-1]} all look like headings. Name the one that has the "
        "columns' names with --header, and list any below it with --skip, as in "
        f"--header {first} --skip {' '.join(map(str, others))}"
    )


def without_margins(grid: Any, path: Path) -> Any:
    """The table proper: no title or comment lines above it, and no footnotes below it."""
    filled = _filled(grid)
    is_comment = grid.iloc[:, 0].str.match(_COMMENT.pattern, na=False)
    usual = filled.max() if is_comment.all() else filled[~is_comment].head(SAMPLE_ROWS).median()
    # A header may leave its first cell empty, above the row labels.
    could_start = (filled >= min(usual, max(2, usual - 1))) & ~(is_comment & (filled < usual))
    if not could_start.any():
        raise ConicVarError(f"{path} has no table in it")
    return _from_header(grid.loc[could_start.idxmax() :], path)


def with_corner(table: Any) -> Any:
    """R writes no heading above its row names, so its header starts one cell too far left."""
    table = table.copy()
    table.iloc[0] = ["", *table.iloc[0, :-1]]
    return table


def _filled(grid: Any) -> Any:
    return (grid.notna() & (grid != "")).sum(axis=1)


def _from_header(grid: Any, path: Path) -> Any:
    """The table whose header is the first of these lines."""
    filled, fields = _filled(grid), grid.notna().sum(axis=1)
    is_lone = (filled == 1) & (filled.head(SAMPLE_ROWS).median() > 1)
    # A row whose id starts with # is no comment: it has all its fields, though some may be empty.
    is_short = is_lone | (fields < fields.mode().iloc[0])
    is_comment = is_short & grid.iloc[:, 0].str.match(_COMMENT.pattern, na=False)
    is_comment.iloc[0] = False
    table = grid[~is_comment].loc[: is_lone.index[~is_lone][-1]]
    table = table.loc[:, (table.notna() & (table != "")).any(axis=0)]
    _require_one_table(table, filled.loc[table.index], path)
    counts = table.notna().sum(axis=1)
    usual = counts.mode().iloc[0]
    odd = counts[counts != usual]
    if odd.index.equals(counts.index[:1]) and odd.iloc[0] == usual - 1:
        return with_corner(table)
    if len(odd):
        raise ConicVarError(
            f"{path}, line {odd.index[0]}: there are {odd.iloc[0]} fields where most lines have "
            f"{usual}; look for a missing value, a stray separator or a stray quote. If that line "
            "is not data, list it with --skip"
        )
    return table


def _heading_lines(table: Any) -> int:
    """The first line, and those after it that have words wherever the columns hold numbers."""
    sample = table.head(SAMPLE_ROWS).fillna("")
    is_given = ~sample.isin(numbers.MISSING)
    has_digits = sample.apply(lambda cells: cells.str.match(r"\W{0,2}\d")).astype(bool)
    holds_numbers = has_digits.iloc[1:].sum() > is_given.iloc[1:].sum() / 2
    is_given, has_digits = is_given.loc[:, holds_numbers], has_digits.loc[:, holds_numbers]
    is_wordy = (is_given.sum(axis=1) >= min(2, holds_numbers.sum())) & ~has_digits.any(axis=1)
    further = is_wordy.iloc[1:HEADING_LINES].cummin().sum() if holds_numbers.any() else 0
    return 1 + int(further)


def _require_one_table(table: Any, filled: Any, path: Path) -> None:
    """A second table shows as the header again, or as a title with a line of words beneath."""
    header = table.iloc[0].fillna("")
    alike = table[table.iloc[:, -1].fillna("") == header.iloc[-1]].iloc[1:]
    again = [line for line, cells in alike.iterrows() if list(cells.fillna("")) == list(header)]
    titled = table[(filled.shift() == 1) & (filled > 1)].iterrows()
    starts = again + [line for line, cells in titled if not cells.str.contains(r"^[-+]?\d").any()]
    if starts and not header.str.fullmatch(r"[-+\d.,eE]*").all():
        repeated = ", where the header is repeated" if min(starts) in again else ""
        raise ConicVarError(
            f"{path} holds several tables, stacked: another starts at line {min(starts)}"
            f"{repeated}. Save the one that you want by itself"
        )
