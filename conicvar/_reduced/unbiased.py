"""The unbiased estimators that meet the linear side constraints, as an affine set."""

import numpy as np

from conicvar._reduced.reduction import Reduced
from conicvar._reduced.restrictions.unbiased import UNBIASED_TOLERANCE, cone_span
from conicvar._reduced.space import Space
from conicvar._support.errors import InfeasibleError, SolverError, TooLargeError
from conicvar._support.inputs import Array
from conicvar._support.linalg import PRODUCT_ERROR, ROUNDING
from conicvar._symmetry.symmetry import Blocks

#: The most entries that the equations may have.
ENTRY_LIMIT = 6.5e7
#: No estimator is unbiased if the best one misses its equations by more than this share of W.
UNSOLVABLE = 1e-8


class UnbiasedSet:
    """Matrices are `Blocks.vector`s. Raises `InfeasibleError` if the set is empty."""

    def __init__(self, problem: Reduced) -> None:
        self._space, span = Space(problem), cone_span(problem)
        if span.shape[0] * span.shape[1] > ENTRY_LIMIT:
            raise TooLargeError(
                f"unbiasedness makes {span.shape[0]:,} equations on {span.shape[1]:,} unknowns, "
                "which is too many. Use a smaller design, or one with a symmetry"
            )
        seen = np.array([self._admissible(row) for row in span.toarray()])
        left, values, right = np.linalg.svd(seen, full_matrices=False)
        kept = values > ROUNDING
        wanted, self._normals = span @ problem.weights.vector(), right[kept]
        loads = left[:, kept].T @ wanted
        #: The member of least norm.
        self.origin = (loads / values[kept]) @ self._normals
        missed = wanted - left[:, kept] @ loads
        share = np.linalg.norm(missed) / (problem.weights.frobenius() or 1.0)
        if share > UNSOLVABLE and not np.any(values[~kept] > PRODUCT_ERROR):
            raise _infeasible(problem, span.T @ missed)
        if share > UNBIASED_TOLERANCE:
            raise SolverError("undecided: the equations of unbiasedness are too ill-conditioned")

    def along(self, vector: Array) -> Array:
        """The part of a change that stays within the set."""
        vector = self._admissible(vector)
        return np.asarray(vector - (self._normals @ vector) @ self._normals)

    def nearest(self, a: Blocks) -> Blocks:
        return a.symmetry.unpack(self.origin + self.along(a.vector()))

    def _admissible(self, vector: Array) -> Array:
        """The nearest matrix that meets the linear side constraints and vanishes on M."""
        space = self._space
        matrix = space.project(space.symmetry.unpack(vector))
        return matrix.plus(matrix.compress(space.mean_projector), -1).vector()


def _infeasible(problem: Reduced, difference: Array) -> InfeasibleError:
    witness = problem.symmetry.unpack(difference / np.linalg.norm(difference))
    others = " and meets the other constraints" if len(problem.restrictions) > 1 else ""
    return InfeasibleError(
        f"no estimator is unbiased. Two covariances in the cone differ by a matrix D with "
        f"tr(WD) = {witness.inner(problem.weights):.4g}, so their targets differ. But tr(AD) = 0 "
        f"for every A that vanishes on the means{others}, so no such A can tell them apart. The "
        "error's `witness` is D; restrict the means or the cone, or leave out unbiased",
        witness,
    )
