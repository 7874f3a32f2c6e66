"""Unbiasedness: A - W is orthogonal to the span of the cone, and A vanishes as a form on M.

These equations leave A no room for a repair, so an estimator is projected on their solutions
instead, and its algorithm is least squares.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from conicvar._design.design import Design
from conicvar._design.movable import movable_direction
from conicvar._design.priors import Component
from conicvar._design.units import unit_witness
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import PRODUCT_ERROR, ROUNDING, TOLERANCE, range_basis, sandwich
from conicvar._numerics.solvers.constraints import Affine
from conicvar._programs.reduced.model import ReducedModel
from conicvar._programs.reduced.restrictions.base import Coordinates, PosedConstraint, Restriction
from conicvar._support.errors import InfeasibleError, SolverError, TooLargeError
from conicvar._support.inputs import Array, Sparse

#: An estimator is unbiased if it misses its equations by less than this share of A and W.
UNBIASED_TOLERANCE = TOLERANCE / 10
#: No estimator is unbiased if the best one misses them by more than this share of W.
UNSOLVABLE = 1e-8
#: The equations are factorised if they have at most this many entries.
ENTRY_LIMIT = 6.5e7


@dataclass(frozen=True)
class Unbiasedness(Restriction):
    keyword = "unbiased"
    title = "unbiasedness"
    is_linear = False  # It is affine.
    is_provable = leaves_no_slack = True

    @classmethod
    def read(cls, value: Any, design: Design, prior: Sequence[Component]) -> Self:
        return cls()

    def holds(self, problem: ReducedModel, a: Blocks) -> bool:
        biases = cone_span(problem) @ a.plus(problem.weights, -1).vector()
        worst = max(np.abs(biases).max(initial=0), problem.on_means(a).frobenius())
        return bool(worst <= UNBIASED_TOLERANCE * max(a.frobenius(), problem.weights.frobenius()))

    def refuse_if_impossible(self, design: Design, units: Units) -> None:
        if (v := movable_direction(design)) is None:
            return
        v, target = unit_witness(design, units, v)
        raise InfeasibleError(
            "no estimator is unbiased, by Theorem 1. A vector v can be either a mean or a shock "
            "with the covariance vv', and Y has the same second moments in both cases, but their "
            f"targets differ by {abs(target):.4g}. The error's `witness` is v; restrict the means, "
            "or leave out unbiased",
            v,
        )

    def affine_set(self, space: Coordinates) -> "UnbiasedSet":
        return UnbiasedSet(space)

    def equations(self, problem: ReducedModel, span: Sparse) -> Iterator[Array]:
        """The equations on the means, which do not involve W."""
        parts = zip(problem.symmetry.packing.slices, problem.mean_projector.blocks, strict=True)
        for part, means in parts:
            basis = range_basis(means)
            if basis.size:
                yield sandwich(span[:, part], basis).toarray().T

    def pose(self, space: Coordinates, z: Affine, unit: float) -> PosedConstraint:
        problem, span = space.problem, cone_span(space.problem)
        biases = z.then(space.pull(span)) + -(span @ problem.weights.vector()) / unit
        # Given (C2), a zero trace on M makes A vanish there.
        on_means = z.dot(space.gradient(problem.mean_projector))
        equations = [biases.expression() == 0, on_means == 0]
        return PosedConstraint(equations, lambda: problem.weights.times(0))


class UnbiasedSet:
    """The solutions of the equations. Raises `InfeasibleError` if there is none."""

    def __init__(self, space: Coordinates) -> None:
        self._space, self._span = space, cone_span(space.problem)
        weights = space.problem.weights
        size = weights.frobenius() or 1.0
        wanted = self._span @ weights.vector() / size
        solve = self._by_factors if self._is_small else self._by_iteration
        solution, is_least = solve(wanted)
        self.origin = size * self._admissible(solution)
        missed = wanted - self._span @ self.origin / size
        if np.linalg.norm(missed) > UNSOLVABLE and is_least:
            raise _infeasible(space.problem, self._span.T @ missed)
        if np.linalg.norm(missed) > UNBIASED_TOLERANCE:
            raise SolverError("undecided: the equations of unbiasedness are too ill-conditioned")

    def along(self, vector: Array) -> Array:
        vector, normals = self._admissible(vector), self._factors[2]
        return np.asarray(vector - (normals @ vector) @ normals)

    def nearest(self, a: Blocks) -> Blocks:
        return a.symmetry.unpack(self.origin + self.along(a.vector()))

    @property
    def _is_small(self) -> bool:
        return bool(self._span.shape[0] * self._span.shape[1] <= ENTRY_LIMIT)

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array, bool]:
        """The equations' singular value decomposition, and whether their rank is beyond doubt."""
        if not self._is_small:
            raise TooLargeError(
                f"unbiasedness makes {self._span.shape[0]:,} equations on "
                f"{self._span.shape[1]:,} unknowns, which is too many. Use a smaller design, or "
                "one with a symmetry"
            )
        seen = np.array([self._admissible(row) for row in self._span.toarray()])
        left, values, right = np.linalg.svd(seen, full_matrices=False)
        kept = values > ROUNDING
        return left[:, kept], values[kept], right[kept], not np.any(values[~kept] > PRODUCT_ERROR)

    def _by_factors(self, wanted: Array) -> tuple[Array, bool]:
        """The least-squares solution of least norm, and whether none can miss by less."""
        left, values, right, is_clear = self._factors
        return (left.T @ wanted / values) @ right, is_clear

    def _by_iteration(self, wanted: Array) -> tuple[Array, bool]:
        from scipy.sparse.linalg import LinearOperator, lsqr

        span, admissible = self._span, self._admissible
        system = LinearOperator(
            span.shape,
            lambda a: span @ admissible(a),
            lambda y: admissible(span.T @ y),
            dtype=float,
        )
        if np.linalg.norm(system.rmatvec(wanted)) <= PRODUCT_ERROR:  # Nothing off M can help.
            return np.zeros(span.shape[1]), True
        limits = {"atol": PRODUCT_ERROR, "btol": PRODUCT_ERROR, "conlim": 1 / TOLERANCE}
        solution, stopped = lsqr(system, wanted, iter_lim=20_000, **limits)[:2]
        return solution, stopped in (2, 5)  # LSQR's codes for a least-squares solution

    def _admissible(self, vector: Array) -> Array:
        """The nearest matrix that meets the linear side constraints and vanishes on M."""
        space = self._space
        matrix = space.project(space.problem.symmetry.unpack(vector))
        return matrix.plus(matrix.compress(space.mean_projector), -1).vector()


def _infeasible(problem: ReducedModel, difference: Array) -> InfeasibleError:
    change = problem.symmetry.unpack(difference)
    witness = problem.covariance_for_user(change)
    target = change.inner(problem.weights) / witness.frobenius()
    return InfeasibleError(
        f"no estimator is unbiased. Two covariances in the cone differ by a matrix D with "
        f"tr(WD) = {target:.4g}, so their targets differ. But tr(AD) = 0 for every A that "
        "vanishes on the means and meets any other constraints, so no such A can tell them apart. "
        "The error's `witness` is D; restrict the means or the cone, or leave out unbiased",
        witness.times(1 / witness.frobenius()),
    )


def cone_span(problem: ReducedModel) -> Sparse:
    """Rows of unit length, each a `Blocks.vector`, that span the cone."""
    nothing = sparse.csr_array((1, problem.symmetry.packing.length))
    rows = sparse.vstack([nothing, *(piece.span for piece in problem.pieces)], format="csr")
    lengths = np.sqrt(rows.power(2).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / np.where(lengths, lengths, 1)) @ rows)
