"""The residual maker M of a least-squares fit, with its absorbed effects.

Some effects are *swept*, by their group means. The others are written out as dummies, and join the
regressors in an orthonormal `basis` Z. So M = I - EE' - ZZ', where E spans the swept effects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._operators.leverage import BLUNT_FLOOR, Leverage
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


@dataclass(frozen=True, eq=False)
class ResidualMaker:
    basis: Array
    #: E, if the one swept effect matters: it does not if it is nested in the clusters.
    swept: Ids | None = None
    entries: Array | None = None

    def on_swept(self, y: Sparse) -> Sparse:
        """E'y, for sparse columns."""
        if self.swept is None or self.entries is None:
            return sparse.csr_array((1, y.shape[1]))
        return sparse.csr_array(self.swept.weighted(self.entries) @ y)


class ResidualBlocks:
    """The blocks M_gg for some clusters.

    A swept effect that crosses the clusters leaves N = I - E_g E_g', which only shrinks the mean of
    each cell. Then M_gg = N^½ (I - Z̃Z̃') N^½ with Z̃ = N^(-½) Z, which is a block like any other.
    """

    def __init__(self, maker: ResidualMaker, clusters: Ids) -> None:
        self.maker, self.clusters = maker, clusters
        if maker.swept is not None and maker.entries is not None:
            self._cells = maker.swept.cross(clusters)
            self._shares = self._cells.sums(maker.entries**2)
        self.leverage = Leverage.of(self._shrunk(maker.basis, -0.5), clusters)

    def corrected(self, c: Array, power: float) -> Array:
        """M_gg^power c_g. A power of -½ needs N to commute with the rest."""
        return self._shrunk(self.leverage.power(self._shrunk(c, -0.5), power), power + 0.5)

    def culprits(self, c: Array) -> Array:
        """For each column, a cluster without which it is not identified, or -1 if there is none."""
        hidden = self.leverage.fitted_squares(self._shrunk(c, -0.5))
        return np.where(
            hidden.max(axis=0) > HIDDEN * np.sum(c**2, axis=0), hidden.argmax(axis=0), -1
        )

    def _shrunk(self, y: Array, power: float) -> Array:
        if (entries := self.maker.entries) is None or not power:
            return y
        left = 1 - self._shares
        powers = np.power(left, power, out=np.zeros(len(left)), where=left > BLUNT_FLOOR)
        loads = self._cells.sums(y, entries) * ((powers - 1) / self._shares)[:, None]
        return np.asarray(y + entries[:, None] * loads[self._cells.codes])


class ResidualMakers:
    """Each form of one fit's M, made when it is first needed."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._effects = fit, essential(list(fit.effects.values()))
        self._linear = fit.least_squares("this")
        self._weights = None if self._linear.roots is None else self._linear.roots**2
        self._known: dict[tuple[int, ...], Array] = {}

    def annihilate(self, y: Array) -> Array:
        """My, for an n x p array."""
        few = sum(ids.count for ids in self._effects[1:]) <= FEW_LEVELS
        few = few and len(y) * FEW_LEVELS <= ENTRY_LIMIT
        swept = self._effects[:1] if few else self._effects
        y, basis = self._swept(y, swept), self._basis(swept)
        return np.asarray(y - basis @ (basis.T @ y))

    def rough_fits(self, count: int) -> Array:
        """Probes whose covariance is about I - M, with one sweep of each effect for its fit."""
        rng, x, root = np.random.default_rng(0), self._linear.x, self._fit.root
        assert root is not None
        left = noise = rng.integers(2, size=(len(x), count)) * 2.0 - 1
        for ids in self._effects:
            left = self._swept(left, [ids])
        return np.asarray(
            noise - left + x @ (root @ rng.choice([-1.0, 1.0], (root.shape[1], count)))
        )

    def whole(self) -> ResidualMaker:
        """M with the largest effect swept, whatever the clusters."""
        if not self._effects:
            return ResidualMaker(self._basis([]))
        largest = self._effects[0]
        weights = np.ones(len(largest)) if self._weights is None else self._weights
        entries = np.sqrt(weights / largest.sums(weights)[largest.codes])
        return ResidualMaker(self._basis([largest]), largest, entries)

    def blocks(self, clusters: Ids, *, nested_only: bool = False) -> ResidualBlocks:
        return ResidualBlocks(self.for_clusters(clusters, nested_only=nested_only), clusters)

    def for_clusters(self, clusters: Ids, *, nested_only: bool = False) -> ResidualMaker:
        """Sweeps the nested effects; or the largest, if that leaves fewer levels to write out."""
        nested = [ids for ids in self._effects if ids.within(clusters)]
        if nested_only or sum(ids.count for ids in nested) >= sum(
            e.count for e in self._effects[:1]
        ):
            return ResidualMaker(self._basis(nested))
        return self.whole()

    def _swept(self, y: Array, effects: Sequence[Ids]) -> Array:
        if not effects:
            return y
        if (roots := self._linear.roots) is None:
            return demean(y, effects, None)
        return np.asarray(demean(y / roots[:, None], effects, self._weights) * roots[:, None])

    def _basis(self, swept: Sequence[Ids]) -> Array:
        rest = tuple(k for k, ids in enumerate(self._effects) if ids not in swept)
        if rest not in self._known:
            dummies = self._dummies([self._effects[k] for k in rest], swept)
            self._known[rest] = _orthonormal(np.hstack([self._regressors, dummies]))
        return self._known[rest]

    @cached_property
    def _regressors(self) -> Array:
        q = self._linear.x @ self._fit.root
        return self._swept(q, self._effects) if self._linear.is_rough else np.asarray(q)

    def _dummies(self, effects: Sequence[Ids], swept: Sequence[Ids]) -> Array:
        n, levels = len(self._linear.x), sum(ids.count for ids in effects)
        if levels > LEVEL_LIMIT or n * levels > ENTRY_LIMIT:
            names = [name for name, ids in self._fit.effects.items() if ids in effects]
            raise TooLargeError(
                f"leverage needs a column for each of the {levels:,} levels of {', '.join(names)}, "
                f"which are not nested in the clusters. The limit is {LEVEL_LIMIT:,} levels, and "
                f"{ENTRY_LIMIT:,} for levels times rows; inference='adjusted' has no such limit"
            )
        weights = np.ones(n) if self._weights is None else self._weights
        units = [ids.weighted(ids.sums(weights)[ids.codes] ** -0.5).T for ids in effects]
        columns = sparse.hstack([sparse.csr_array((n, 0)), *units], format="csr")
        if len(swept) == 1:  # The means come from the sparse columns, which saves several passes.
            (ids,) = swept
            means = (ids.weighted(weights / ids.sums(weights)[ids.codes]) @ columns).toarray()
            dummies, entries = (-means).take(ids.codes, axis=0), sparse.coo_array(columns)
            dummies[entries.row, entries.col] += entries.data
        else:
            dummies = columns.toarray()
            dummies = demean(dummies, swept, self._weights) if swept and levels else dummies
        return dummies if self._weights is None else np.asarray(dummies * np.sqrt(weights)[:, None])


def _orthonormal(columns: Array) -> Array:
    """A basis for columns of at most unit length, of which some may be redundant."""
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > BLUNT_FLOOR
    basis = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    return _orthonormal(basis) if values[kept].min(initial=1) < 1e-3 else basis
