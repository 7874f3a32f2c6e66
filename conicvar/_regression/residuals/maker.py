"""The residual maker M of a least-squares fit, with its absorbed effects.

Some effects are *absorbed*, by taking out their group means. The others are written out as dummies,
and join the regressors in an orthonormal `basis` Z. So M = I - EE' - ZZ', where the orthonormal
columns of E span the absorbed effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids, RowSets, rank_integers
from conicvar._operators.leverage import ZERO_EIGENVALUE, Leverage
from conicvar._regression.effects import demean, essential
from conicvar._regression.fit import Fit
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse

#: The most levels that may be written out, and the most entries that Z may then have.
LEVEL_LIMIT, ENTRY_LIMIT = 2000, 200_000_000
#: A term is not identified if this share of its squared influence is on shocks that X fits.
HIDDEN = 1e-10
#: With more levels to write out than this, M is applied by iterating instead.
FEW_LEVELS = 150
#: Below this eigenvalue of their Gram matrix, columns lose digits and are orthonormalised twice.
WEAK_COLUMN = 1e-3


@dataclass(frozen=True, eq=False)
class ResidualMaker:
    """M, up to effects that are nested in the clusters and so make no difference there."""

    #: Z.
    basis: Array
    #: E, if one absorbed effect crosses the clusters: its levels, and each row's entry.
    absorbed: Ids | None = None
    entries: Array | None = None

    def on_absorbed(self, y: Sparse) -> Sparse:
        """E'y, for sparse columns."""
        if self.absorbed is None or self.entries is None:
            return sparse.csr_array((1, y.shape[1]))
        return sparse.csr_array(self.absorbed.weighted(self.entries) @ y)

    def annihilate(self, y: Array) -> Array:
        """My, for dense columns that are orthogonal to any nested effects."""
        y = y - self.basis @ (self.basis.T @ y)
        if self.absorbed is None or self.entries is None:
            return np.asarray(y)
        fitted = self.absorbed.sums(y, self.entries)[self.absorbed.codes]
        return np.asarray(y - self.entries[:, None] * fitted)

    def on_entries(self, sets: RowSets) -> "ResidualMaker":
        """With each row repeated for every set that it is in, so that the sets are clusters."""
        if self.absorbed is None or self.entries is None:
            return ResidualMaker(sets.on_entries(self.basis))
        levels = Ids(sets.on_entries(self.absorbed.codes))
        return ResidualMaker(sets.on_entries(self.basis), levels, sets.on_entries(self.entries))


@dataclass(frozen=True)
class FittedShocks:
    """The shocks within single clusters that X fits exactly, so that they leave no residuals."""

    #: For each shock, its cluster, and its inner product with each of some vectors.
    clusters: Array
    loadings: Array

    def hiding(self, combinations: Array) -> Array:
        """For each combination of those vectors, a cluster that hides it, or -1 if none does.

        The vectors must be orthonormal, and `combinations` has one in each column.
        """
        if not len(self.clusters):
            return np.full(combinations.shape[1], -1)
        codes, clusters = rank_integers(self.clusters)
        hidden = Ids(codes).sums((self.loadings @ combinations) ** 2)
        is_hidden = hidden.max(axis=0) > HIDDEN * np.sum(combinations**2, axis=0)
        return np.where(is_hidden, clusters[hidden.argmax(axis=0)], -1)


class ResidualBlocks:
    """The blocks M_gg for some clusters.

    An absorbed effect that crosses the clusters leaves N = I - E_g E_g', which only shrinks the
    mean of each cell. Then M_gg = N^½ (I - Z̃Z̃') N^½ with Z̃ = N^(-½) Z, a block like any other.
    """

    def __init__(self, maker: ResidualMaker, clusters: Ids) -> None:
        self.maker, self.clusters = maker, clusters
        if maker.absorbed is not None and maker.entries is not None:
            self._cells = maker.absorbed.cross(clusters)
            self._shares = self._cells.sums(maker.entries**2)
        self.leverage = Leverage.of(self._shrunk(maker.basis, -0.5), clusters)

    def corrected(self, c: Array, power: float) -> Array:
        """M_gg^power c_g. A power of -½ needs N to commute with the rest."""
        return self._shrunk(self.leverage.power(self._shrunk(c, -0.5), power), power + 0.5)

    def fitted_shocks(self, vectors: Array) -> FittedShocks:
        return FittedShocks(*self.leverage.fitted_loadings(self._shrunk(vectors, -0.5)))

    def _shrunk(self, y: Array, power: float) -> Array:
        if (entries := self.maker.entries) is None or not power:
            return y
        left = 1 - self._shares
        powers = np.power(left, power, out=np.zeros(len(left)), where=left > ZERO_EIGENVALUE)
        loads = self._cells.sums(y, entries) * ((powers - 1) / self._shares)[:, None]
        result = loads.take(self._cells.codes, axis=0)  # In place from here, since y can be large.
        result *= entries[:, None]
        result += y
        return np.asarray(result)


