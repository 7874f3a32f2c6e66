"""The residual maker M of a least-squares fit, with its absorbed effects.

Some effects are *absorbed*, by taking out their group means. The others are *written out*: their
dummies join the regressors in an orthonormal `basis` Z. So M = I - EE' - ZZ', where the orthonormal
columns of E span the absorbed effects. In a large sample Z is a `Tall`, and is never formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids, RowSets
from conicvar._matrices.operators.leverage import ZERO_EIGENVALUE
from conicvar._numerics.tall import Tall, one_in_each_row
from conicvar._regression.effects import coefficients, demean, essential
from conicvar._regression.fit import Fit
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse

#: The most levels that may be written out, and the most that they may be times the rows.
LEVEL_LIMIT, ENTRY_LIMIT = 2000, 1_000_000_000
#: The most entries of Z that may be formed at once.
FORMED_LIMIT = 200_000_000
#: Up to this many entries Z is formed, which keeps more digits where effects are weakly connected.
FEW_ENTRIES = 3_000_000
#: Below this eigenvalue of their Gram matrix, columns lose digits and are orthonormalised twice.
WEAK_COLUMN = 1e-3


@dataclass(frozen=True, eq=False)
class ResidualMaker:
    """M, up to effects that are nested in the clusters and so make no difference there."""

    #: Z.
    basis: Tall
    #: E, if one absorbed effect crosses the clusters. It has one entry in each row.
    absorbed: Sparse | None = None

    @property
    def formed_basis(self) -> Array:
        rows, columns = self.basis.shape
        if rows * columns > FORMED_LIMIT:
            raise TooLargeError(
                f"this needs a column for each of {columns:,} terms and levels, in {rows:,} rows, "
                f"and the limit is {FORMED_LIMIT:,} entries; the default method has no such limit"
            )
        return self.basis.dense()

    def on_absorbed(self, y: Sparse) -> Sparse:
        """E'y, for sparse columns."""
        if self.absorbed is None:
            return sparse.csr_array((1, y.shape[1]))
        return sparse.csr_array(self.absorbed.T @ y)

    def annihilate(self, y: Array) -> Array:
        """My, for dense columns that are orthogonal to any nested effects."""
        y = y - self.basis.times(self.basis.inner(y)).dense()
        return y if self.absorbed is None else np.asarray(y - self.absorbed @ (self.absorbed.T @ y))


