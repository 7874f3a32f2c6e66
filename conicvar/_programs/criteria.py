"""The three criteria. Each can evaluate an A, state itself to cvxpy, and bound its own minimum."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from conicvar._inputs import Array, Sparse
from conicvar._linalg import Packing
from conicvar._programs.duality import DualPoint, into_cones, splits
from conicvar._programs.reduction import Moments, Reduced
from conicvar._programs.space import Space, range_basis
from conicvar._solvers.constraints import Affine, Semidefinite
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class Objective:
    """A criterion in cvxpy: its value is `unit * expression`."""

    expression: Any
    unit: float
    constraints: list[Any] = field(default_factory=list)
    #: After solving, the second moment for which the solution is also level-optimal.
    second_moment: Callable[[], Blocks | None] = lambda: None


@dataclass(frozen=True)
class Evidence:
    """What a solver's answer offers towards a lower bound; none of it is trusted yet."""

    z: Array
    point: DualPoint
    second_moment: Blocks | None = None
    anchors: Iterable[DualPoint] = ()


@dataclass(frozen=True)
class Bound:
    value: float
    sigma: Blocks | None = None


class Criterion(ABC):
    name: ClassVar[str]
    needs_prior: ClassVar[bool] = True
    is_linear: ClassVar[bool] = True

    def __init__(self, problem: Reduced) -> None:
        self.problem = problem

    @abstractmethod
    def value(self, a: Blocks) -> float: ...

    @abstractmethod
    def scale(self) -> float:
        """The size of a typical value, which does not vanish by cancellation."""

    @abstractmethod
    def floor(self) -> Bound:
        """A lower bound that needs no solver."""

    @abstractmethod
    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        """The criterion at A = unit · space.matrix(z)."""

    @abstractmethod
    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        """Verified lower bounds, the cheapest first."""

    def metric(self) -> Blocks:
        """The matrix that a whitened formulation turns into I."""
        return self.problem.psi


class MinimalCorrection(Criterion):
    """The largest μ'(A - W)μ over unit vectors of M; zero by convention when M = {0}."""

    name = "minimal_correction"
    needs_prior = False

    def value(self, a: Blocks) -> float:
        return -lowest_on_means(self.problem, self.problem.weights.plus(a, -1), default=0.0)

    def scale(self) -> float:
        return self.problem.weights.norm()

    def floor(self) -> Bound:
        return Bound(-lowest_on_means(self.problem, self.problem.weights, default=0.0))

    def metric(self) -> Blocks:
        return self.problem.symmetry.identity()

    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        problem, t = self.problem, Affine.variable(1)
        means = space.compression([range_basis(block) for block in problem.mean_projector.blocks])
        if not means.sizes.any():
            return Objective(t.dot(np.ones(1)), unit, [t.expression() == 0])
        ceiling = t.then(means.pack(problem.symmetry.identity())[:, None])
        ceiling += means.pack(problem.weights) / unit
        below = Semidefinite(ceiling + -z.then(means.rows), means.sizes)
        return Objective(
            t.dot(np.ones(1)), unit, below.constraints, lambda: means.lift(below.multiplier())
        )

    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        # For Z ⪰ 0 on M, the correction is at least (tr(AZ) - tr(WZ)) / tr Z: a level problem.
        problem, tilt = self.problem, evidence.second_moment
        if tilt is None or tilt.trace() <= 0:
            return
        tilt = tilt.plus(tilt.negative_part())
        for room in (1e-9, 1e-7, 1e-5, 1e-3):
            target = tilt.plus(problem.mean_projector, room * tilt.norm())
            for point in splits(space, target, evidence.point):
                value = problem.weights.inner(point.sigma.plus(target, -1)) / target.trace()
                yield Bound(value, point.sigma)


class Level(Criterion):
    """E[Y'AY] = tr(AΨ)."""

    name = "level"

    def value(self, a: Blocks) -> float:
        return a.inner(self.problem.psi)

    def scale(self) -> float:
        return self.problem.weights.spectral_map(np.abs).inner(_noise(self.problem))

    def floor(self) -> Bound:
        target = self.problem.weights.inner(self.problem.sigma)
        return (
            Bound(0.0)
            if target < 0 and self.problem.any_mean
            else Bound(target, self.problem.sigma)
        )

    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        gradient = space.gradient(self.problem.psi)
        size = typical(gradient, space)
        return Objective(z.dot(gradient / size), unit * size)

    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        for point in splits(space, self.problem.psi, evidence.point, evidence.anchors):
            yield Bound(self.problem.weights.inner(point.sigma), point.sigma)


