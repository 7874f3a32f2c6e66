"""Products with N^½ W N^½ on the cells, in strips of rows that fit in cache."""

from collections.abc import Callable, Iterable
from math import ceil
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.base import Identity, Operator
from conicvar._matrices.operators.linked import Dyads, Neighbours
from conicvar._matrices.operators.panel import Cluster
from conicvar._support.inputs import Array, Sparse

STRIP = 2**15
#: Clusters of up to this many cells are cheaper entry by entry than through their sums.
SMALL_CLUSTER = 3

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def strips(count: int) -> list[slice]:
    """Equal strips of at most `STRIP` rows, and an even number of them unless the rows are few."""
    number = 1 if count < STRIP / 4 else 2 * ceil(count / STRIP / 2)
    return [slice(count * k // number, count * (k + 1) // number) for k in range(number)]


class Product:
    """Any symmetric product, which is made whole and handed out in strips."""

    def __init__(self, whole: Callable[[Array], Array]) -> None:
        self._whole = whole

    def of(self, y: Array, each: Mapper) -> Callable[[slice], Array]:
        """A function that gives each strip of WY once. `each` maps work over the threads."""
        return self._whole(y).__getitem__


class SparseProduct(Product):
    """W = direct + sums' · diag(signs) · sums."""

    def __init__(self, direct: Sparse, sums: Sparse, signs: Array) -> None:
        n = direct.shape[0]
        spread = _compact(sums.T @ sparse.diags_array(signs))
        direct, sums = _compact(direct), sparse.csc_array(sums)
        self._strips = {rows.start: (direct[rows], spread[rows]) for rows in strips(n)}
        # Reading Y in order and scattering into the sums is quicker than gathering from Y.
        self._halves = [(sums[:, rows], rows) for rows in (slice(n // 2), slice(n // 2, n))]

    def of(self, y: Array, each: Mapper) -> Callable[[slice], Array]:
        sums, rest = each(lambda half: half[0] @ y[half[1]], self._halves)
        sums += rest

        def strip(rows: slice) -> Array:
            direct, spread = self._strips[rows.start]
            return np.asarray(direct @ y + spread @ sums if len(sums) else direct @ y)

        return strip


def scaled_product(cells: Operator, roots: Array) -> Product:
    """`cells` has one row for each cell, and `roots` are those of the cells' counts."""
    direct = sparse.csr_array(cells.shape)
    sums = [sparse.csr_array((0, cells.size))]
    signs = [np.zeros(0)]
    if isinstance(cells, Neighbours) and cells.time is None:
        direct = cells.links
    elif isinstance(cells, Dyads):
        direct = sparse.diags_array(-1.0 * cells.counted_twice)
        sums, signs = [cells.members], [np.ones(cells.members.shape[0])]
    elif all(isinstance(term, Cluster | Identity) for _, term in cells._terms()):
        for sign, term in cells._terms():
            if not isinstance(term, Cluster):
                direct += sign * sparse.eye_array(cells.size, format="csr")
                continue
            members = sparse.csr_array(term.ids.indicators)
            is_small = term.ids.sizes <= SMALL_CLUSTER
            small = members[np.flatnonzero(is_small)]
            direct += sign * sparse.csr_array(small.T @ small)
            sums.append(members[np.flatnonzero(~is_small)])
            signs.append(np.full(sums[-1].shape[0], sign))
    else:
        return Product(lambda y: roots[:, None] * cells._apply(roots[:, None] * y))
    scale = sparse.diags_array(roots, format="csr")
    return SparseProduct(scale @ direct @ scale, sparse.vstack(sums) @ scale, np.concatenate(signs))


def _compact(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    if matrix.nnz < 2**31:
        matrix.indices, matrix.indptr = (
            x.astype(np.int32) for x in (matrix.indices, matrix.indptr)
        )
    return matrix
