"""Files that hold one array of numbers."""

from pathlib import Path
from typing import Any

import numpy as np

from conicvar._files.data import numbers
from conicvar._files.data.cells import read_cells
from conicvar._files.data.layout import without_margins
from conicvar._files.data.sources import open_source
from conicvar._support.disk import readable
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


def read_matrix(path: Path, *, decimal: str | None = None) -> Array:
    """A 1-D or 2-D array. A row of names above it, and a column of names beside it, are skipped."""
    if path.suffix.lower() == ".npy":
        return read_npy(path)
    cells = read_cells(open_source(path))
    grid = without_margins(cells.grid, path)

    def is_names(line: Any) -> bool:
        return not any(
            cell in numbers.MISSING or numbers.readings(line[line == cell]) for cell in line
        )

    # An empty corner marks labels only if names or column numbers follow; it may be a gap.
    top = grid.iloc[0, 1:]
    numbered = any(list(top) == [str(k + first) for k in range(len(top))] for first in (0, 1))
    labelled = grid.iloc[0, 0] == "" and len(top) > 0 and (numbered or is_names(top))
    while len(grid) > 1 and not labelled and is_names(grid.iloc[0]):
        grid = grid.iloc[1:]
    if labelled or (grid.shape[1] > 1 and is_names(grid.iloc[:, 0])):
        grid = grid.iloc[int(labelled) :, 1:]
    if cells.numbers is not None and (
        typed := cells.numbers.loc[grid.index, grid.columns]
    ).notna().all(axis=None):
        return np.asarray(typed)
    flat = grid.stack().droplevel(1)
    values = numbers.to_numbers(flat, decimal, cells.separator, str(path))
    if values is None:
        bad = next((k for k in range(len(flat)) if not numbers.readings(flat.iloc[[k]])), None)
        if bad is None:
            raise ConicVarError(f"{path} mixes decimal points and decimal commas")
        raise ConicVarError(f"{path}, line {flat.index[bad]}: {flat.iloc[bad]!r} is not a number")
    return np.asarray(values).reshape(grid.shape)


def read_npy(path: Path) -> Array:
    try:
        # Mapping checks the declared shape against the file's size before anything is allocated.
        return np.array(np.lib.format.open_memmap(readable(path, 4 * 2**30), mode="r"))
    except (ValueError, OSError, EOFError) as error:
        raise ConicVarError(f"cannot read {path} as a plain NumPy array: {error}") from None
