"""The mean squared error E[(Y'AY - θ)²], a sum of squares that are affine in A."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from conicvar._matrices.operators.base import Operator
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import (
    EPSILON,
    ROUNDING,
    SOLVE_ACCURACY,
    TOLERANCE,
    conjugate_gradients,
    null_space,
)
from conicvar._numerics.solvers.constraints import Affine
from conicvar._programs.certificates.bounds import Bound, Evidence
from conicvar._programs.certificates.duality import DualPoint, projected_on_cones
from conicvar._programs.certificates.faces import is_small, on_faces
from conicvar._programs.criteria import theorem_3
from conicvar._programs.criteria.base import (
    ClosedForm,
    Criterion,
    Objective,
    Split,
    least_scale,
    noise_of,
)
from conicvar._programs.reduced import alignment
from conicvar._programs.reduced.moments import bias, variance
from conicvar._programs.reduced.quadratic import Quadratic
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.restrictions.base import AffineSet
from conicvar._programs.reduced.restrictions.registry import Restrictions
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.squares import squares
from conicvar._programs.reduced.whitening import Whitening
from conicvar._support.inputs import Array

#: How far each solve with a mixture's Hessian reduces the residual left by the one before.
HESSIAN_REDUCTION = 0.01
#: With no curvature to go by, a slope counts as zero below this share of the gradient's terms.
FLAT_SLOPE = 10 * ROUNDING


class MeanSquaredError(Criterion):
    name = "mse"
    title = "MSE"
    whitens = is_unit_free = True

    def value(self, a: Blocks) -> float:
        return sum(
            c.probability * (bias(a, self.problem.weights, c) ** 2 + variance(a, c))
            for c in self.problem.prior
        )

    def scale(self) -> float:
        product = self.problem.absolute_weights.map(np.matmul, noise_of(self.problem))
        # Half the variance of Y'|W|Y, or its rounding error if that is larger.
        variance = max(product.inner(product), EPSILON * product.frobenius() ** 2)
        return max(variance, least_scale(self.problem) ** 2)

    def metric(self) -> Blocks:
        if self.problem.has_dominant_means:  # Then the bias dominates the MSE.
            return self.problem.psi
        return self.problem.covariance

    @cached_property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.problem, self.whitening)

    @property
    def is_spectral(self) -> bool:
        return self.quadratic.is_spectral

    def floor(self) -> Bound:
        return Bound(0.0)

    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        # Lagrangian duality. With G = Σ + Ω + the side constraints' multiplier, a feasible A has
        # tr(AG) ≥ tr(WΣ). So its MSE is at least tr(WΣ) plus the least MSE(A) - tr(AG) over all A.
        problem = self.problem
        by_products = space.span is None and all(
            component.noise is None for component in problem.prior
        )
        points = projected_on_cones(space, evidence.point, problem.psi)
        for point in chain(points, _beside_flat_directions(problem, evidence.point)):
            linear_term = evidence.less_multiplier(point.sigma.plus(point.omega), -1)
            least = self.quadratic.least(self.whitening.frame(linear_term)) if by_products else None
            if least is not None:
                yield evidence.bound(problem.weights, point, *least)
            if (
                evidence.z is not None
                and (least := _least(space, linear_term, evidence.z)) is not None
            ):
                yield evidence.bound(problem.weights, point, *least)

    def bound_without_slack(self, admissible: AffineSet, a: Blocks) -> Bound:
        """A strongly convex function cannot fall further than its slope and curvature allow."""
        problem, symmetry, curvature = self.problem, self.problem.symmetry, 0.0
        if all(component.noise is None for component in problem.prior):
            plain = Quadratic(problem, Whitening(symmetry.identity(), problem.residual_projector))
            rising = symmetry.unflatten(plain.hessian(a.flat()))
            falling = plain.linear
            terms = (rising.vector(), falling.vector())
            curvature = plain.curvature
        else:
            rows, targets = squares(Space(replace(problem, restrictions=Restrictions())))
            terms = 2 * rows.T @ (rows @ a.vector()), 2 * rows.T @ targets
        slope = float(np.linalg.norm(admissible.along(terms[0] - terms[1])))
        if curvature > ROUNDING**2 * problem.psi.norm() ** 2:
            return Bound.at(self.value(a) - slope**2 / (2 * curvature))
        is_flat = slope <= FLAT_SLOPE * np.linalg.norm(terms[0])
        return Bound.at(self.value(a)) if is_flat else Bound(-np.inf)

    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        import cvxpy as cp

        (rows, targets), n = squares(space), space.symmetry.n
        size = (
            (space.metric or self.problem.covariance).trace() / n or self.problem.psi.norm() or 1.0
        )
        if space.mixer is not None:
            size = space.typical(np.linalg.norm(rows @ space.mixer, axis=0)) / np.sqrt(n)
        residual = z.then(rows / size) + -targets / (size * unit)
        return Objective(cp.sum_squares(residual.expression()), (size * unit) ** 2)

    def split(self) -> Split:
        if self.is_spectral:
            return Split(target=self.problem.weights.inner(self.problem.sigma), is_spectral=True)
        return Split(prox=_QuadraticProx(self.quadratic))

    def may_have_closed_form(self) -> bool:
        return theorem_3.may_be_aligned(self.problem)

    def closed_form(self) -> ClosedForm | str:
        return theorem_3.first_optimum(self.problem, self._part_iii)

    def _part_iii(self) -> ClosedForm | str:
        problem, spectral = self.problem, self.problem.spectral
        if reason := theorem_3.obstruction(problem):
            return reason
        if any(component.noise is not None for component in problem.prior):
            return "Theorem 3(iii) needs noise with Gaussian third and fourth cumulants"
        sigmas: list[Operator] = [component.sigma for component in problem.prior]
        if spectral and spectral.contained and alignment.diagonalizes(spectral.basis, sigmas):
            return ClosedForm(
                None,
                "ET is optimal in the spectral class by Theorem 3(iii): containment holds and the "
                "prior's Σ is aligned",
            )
        if any(component.mean.any() for component in problem.prior) and spectral is None:
            return theorem_3.unaligned(
                problem, "with a nonzero mean, Theorem 3(iii) covers the spectral class only"
            )
        covariances = [*sigmas, *(component.mean_cov for component in problem.prior)]
        if spectral is None and alignment.contained_basis(problem.design, covariances):
            return ClosedForm(
                None,
                "ET is optimal by Theorem 3(iii), which extends to every A here: containment "
                "holds, and the prior's Σ and its centred Gaussian μ are aligned",
            )
        return theorem_3.unaligned(
            problem, "the prior's covariances are not diagonal in such a basis"
        )


class _QuadraticProx:
    """Any MSE under Gaussian noise. Its proximal map is a linear solve, started from the last."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic, self._linear = quadratic, quadratic.linear.flat()
        self._z, self._image = np.zeros(len(self._linear)), np.zeros(len(self._linear))

    def __call__(self, point: Array, step: float) -> Array:
        right = point / step + self._linear
        change, left = conjugate_gradients(
            lambda z: self._quadratic.hessian(z) + z / step,
            right - self._image - self._z / step,
            HESSIAN_REDUCTION,
        )
        self._z = self._z + change
        self._image = right - left - self._z / step
        return self._z


