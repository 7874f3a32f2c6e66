"""Recognises such a problem, and offers its splitting to the search."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from conicvar._design.cones.base import symmetry_hints
from conicvar._design.cones.patterns import clusters_of
from conicvar._design.cones.sections import clique_margin
from conicvar._design.design import Design
from conicvar._design.means import vectors_of
from conicvar._design.priors import Component
from conicvar._matrices.operators.base import Explicit, Gram, Operator
from conicvar._matrices.operators.residuals import block_diagonal, stacks_of
from conicvar._matrices.symmetry.layouts import candidates
from conicvar._matrices.truncation.truncation import truncate
from conicvar._numerics.linalg import DENSE_LIMIT, ROUNDING, TOLERANCE, positive_part
from conicvar._numerics.solvers.costs import splitting_gigabytes, splitting_step_seconds
from conicvar._numerics.solvers.douglas_rachford import Step
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.iteration import Iteration
from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.certificates.bounds import Bound
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.solve.clustered.program import ClusterProgram
from conicvar._programs.solve.clustered.verifier import ClusterVerifier
from conicvar._programs.solve.route import Attempt, Baseline, Description, Reported
from conicvar._programs.solve.task import Task
from conicvar._support.errors import SolverError
from conicvar._support.inputs import Array

#: Up to this many rows the general route is as quick and gives more digits, unless some leverage
#: is within `OUTLIER` of one.
GENERAL_UP_TO, OUTLIER = 60, 1e-3


class ClusteredRoute(Reported):
    criterion_name, criterion_title = MeanSquaredError.name, MeanSquaredError.title

    def __init__(self, program: ClusterProgram, task: Task) -> None:
        self._program, self._task = program, task
        self._verifier = ClusterVerifier(program, self)

    @staticmethod
    def of(task: Task, budget: Budget) -> "ClusteredRoute | None":
        """None if the problem is not of this kind, or if the general route serves it better."""
        design, residuals = task.design, task.restrictions.residuals
        clusters = clusters_of(design.cone)
        if task.kind is not MeanSquaredError or budget.solver not in (None, "splitting"):
            return None
        if residuals is None or len(task.restrictions) > 1 or clusters is None:
            return None
        (prior, *others), n = task.components, design.size
        if (
            others
            or prior.noise is not None
            or prior.precision
            or vectors_of(design.means).is_complement
        ):
            return None
        fits = splitting_gigabytes(clusters.sizes) <= budget.memory_limit
        if not fits or (n > DENSE_LIMIT and not isinstance(design.weights, Gram)):
            return None
        projected_means = np.linalg.norm(residuals.projector._apply(vectors_of(design.means).basis))
        if not 0 < residuals.dimension < n or projected_means > TOLERANCE:
            return None
        operators = [residuals.projector, design.weights, prior.sigma]
        symmetries = (
            s for s in candidates(operators, symmetry_hints(design.cone)) if not s.is_trivial
        )
        if any(all(map(s.reduce, operators)) for s in symmetries):
            return None
        groups = clusters.by_size()
        if not _is_admissible(design, prior, groups, sigma := stacks_of(prior.sigma, groups)):
            return None
        program = ClusterProgram(residuals, clusters, sigma, design.weights)
        is_easy = n <= GENERAL_UP_TO and program.least_eigenvalue > OUTLIER
        return None if is_easy or program.misses_weights else ClusteredRoute(program, task)

    @property
    def scale(self) -> float:
        return float(self._program.whitened_weights @ self._program.whitened_weights)

    @cached_property
    def et(self) -> Baseline:
        program, weights, (prior,) = self._program, self._task.design.weights, self._task.components
        covariance = Explicit(block_diagonal(program.groups, program.sigma)) + prior.mean_cov
        units = self._task.units
        et = weights if weights._is_psd() else units.form(truncate(units.covariance(weights)))
        # Either matrix has the nonzero eigenvalues of ET times the covariance of Y.
        product = (
            covariance.estimate(et.factor)
            if isinstance(et, Gram)
            else covariance._apply(et._dense())
        )
        shift = et @ prior.mean
        level = np.trace(product) + prior.mean @ shift
        square = np.einsum("ij,ji", product, product)
        mse = (level - program.target) ** 2 + 2 * square + 4 * covariance.estimate(shift)
        square += 2 * covariance.estimate(shift) + (prior.mean @ shift) ** 2
        size = np.linalg.norm(et @ np.random.default_rng(0).standard_normal(et.size))
        residuals = self._task.restrictions.residuals
        assert residuals is not None
        annihilates = bool(np.linalg.norm(et @ vectors_of(residuals).basis) <= ROUNDING * size)
        return Baseline(float(mse), annihilates, float(level**2 / square) if square > 0 else 0.0)

    def floor(self) -> Bound:
        return Bound(0.0)

    def known(self) -> Iterator[Answer]:
        yield self._verifier.known(self._program.jackknife(), "the jackknife")

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        sizes = self._program.leverage.clusters.sizes
        run = Iteration(
            self._program.steps,
            self._submit,
            splitting_step_seconds(sizes),
            target=lambda budget: budget.target,
            is_linear=False,
        )
        return [Attempt("splitting", 0.0, run)]

    def describe(self, point: Array) -> Description:
        program, weights = self._program, self._task.design.weights
        matrix = program.estimator(point)
        level, variance = program.moments(point)
        # The operator that the user gets is checked afresh, in the original coordinates.
        size = max(np.abs(b).max() * b.shape[1] for b in stacks_of(matrix, program.groups))
        margin = clique_margin(matrix - weights, program.groups).lower
        if margin < -max(ROUNDING, program.error) * size:
            raise SolverError(f"rounding leaves the answer short of (C1) by {-margin:.1e}")
        reduction = f"{program.leverage.clusters.count} independent groups, in the dual"
        freedom = 2 * level**2 / variance if variance else 0.0
        ratio = level / program.target if program.target > 0 else None
        matrix = self._task.units.inverse.form(matrix)
        return Description(matrix, freedom, "reduced_sdp", reduction, expectation_ratio=ratio)

    def dual_pair(self, sigma: Operator) -> tuple[Operator, None]:
        return self._task.units.inverse.covariance(sigma), None

    def _submit(self, search: SearchState, step: Step) -> None:
        response = self._program.response(step.z, self._program.target)
        self._verifier.submit(search, response, "splitting")
        self._verifier.submit_dual(search, step.x)


def _is_admissible(
    design: Design, prior: Component, groups: list[Array], sigma: list[Array]
) -> bool:
    """Whether Σ is block diagonal and definite, and the means lie in M."""
    probe = np.random.default_rng(0).standard_normal(design.size)
    basis = vectors_of(design.means).basis
    inner = basis.T @ prior.mean_cov._apply(basis) if basis.size else np.zeros((0, 0))

    def agree(a: Array, b: Array) -> bool:
        return bool(np.linalg.norm(a - b) <= ROUNDING * np.linalg.norm(a))

    values = [np.linalg.eigvalsh(stack) for stack in sigma]
    return (
        all(np.all(v[:, 0] > TOLERANCE * v[:, -1]) for v in values)
        and agree(prior.sigma @ probe, block_diagonal(groups, sigma) @ probe)
        and agree(prior.mean_cov @ probe, basis @ (positive_part(inner) @ (basis.T @ probe)))
        and design.means.contains(prior.mean)
    )
