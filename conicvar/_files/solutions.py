"""Saved solutions: a NumPy archive of plain arrays, with a JSON description of how they fit."""

import json
import os
import zipfile
from dataclasses import fields
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._design.cones.pieces import Completion, Covered
from conicvar._intervals.centre import LEAST_COVERAGE, MOST_COVERAGE
from conicvar._labels.ids import Ids
from conicvar._labels.periods import Periods
from conicvar._matrices.operators.base import Combination, Explicit, Gram, Identity, Operator
from conicvar._matrices.operators.kernels import Kernel
from conicvar._matrices.operators.linked import Dyads, MultiwayWeights, Neighbours, NeighboursOrLags
from conicvar._matrices.operators.panel import Cluster, Lagged, PanelWeights
from conicvar._matrices.symmetry.grids import Grid
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._matrices.truncation.base import Truncation
from conicvar._matrices.truncation.truncation import truncate
from conicvar._programs.solve.solution import Solution
from conicvar._support.disk import atomic_write, readable
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array

#: Version 2 adds the nodes that hold evidence, 3 the field `expectation_ratio`, 4 the fields of
#: an interval and a grid's factors, and 5 `dual_mean_cov`. So one reader serves all.
FORMAT = 5
#: The most that an archive may hold once unpacked, in bytes.
ARCHIVE_LIMIT = 8 * 2**30

#: The format itself: each kind of node, its class, and the attributes that rebuild it, in order.
#: Kinds may be added. To change one, raise FORMAT and keep reading the old one.
_NODES: dict[str, tuple[type, tuple[str, ...]]] = {
    "identity": (Identity, ("n",)),
    "matrix": (Explicit, ("matrix",)),
    "gram": (Gram, ("factor",)),
    "sum": (Combination, ("n", "terms")),
    "cluster": (Cluster, ("ids",)),
    "lagged": (Lagged, ("time", "kernel", "unit")),
    "panel": (PanelWeights, ("unit", "time", "kernel")),
    "multiway": (MultiwayWeights, ("groups", "time", "kernel")),
    "dyads": (Dyads, ("first", "second")),
    "neighbours_or_lags": (NeighboursOrLags, ("places", "links", "time", "kernel")),
    "neighbours": (Neighbours, ("places", "links", "time", "kernel")),
    "truncation": (Truncation, ("weights",)),
    "covered": (Covered, ("symmetry", "blocks", "completions")),
    "completion": (Completion, ("psd", "prices")),
    "blocks": (Blocks, ("symmetry", "blocks")),
    "symmetry": (Symmetry, ("grids",)),
    "grid": (Grid, ("rows", "across", "along", "factors")),
    "periods": (Periods, ("codes", "positions")),
    "ids": (Ids, ("codes",)),
    "kernel": (Kernel, ("name", "lags")),
}
#: The keys of the format that are not the names of their attributes.
_ATTRIBUTES = {"prices": "multipliers"}


def save_solution(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a solution to `path`, atomically and without pickles. Structure is kept.

    Args:
        solution: The result of `solve`.
        path: The file to write, by convention ending in ``.npz``.

    Raises:
        ConicVarError: If `solution` is not one, or the file cannot be written.

    Examples:
        >>> design = cv.Design(cv.means.Constant(5), cv.cones.IID(5), np.eye(5))
        >>> cv.save_solution(cv.solve(design, "level", cv.priors.Point(sigma=1.0)), "best.npz")
        >>> cv.load_solution("best.npz").certified
        True
    """
    if not isinstance(solution, Solution):
        raise ConicVarError(f"only a solution can be saved, not a {type(solution).__name__}")
    arrays: dict[str, Any] = {}
    record = {
        field.name: _encode(getattr(solution, field.name), arrays) for field in fields(solution)
    }
    description = json.dumps({"format": FORMAT, "solution": record})
    with atomic_write(path) as file:
        np.savez_compressed(file, description=np.array(description), **arrays)


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Read a solution that `save_solution` or ``conicvar solve --save`` wrote.

    Args:
        path: The ``.npz`` file, from this release or an earlier one.

    Returns:
        The solution, with the evidence that `check` needs.

    Raises:
        ConicVarError: If the file is not a saved solution, or is from a later release.

    Examples:
        >>> design = cv.Design(cv.means.Constant(5), cv.cones.IID(5), np.eye(5))
        >>> cv.save_solution(cv.solve(design, "level", cv.priors.Point(sigma=1.0)), "best.npz")
        >>> cv.load_solution("best.npz").certified
        True
    """
    path = readable(path, ARCHIVE_LIMIT)
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > ARCHIVE_LIMIT:
                raise TooLargeError(f"{path} unpacks to more than {ARCHIVE_LIMIT // 2**30} GB")
            if damaged := archive.testzip():
                raise ValueError(f"the checksum of {damaged} is wrong")
        with np.load(path, allow_pickle=False) as arrays:
            description = json.loads(str(arrays["description"]))
            if description["format"] not in range(1, FORMAT + 1):
                raise ConicVarError(
                    f"{path} has format {description['format']!r}, but this release of conicvar "
                    f"reads formats 1 to {FORMAT}"
                )
            solution = Solution(
                **{k: _decode(v, arrays) for k, v in description["solution"].items()}
            )
        _require_sound(solution)
    except ConicVarError:
        raise
    except Exception as error:  # Damage can surface in any layer: zip, NumPy, JSON or the tree.
        raise ConicVarError(f"{path} is not a saved solution, or is damaged: {error}") from None
    return solution


def _require_sound(solution: Solution) -> None:
    zeros = np.zeros(solution.matrix.size)
    for matrix in (solution.matrix, solution.dual_sigma, solution.dual_mean_cov):
        if matrix is not None and not np.isfinite(matrix._apply(zeros[:, None])).all():
            raise ValueError("a matrix is not finite")
    repr(solution), solution.to_dict()  # These fail if a field has the wrong type.
    if solution.coverage is None:
        return
    if not LEAST_COVERAGE <= solution.coverage <= MOST_COVERAGE:
        raise ValueError(f"its coverage is {solution.coverage}")
    if not isinstance(solution.matrix, Gram) or not np.isfinite(
        zeros @ np.array(solution.contrast)
    ):
        raise ValueError("its interval has no estimate, or no standard error")


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[name := f"array_{len(arrays)}"] = value
        return {"kind": "array", "name": name}
    if sparse.issparse(value):
        parts = (value.data, value.indices, value.indptr)
        return {"kind": "csr", "parts": _encode(parts, arrays), "n": value.shape[0]}
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    for kind, (cls, names) in _NODES.items():
        if isinstance(value, cls):
            found = {name: getattr(value, _ATTRIBUTES.get(name, name)) for name in names}
            return {"kind": kind} | {name: _encode(part, arrays) for name, part in found.items()}
    if isinstance(value, Operator):
        return _encode(Explicit(np.asarray(value)), arrays)
    return value.item() if isinstance(value, np.generic) else value


def _decode(node: Any, arrays: Any) -> Any:
    if isinstance(node, list):
        return tuple(_decode(item, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if node["kind"] == "array":
        return arrays[node["name"]]
    if node["kind"] == "csr":
        matrix = sparse.csr_array(_decode(node["parts"], arrays), shape=(node["n"], node["n"]))
        matrix.check_format()
        return matrix
    cls, names = _NODES[node["kind"]]
    node = {"factors": [], **node}  # Grids before format 4 have none.
    parts = [_decode(node[name], arrays) for name in names]
    return truncate(*parts) if cls is Truncation else cls(*parts)
