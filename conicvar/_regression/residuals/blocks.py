"""The blocks M_gg of a residual maker, for sets of rows g, a batch of sets at a time.

An absorbed effect that crosses the sets leaves N = I - E_g E_g', which only shrinks the mean of
each cell. Then M_gg = N^½ (I - Z̃Z̃') N^½ with Z̃ = N^(-½) Z, a block like any other.
"""

from dataclasses import dataclass

import numpy as np

from conicvar._labels.ids import Ids, RowSets, rank_integers
from conicvar._matrices.operators.leverage import ZERO_EIGENVALUE, Leverage, block_powers
from conicvar._regression.residuals.maker import FORMED_LIMIT, ResidualMaker, ResidualMakers
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array
from conicvar._support.threads import side_by_side

#: A term is not identified if this share of its squared influence is on shocks that X fits.
HIDDEN = 1e-10
#: A batch has about so many entries of the basis, so that it stays in the processor's cache.
BATCH = 1_000_000
#: Up to this many entries, all the sets are one batch.
ONE_BATCH = 4 * BATCH
#: The default is a jackknife only if that takes at most so many multiplications, and forms at most
#: so many entries for one set.
WORK_LIMIT, SET_LIMIT = 1e11, 3e7


@dataclass(frozen=True)
class FittedShocks:
    """The shocks within single sets that X fits exactly, so that they leave no residuals."""

    #: For each shock, its set, and its inner product with each orthonormal regressor.
    clusters: Array
    loadings: Array

    def hiding(self, combinations: Array) -> Array:
        """For each column, a combination of those regressors: a set that hides it, or else -1."""
        if not len(self.clusters):
            return np.full(combinations.shape[1], -1)
        codes, clusters = rank_integers(self.clusters)
        hidden = Ids(codes).sums((self.loadings @ combinations) ** 2)
        is_hidden = hidden.max(axis=0) > HIDDEN * np.sum(combinations**2, axis=0)
        return np.where(is_hidden, clusters[hidden.argmax(axis=0)], -1)


def corrected(
    makers: ResidualMakers, sets: RowSets, power: float, *, nested_only: bool = False
) -> tuple[Array, FittedShocks]:
    """Entries by orthonormal regressors c: M_gg^power c_g.

    A power of -½ needs N to commute with the rest. It does for single rows, or if `nested_only`.
    """
    maker = makers.for_sets([sets], nested_only=nested_only)
    regressors, width = makers.regressors, maker.basis.shape[1]
    if sets.ids.sizes.max() * width > FORMED_LIMIT:
        raise TooLargeError(
            f"a set of {sets.ids.sizes.max():,} rows, with {width:,} terms and levels, is too "
            "large to leave out; the default method has no such limit"
        )
    result = np.empty((len(sets.ids), regressors.shape[1]))

    def fill(entries: Array) -> tuple[Array, Array]:
        rows = entries if sets.rows is None else sets.rows[entries]
        codes, numbers = rank_integers(sets.ids.codes[entries])
        shrink = _Shrinking(maker, rows, Ids(codes))
        basis = shrink(maker.basis.dense(rows), -0.5)
        powers, fitted, loadings = block_powers(
            basis, Ids(codes), shrink(regressors[rows], -0.5), power
        )
        result[entries] = shrink(powers, power + 0.5)
        return numbers[fitted], loadings

    if len(sets.ids) * width <= ONE_BATCH:
        return result, FittedShocks(*fill(np.arange(len(sets.ids))))
    found = side_by_side(fill, _batches(sets.ids, BATCH // width), "leaving out each set")
    return result, FittedShocks(*map(np.concatenate, zip(*found, strict=True)))


def leverage_of(makers: ResidualMakers, clusters: Ids) -> Leverage:
    """Every cluster's modes at once."""
    maker = makers.for_sets([RowSets(clusters)], nested_only=True)
    return Leverage.of(maker.formed_basis, clusters)


def is_affordable(makers: ResidualMakers, sets: RowSets) -> bool:
    """Whether `corrected` is quick enough to be the default. At worst each set takes an `eigh`."""
    width, sizes = makers.width_for(sets), sets.ids.sizes.astype(float)
    work = width * np.sum(sizes * np.minimum(sizes, width))
    return bool(work <= WORK_LIMIT and width * sizes.max() <= SET_LIMIT)


def _batches(ids: Ids, size: int) -> list[Array]:
    """Whole sets, with those of one size together."""
    rank = np.argsort(np.argsort(ids.sizes, kind="stable"))
    order = np.argsort(rank[ids.codes], kind="stable")
    ends = np.cumsum(np.sort(ids.sizes))
    cuts = ends[:-1][np.diff((ends - 1) // max(size, 1)) > 0]
    return np.split(order, cuts)


class _Shrinking:
    """The powers of N, on some rows."""

    def __init__(self, maker: ResidualMaker, rows: Array, clusters: Ids) -> None:
        self._entries = None
        if maker.absorbed is not None:
            self._entries = maker.absorbed.data[rows]
            levels = Ids(rank_integers(maker.absorbed.indices[rows])[0])
            self._cells = levels.cross(clusters)
            self._shares = self._cells.sums(self._entries**2)

    def __call__(self, y: Array, power: float) -> Array:
        if self._entries is None or not power:
            return y
        left = 1 - self._shares
        powers = np.power(left, power, out=np.zeros(len(left)), where=left > ZERO_EIGENVALUE)
        if self._cells.count == len(y):
            return np.asarray(y * powers[self._cells.codes, None])
        loads = self._cells.sums(y, self._entries) * ((powers - 1) / self._shares)[:, None]
        return np.asarray(y + self._entries[:, None] * loads[self._cells.codes])