def _beside_flat_directions(problem: Reduced, point: DualPoint) -> Iterator[DualPoint]:
    """Under a singular prior some A do not change the MSE, and Σ + Ω must not see them."""
    singular = all(c.covariance.lowest() <= TOLERANCE * c.covariance.norm() for c in problem.prior)
    if singular and is_small(space := Space(problem)):
        rows = squares(space)[0].toarray()
        flat = null_space(rows, scale=float(np.linalg.norm(rows)) / 1000)
        yield from on_faces(space, point.omega.times(0), point, flat.T)


def _least(space: Space, linear_term: Blocks, z: Array) -> tuple[float, ...] | None:
    """The Lagrangian's minimum from the MSE's rows, under any side constraint or noise."""
    # If 2F'u = linear_term, then ‖Fz - h‖² ≥ 2u'(Fz - h) - u'u = tr(A · linear_term) - 2u'h - u'u.
    from scipy.sparse.linalg import lsqr

    rows, targets = squares(space)
    wanted, u = space.gradient(linear_term) / 2, rows @ z - targets
    size = max(np.linalg.norm(wanted), np.linalg.norm(abs(rows).T @ np.abs(u)))
    gap = np.linalg.norm(wanted - rows.T @ u)
    if gap > SOLVE_ACCURACY * size:
        tolerances = {
            "atol": 4 * EPSILON,
            "btol": SOLVE_ACCURACY * size / gap,
            "conlim": 1 / ROUNDING,
        }
        u += lsqr(rows.T / gap, (wanted - rows.T @ u) / gap, iter_lim=5000, **tolerances)[0]
    if np.linalg.norm(wanted - rows.T @ u) > ROUNDING * size:
        return None
    return float(-2 * u @ targets), float(-u @ u)