class ResidualMakers:
    """Each form of one fit's M, made when it is first needed."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._effects = fit, essential(list(fit.effects.values()))
        self._linear = fit.working_regression("this")
        self._weights = None if self._linear.roots is None else self._linear.roots**2
        self._known: dict[tuple[int, ...], Array] = {}

    def annihilate(self, y: Array) -> Array:
        """My, for an n x p array."""
        few = sum(ids.count for ids in self._effects[1:]) <= FEW_LEVELS
        few = few and len(y) * FEW_LEVELS <= ENTRY_LIMIT
        absorbed = self._effects[:1] if few else self._effects
        y, basis = self._demeaned(y, absorbed), self._basis(absorbed)
        return np.asarray(y - basis @ (basis.T @ y))

    def influence(self, directions: Array) -> Array:
        """As `Fit.influence`, but exactly orthogonal to effects that another package absorbed."""
        return np.asarray(self.regressors @ (directions @ self._fit.working_root).T)

    def rough_fits(self, count: int) -> Array:
        """Probes whose covariance is about I - M, with one demeaning by each effect for its fit."""
        rng, x, root = np.random.default_rng(0), self._linear.x, self._fit.working_root
        noise = rng.integers(2, size=(len(x), count)) * 2.0 - 1
        left = self._demeaned_in_turn(noise)
        return np.asarray(
            noise - left + x @ (root @ rng.choice([-1.0, 1.0], (root.shape[1], count)))
        )

    def rough_residual(self) -> Array:
        """One probe whose covariance is about M, in a sample with far more rows than terms."""
        noise = np.random.default_rng(1).choice([-1.0, 1.0], (len(self._linear.x), 1))
        return self._demeaned_in_turn(noise)

    def whole(self) -> ResidualMaker:
        """M with the largest effect absorbed, whatever the clusters."""
        if not self._effects:
            return ResidualMaker(self._basis([]))
        largest = self._effects[0]
        weights = np.ones(len(largest)) if self._weights is None else self._weights
        entries = np.sqrt(weights / largest.sums(weights)[largest.codes])
        return ResidualMaker(self._basis([largest]), largest, entries)

    def blocks(self, sets: RowSets, *, nested_only: bool = False) -> ResidualBlocks:
        maker = self.for_sets([sets], nested_only=nested_only)
        return ResidualBlocks(maker.on_entries(sets), sets.ids)

    def for_sets(self, families: Sequence[RowSets], *, nested_only: bool = False) -> ResidualMaker:
        """Absorbs the nested effects; or the largest, if that leaves fewer levels to write out."""
        nested = [ids for ids in self._effects if all(sets.keep_whole(ids) for sets in families)]
        largest = self._effects[0].count if self._effects else 0
        if nested_only or sum(ids.count for ids in nested) >= largest:
            return ResidualMaker(self._basis(nested))
        return self.whole()

    @property
    def is_within_limits(self) -> bool:
        """Whether `whole` can write out the effects that it must."""
        return self._fits(sum(ids.count for ids in self._effects[1:]))

    def _fits(self, levels: int) -> bool:
        return levels <= LEVEL_LIMIT and len(self._linear.x) * levels <= ENTRY_LIMIT

    def _demeaned_in_turn(self, y: Array) -> Array:
        """By each effect once, which is quick, and exact only in a balanced design."""
        for ids in self._effects:
            y = self._demeaned(y, [ids])
        return y

    def _demeaned(self, y: Array, effects: Sequence[Ids]) -> Array:
        if not effects:
            return y
        if (roots := self._linear.roots) is None:
            return demean(y, effects, None)
        return np.asarray(demean(y / roots[:, None], effects, self._weights) * roots[:, None])

    def _basis(self, absorbed: Sequence[Ids]) -> Array:
        rest = tuple(k for k, ids in enumerate(self._effects) if ids not in absorbed)
        if rest not in self._known:
            dummies = self._dummies([self._effects[k] for k in rest], absorbed)
            self._known[rest] = _orthonormal(np.hstack([self.regressors, dummies]))
        return self._known[rest]

    @cached_property
    def regressors(self) -> Array:
        """An orthonormal basis of the regressors, cleared of the effects to full accuracy."""
        q = self._linear.x @ self._fit.working_root
        return self._demeaned(q, self._effects) if self._linear.is_rough else np.asarray(q)

    def _dummies(self, effects: Sequence[Ids], absorbed: Sequence[Ids]) -> Array:
        n, levels = len(self._linear.x), sum(ids.count for ids in effects)
        if not self._fits(levels):
            names = [name for name, ids in self._fit.effects.items() if ids in effects]
            raise TooLargeError(
                f"leverage needs a column for each of the {levels:,} levels of {', '.join(names)}. "
                "Only the largest effect needs none, or those nested in every set that is left "
                f"out. The limit is {LEVEL_LIMIT:,} levels, and {ENTRY_LIMIT:,} for levels times "
                "rows; method='et' with inference='adjusted' has no such limit"
            )
        weights = np.ones(n) if self._weights is None else self._weights
        units = [ids.weighted(ids.sums(weights)[ids.codes] ** -0.5).T for ids in effects]
        columns = sparse.hstack([sparse.csr_array((n, 0)), *units], format="csr")
        if (
            len(absorbed) == 1
        ):  # The means come from the sparse columns, which saves several passes.
            (ids,) = absorbed
            means = (ids.weighted(weights / ids.sums(weights)[ids.codes]) @ columns).toarray()
            dummies, entries = (-means).take(ids.codes, axis=0), sparse.coo_array(columns)
            dummies[entries.row, entries.col] += entries.data
        else:
            dummies = columns.toarray()
            dummies = demean(dummies, absorbed, self._weights) if absorbed and levels else dummies
        return dummies if self._weights is None else np.asarray(dummies * np.sqrt(weights)[:, None])


def _orthonormal(columns: Array) -> Array:
    """A basis for columns of at most unit length, of which some may be redundant."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > ZERO_EIGENVALUE
    basis = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    return _orthonormal(basis) if values[kept].min(initial=1) < WEAK_COLUMN else basis
