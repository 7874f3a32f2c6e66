"""Writes a matrix for other programs to read."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from conicvar._matrices.operators.base import as_operator
from conicvar._matrices.operators.display import cells
from conicvar._numerics.linalg import require_dense
from conicvar._support.disk import atomic_write, writable
from conicvar._support.errors import ConicVarError

#: The most rows for each format.
LIMITS = {".csv": 10_000, ".tex": 500}


def export_matrix(a: Any, path: str | os.PathLike[str]) -> None:
    """Write a matrix, an operator or a solution's A, in the format that `path` ends with.

    A ``.csv`` file has every digit. A ``.tex`` file holds an array in brackets for math mode, in
    fractions where the entries are such to six digits, and otherwise in six digits.

    Args:
        a: The estimator's matrix A: an array, a sparse matrix, an operator or a solution.
        path: The file to write, ending in ``.csv`` or ``.tex``.

    Raises:
        TooLargeError: Beyond 10,000 rows in CSV, or 500 in LaTeX.
        ConicVarError: If the file cannot be written.

    Examples:
        >>> cv.export_matrix(cv.weights.hac(3, lags=1), "w.csv")
        >>> np.loadtxt("w.csv", delimiter=",")[0].tolist()
        [1.0, 0.5, 0.0]
    """
    operator = as_operator(a, "the matrix")
    path = exportable(path, operator.size)
    with atomic_write(path) as file:
        if path.suffix.lower() == ".csv":
            np.savetxt(file, operator._dense(), fmt="%.17g", delimiter=",")
        else:
            file.write(_latex(cells(operator._dense())).encode())


def exportable(path: str | os.PathLike[str], rows: int) -> Path:
    suffix = Path(path).suffix.lower()
    if suffix not in LIMITS:
        raise ConicVarError(f"cannot tell the matrix's format from {path}; use .csv or .tex")
    require_dense(rows, f"a matrix in a {suffix} file", LIMITS[suffix])
    return writable(Path(path))


def _latex(rows: list[list[str]]) -> str:
    def number(text: str) -> str:
        digits, _, power = text.partition("e")
        return rf"{digits} \times 10^{{{int(power)}}}" if power else text

    body = " \\\\\n".join(" & ".join(map(number, row)) for row in rows)
    return f"\\left[\\begin{{array}}{{{'r' * len(rows)}}}\n{body}\n\\end{{array}}\\right]\n"