class MeanSquaredError(Criterion):
    """E[(Y'AY - θ)²], a sum of squares that are affine in A."""

    name = "mse"
    is_linear = False

    def value(self, a: Blocks) -> float:
        return sum(
            c.probability * (bias(a, self.problem.weights, c) ** 2 + variance(a, c))
            for c in self.problem.prior
        )

    def scale(self) -> float:
        product = self.problem.weights.map(np.matmul, _noise(self.problem))
        return product.frobenius() ** 2

    def floor(self) -> Bound:
        return Bound(0.0)

    def metric(self) -> Blocks:
        return self.problem.average([c.spread for c in self.problem.prior])

    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        import cvxpy as cp

        rows, targets = self._squares(space)
        size = self.metric().trace() / space.symmetry.n or self.problem.psi.norm() or 1.0
        residual = z.then(rows / size) + -targets / (size * unit)
        return Objective(cp.sum_squares(residual.expression()), (size * unit) ** 2)

    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        # If 2F'u = Σ + Ω, then ‖Fz - h‖² ≥ 2u'(Fz - h) - u'u ≥ tr(WΣ) - 2u'h - u'u.
        from scipy.sparse.linalg import lsqr

        rows, targets = self._squares(space)
        point = into_cones(space, evidence.point, self.problem.psi)
        wanted = space.gradient(point.sigma.plus(point.omega)) / 2
        u = rows @ evidence.z - targets
        size = max(np.linalg.norm(wanted), np.linalg.norm(abs(rows).T @ np.abs(u)))
        if (gap := np.linalg.norm(wanted - rows.T @ u)) > 1e-14 * size:
            tolerances = {"atol": 1e-15, "btol": 1e-14 * size / gap, "conlim": 1e12}
            u += lsqr(rows.T / gap, (wanted - rows.T @ u) / gap, iter_lim=5000, **tolerances)[0]
        if np.linalg.norm(wanted - rows.T @ u) <= 1e-12 * size:
            value = self.problem.weights.inner(point.sigma) - u @ (2 * targets + u)
            yield Bound(float(value), point.sigma)

    def _squares(self, space: Space) -> tuple[Sparse, Array]:
        """F and h with MSE = ‖Fz - h‖²."""
        blocks, targets = [], []
        for c in self.problem.prior:
            rows = [sparse.csr_array(space.gradient(c.second)[None, :])]
            gaussian = c.spread if c.noise is None else c.mean_cov
            rows.append(np.sqrt(2) * space.quadratic(gaussian))
            if c.mean.any():
                rows.append(2 * space.quadratic(gaussian, c.mean_square))
            if c.noise is not None:
                loadings, shape = c.noise
                shifts = 2 * space.congruence([loadings], [c.mean[:, None]])
                rows.append(shape @ sparse.vstack([space.congruence([loadings]), shifts]))
                rows.append(2 * space.quadratic(c.mean_cov, c.sigma))
            blocks.append(np.sqrt(c.probability) * sparse.vstack(rows))
            targets.append(np.zeros(blocks[-1].shape[0]))
            targets[-1][0] = np.sqrt(c.probability) * self.problem.weights.inner(c.sigma)
        return sparse.vstack(blocks, format="csr"), np.concatenate(targets)


CRITERIA: dict[str, type[Criterion]] = {
    criterion.name: criterion for criterion in (MinimalCorrection, Level, MeanSquaredError)
}


def _noise(problem: Reduced) -> Blocks:
    """What sets the scale of a value. Large means do not, because an optimum may cancel them."""
    return problem.sigma if problem.sigma.frobenius() else problem.psi


def bias(a: Blocks, weights: Blocks, component: Moments) -> float:
    from_means = a.inner(component.mean_cov) + a.inner(component.mean_square)
    return a.plus(weights, -1).inner(component.sigma) + from_means


def variance(a: Blocks, component: Moments) -> float:
    """Var(Y'AY) when μ is drawn from the component."""

    def gaussian(covariance: Blocks) -> float:
        product = a.map(np.matmul, covariance)
        return 2 * product.inner(product) + 4 * product.inner(
            a.map(np.matmul, component.mean_square)
        )

    if component.noise is None:
        return gaussian(component.spread)
    loadings, shape = component.noise
    half = loadings.T @ a.blocks[0]
    terms = shape @ np.concatenate([Packing.pack_one(half @ loadings), 2 * half @ component.mean])
    return gaussian(component.spread) - gaussian(component.sigma) + float(terms @ terms)


def degrees_of_freedom(a: Blocks, psi: Blocks) -> float:
    """tr(AΨ)² / tr((AΨ)²): that of the χ² with the same mean and variance."""
    product = a.map(np.matmul, psi)
    square = product.inner(product)
    return product.trace() ** 2 / square if square > 0 else 0.0


def lowest_on_means(problem: Reduced, matrix: Blocks, default: float = np.inf) -> float:
    """The least μ'Xμ over unit vectors of M."""
    if problem.design.means.dimension == 0:
        return default
    return restricted_to_means(problem, matrix).lowest()


def restricted_to_means(problem: Reduced, matrix: Blocks) -> Blocks:
    """The compression of X to M, with an eigenvalue above all of its own on the complement."""
    if problem.any_mean:
        return matrix
    outside = problem.symmetry.identity().plus(problem.mean_projector, -1)
    return problem.on_means(matrix).plus(outside, 2 * matrix.norm())


def typical(vector: Array, space: Space) -> float:
    """The root mean square eigenvalue of packed blocks; one if they are zero."""
    return float(np.linalg.norm(vector) / np.sqrt(max(space.packing.sizes.sum(), 1))) or 1.0