class ResidualMakers:
    """Each form of one fit's M, made when it is first needed."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._effects = essential(list(fit.effects.values()))
        self._linear = fit.working_regression("leverage")
        self._weights = None if self._linear.roots is None else self._linear.roots**2
        self._bases: dict[tuple[int, ...], Tall] = {}

    @cached_property
    def regressors(self) -> Array:
        """An orthonormal basis of the regressors, cleared of the effects to full accuracy."""
        q = self._linear.x @ self._fit.working_root
        return self._demeaned(q, self._effects) if self._linear.is_rough else np.asarray(q)

    def influence(self, directions: Array) -> Array:
        """As `Fit.influence`, but exactly orthogonal to effects that another package absorbed."""
        return np.asarray(self.regressors @ (directions @ self._fit.working_root).T)

    def annihilate(self, y: Array) -> Array:
        """My, for an n x p array."""
        if self.can_write_out_effects:
            return self.whole().annihilate(y)
        y = self._demeaned(y, self._effects)
        return np.asarray(y - self.regressors @ (self.regressors.T @ y))

    def residuals(self, columns: Tall) -> Tall:
        """M times sparse columns, without forming them."""
        absorbed = self._effects[:1] if self.can_write_out_effects else self._effects
        basis = self._basis(absorbed)
        return self._less_effects(columns, absorbed) + basis.times(-basis.inner(columns))

    @property
    def can_write_out_effects(self) -> bool:
        """All but the largest, as `whole` must."""
        return self._can_write_out(self._effects[1:])

    def whole(self) -> ResidualMaker:
        """M with the largest effect absorbed, whatever the clusters."""
        if not self._effects:
            return ResidualMaker(self._basis([]))
        return ResidualMaker(self._basis(self._effects[:1]), self._dummies[0])

    def for_sets(self, families: Sequence[RowSets], *, nested_only: bool = False) -> ResidualMaker:
        """Absorbs the nested effects; or the largest, if that leaves fewer levels to write out."""
        nested = self._nested(families)
        if nested_only or self._levels(nested) >= self._levels(self._effects[:1]):
            return ResidualMaker(self._basis(nested))
        return self.whole()

    def width_for(self, sets: RowSets) -> float:
        """The columns that `for_sets` would need, at most; infinite if they are too many."""
        absorbed = max(self._nested([sets]), self._effects[:1], key=self._levels)
        rest = [ids for ids in self._effects if ids not in absorbed]
        return self._linear.x.shape[1] + self._levels(rest) if self._can_write_out(rest) else np.inf

    def _nested(self, families: Sequence[RowSets]) -> list[Ids]:
        return [ids for ids in self._effects if all(sets.keep_whole(ids) for sets in families)]

    @staticmethod
    def _levels(effects: Sequence[Ids]) -> int:
        return sum(ids.count for ids in effects)

    def _can_write_out(self, effects: Sequence[Ids]) -> bool:
        levels = self._levels(effects)
        largest = self._levels(self._effects[:1])
        return (
            levels <= LEVEL_LIMIT
            and levels * len(self._linear.x) <= ENTRY_LIMIT
            and levels * largest <= FORMED_LIMIT / 4
        )

    @cached_property
    def _dummies(self) -> list[Sparse]:
        """For each effect, in the scaled rows and with columns of unit length."""
        roots = np.ones(len(self._linear.x)) if self._linear.roots is None else self._linear.roots
        return [
            one_in_each_row(ids.codes, roots * (ids.sums(roots**2) ** -0.5)[ids.codes], ids.count)
            for ids in self._effects
        ]

    def _demeaned(self, y: Array, effects: Sequence[Ids]) -> Array:
        if not effects:
            return y
        if (roots := self._linear.roots) is None:
            return demean(y, effects, None)
        return np.asarray(demean(y / roots[:, None], effects, self._weights) * roots[:, None])

    def _less_effects(self, columns: Tall, effects: Sequence[Ids]) -> Tall:
        dummies = [self._dummies[self._effects.index(ids)] for ids in effects]
        if len(effects) < 2:
            return columns + Tall([(each, -columns.inner(each).T) for each in dummies])
        roots = np.ones(columns.shape[0]) if self._linear.roots is None else self._linear.roots
        strips = [
            coefficients(y / roots[:, None], effects, self._weights) for _, y in columns.strips()
        ]
        fitted = [
            -np.sqrt(ids.sums(roots**2))[:, None] * np.hstack(parts)
            for ids, parts in zip(effects, zip(*strips, strict=True), strict=True)
        ]
        return columns + Tall(list(zip(dummies, fitted, strict=True)))

    def _basis(self, absorbed: Sequence[Ids]) -> Tall:
        rest = tuple(k for k, ids in enumerate(self._effects) if ids not in absorbed)
        if rest not in self._bases:
            # The regressors are orthogonal to every effect, so each part has a basis of its own.
            basis = Tall.of(_orthonormal(self.regressors))
            if rest:
                basis = basis.beside(self._written_out(rest, absorbed))
            is_small = rest and basis.shape[0] * basis.shape[1] <= FEW_ENTRIES
            self._bases[rest] = Tall.of(_orthonormal(basis.dense())) if is_small else basis
        return self._bases[rest]

    def _written_out(self, rest: Sequence[int], absorbed: Sequence[Ids]) -> Tall:
        """An orthonormal basis of what the effects at these places add to the absorbed ones."""
        effects = [self._effects[k] for k in rest]
        if not self._can_write_out(effects):
            names = [name for name, ids in self._fit.effects.items() if ids in effects]
            raise TooLargeError(
                f"leverage needs a column for each of the {self._levels(effects):,} levels of "
                f"{', '.join(names)}. Only the largest effect needs none, or those nested in every "
                f"set that is left out. The limit is {LEVEL_LIMIT:,} levels, and fewer with very "
                "many rows; the default method has no such limit"
            )
        dummies = reduce(Tall.beside, (Tall.of(self._dummies[k]) for k in rest))
        left = self._less_effects(dummies, absorbed)
        return left.times(_whitening(dummies.inner(left))[0])


def _whitening(gram: Array) -> tuple[Array, float]:
    """For columns of at most unit length: what makes them orthonormal, and how weak they were."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > ZERO_EIGENVALUE
    return vectors[:, kept] / np.sqrt(values[kept]), float(values[kept].min(initial=1))


def _orthonormal(columns: Array) -> Array:
    whitening, weakest = _whitening(columns.T @ columns)
    basis = columns @ whitening
    return _orthonormal(basis) if weakest < WEAK_COLUMN else basis


def needing(fit: Fit, rows: Array) -> Array:
    """For each term, the share of its squared influence that is not identified without these rows.

    It fits again without them, which takes effects of any size.
    """
    linear, root = fit.linear, fit.working_root
    kept = np.delete(np.arange(len(linear.x)), rows)
    if not len(kept):
        return np.ones(len(root))
    rest = linear.x[kept] @ root
    if effects := [ids.take(kept) for ids in fit.effects.values()]:
        roots = np.ones(len(kept)) if linear.roots is None else linear.roots[kept]
        rest = demean(rest / roots[:, None], effects, roots**2) * roots[:, None]
    values, vectors = np.linalg.eigh(rest.T @ rest)
    lost = root @ vectors[:, values < ZERO_EIGENVALUE]
    return np.asarray(np.sum(lost**2, axis=1) / np.sum(root**2, axis=1))
