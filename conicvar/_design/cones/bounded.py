"""The working form of uncorrelated rows whose variances are within a ratio of each other."""

from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._design.cones.pieces import Completion, Margin, Pairing, Piece, Posed
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.solvers.constraints import Affine, nonnegative
from conicvar._support.inputs import Array, Sparse


class BoundedVariances(Piece):
    """Σ = diag(v) · `unit`, where t ≤ vᵢ ≤ `ratio` · t for some t.

    There is a coordinate for each class of rows that the symmetry equates, and a last one for t,
    which is no part of Σ. B is in the dual if Σ min(bᵢ, `ratio` · bᵢ) ≥ 0, for bᵢ = Bᵢᵢ · unitᵢᵢ.
    """

    def __init__(self, unit: Blocks, ratio: float) -> None:
        self.symmetry, self._ratio = unit.symmetry, ratio
        self._classes = self.symmetry.orbits(np.equal(*self.symmetry.pairs))
        self._unit = self._classes @ unit.vector()
        self._unit /= self._unit.max()

    @cached_property
    def basis(self) -> Sparse:
        return sparse.vstack([self._classes, sparse.csr_array((1, self._classes.shape[1]))], "csr")

    @property
    def span(self) -> Sparse:
        return (
            self._classes if self._ratio > 1 else sparse.csr_array(self._unit[None] @ self._classes)
        )

    @property
    def dimension(self) -> int:
        return len(self._unit) + 1

    @cached_property
    def inequalities(self) -> Array:
        eye, unit = np.eye(len(self._unit)), self._unit[:, None]
        rows = np.block([[eye, -unit], [-eye, self._ratio * unit]])
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def coordinates(self, sigma: Blocks) -> Array:
        x = self.pairings(sigma)
        x[-1] = np.min(x[:-1] / self._unit)
        return x

    def admits(self, x: Array, tolerance: float) -> bool:
        v = x[:-1] / self._unit
        return bool(v.max() - self._ratio * v.min() <= tolerance * np.abs(v).max() and v.min() >= 0)

    def make_feasible(self, x: Array, towards: Array) -> Array:
        v = np.maximum(x[:-1] / self._unit, 0)
        t = (v.min() + v.max() / self._ratio) / 2
        return np.append(np.clip(v, t, self._ratio * t) * self._unit, t)

    def centre(self) -> Array:
        return np.append(self._unit * (1 + self._ratio) / 2, 1.0)

    def margin(self, b: Blocks, proof: Completion | None = None) -> Margin:
        """The worst Σ gives the largest variance to the rows where B is least."""
        pairings, traces = (
            self.pairings(x)[:-1] * self._unit for x in (b, self.symmetry.identity())
        )
        order = np.argsort(pairings / traces)

        def totals(each: Array) -> Array:
            return np.asarray(each.sum() + (self._ratio - 1) * np.cumsum(each[order]))

        margins = totals(pairings) / totals(traces)
        count = int(np.argmin(margins))
        v = np.where(np.argsort(order) <= count, self._ratio, 1.0) / totals(traces)[count]
        return Margin(margins[count], margins[count], self.member(np.append(v * self._unit, 0)))

    def shortfall(self, b: Blocks, proof: Completion | None) -> Blocks:
        return self.symmetry.identity().times(max(-self.margin(b).lower, 0.0))

    def primal(self, x: Affine) -> Posed:
        least = sparse.eye_array(self.dimension, format="csr")[[-1]]
        rows = sparse.vstack([sparse.csr_array(self.inequalities), least], "csr")
        return Posed(nonnegative(x.then(rows)).constraints, x.value)

    def dual(self, pairing: Pairing, *, dense: bool = False) -> Posed:
        """b is split into a positive and a negative part, which counts `ratio` times."""
        negative = Affine.variable(len(self._unit))
        positive = pairing(self._classes) + negative
        total = positive.then(self._unit[None]) + -negative.then(self._ratio * self._unit[None])
        parts, balance = nonnegative(positive), nonnegative(total)

        def coordinates() -> Array:
            t = balance.multiplier()[0]
            return np.append(parts.multiplier() + t * self._unit, t)

        signs = parts.constraints + nonnegative(negative).constraints
        return Posed(signs + balance.constraints, coordinates)
