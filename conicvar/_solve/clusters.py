"""The route for a regression with independent clusters, at sizes that no dense matrix reaches."""

from typing import Any

import numpy as np

from conicvar._algorithms.splitting.clusters import cluster_steps
from conicvar._model.cones.patterns import Block
from conicvar._model.cones.sections import clique_margin
from conicvar._model.design import Design
from conicvar._model.means import Span
from conicvar._model.priors import Component, components_of
from conicvar._operators.base import Explicit, Gram, Operator
from conicvar._operators.residuals import block_diagonal
from conicvar._reduced.clusters import ClusterProblem, stacks_of
from conicvar._solve.budget import Budget
from conicvar._solve.reporting import bracket, gap_notes
from conicvar._solve.schedule import Schedule
from conicvar._solve.search import GAP_TARGET, INTERRUPTED
from conicvar._solve.solution import Solution, relative_gap
from conicvar._solvers.costs import splitting_gigabytes
from conicvar._support import progress
from conicvar._support.inputs import Array, as_columns
from conicvar._support.linalg import DENSE_LIMIT, ROUNDING, TOLERANCE, positive_part
from conicvar._symmetry.layouts import candidates

#: Up to this many rows the general route is as quick, and it can say more when things go wrong.
GENERAL_UP_TO = 60


def by_clusters(
    design: Design,
    criterion: str,
    prior: Any,
    budget: Budget,
    spectral: bool,
    annihilate: Any,
    support: Any,
) -> Solution | None:
    """The optimum, or None if the problem is not of this kind, or needs the general route."""
    if criterion != "mse" or spectral or support is not None:
        return None
    components = components_of(prior, design.means)
    if (
        len(components) != 1
        or (problem := _posed(design, components[0], annihilate, budget)) is None
    ):
        return None
    scale = float(problem.whitened_weights @ problem.whitened_weights)
    d, s, repair, notes = _search(problem, scale, budget)
    matrix, (level, variance) = problem.estimator(d), problem.moments(d)
    size = max(np.abs(stack).max() * stack.shape[1] for stack in problem.weights)
    if clique_margin(matrix - design.weights, problem.groups).lower < -ROUNDING * size:
        return None
    bound, gap = bracket(problem.mse(d), problem.bound(s), scale)
    et_value, et_feasible = _truncation(design.weights, problem, components[0])
    return Solution(
        matrix=matrix,
        criterion="mse",
        value=problem.mse(d),
        lower_bound=bound,
        gap=gap,
        et_value=et_value,
        et_feasible=et_feasible,
        route="reduced_sdp",
        reason="Theorem 3 needs unrestricted means",
        degrees_of_freedom=2 * level**2 / variance if variance > 0 else 0.0,
        repair=repair / min(np.linalg.eigvalsh(stack).min() for stack in problem.sigma),
        solver="splitting",
        reduction=f"{sum(map(len, problem.groups))} independent groups, in the dual",
        dual_sigma=problem.covariance(s),
        notes=(*notes, *gap_notes(gap, budget)),
    )


def _posed(
    design: Design, prior: Component, annihilate: Any, budget: Budget
) -> ClusterProblem | None:
    cone, means, n = design.cone, design.means, design.size
    plain = prior.noise is None and not prior.precision and budget.solver in (None, "splitting")
    small_means = not means._complement and n > GENERAL_UP_TO
    if not (isinstance(cone, Block) and annihilate is not None and small_means and plain):
        return None
    as_columns(annihilate, "annihilate", n)
    regressors, groups = Span(annihilate), cone._ids.by_size()
    fits = splitting_gigabytes(cone._ids.sizes) <= budget.memory_limit
    if not fits or (n > DENSE_LIMIT and not isinstance(design.weights, Gram)):
        return None
    if not 0 < regressors.dimension < n or (
        means.dimension and not regressors.contains(means._basis)
    ):
        return None
    operators = [regressors.projector, design.weights, prior.sigma]
    symmetries = (s for s in candidates(operators, cone._hints()) if not s.is_trivial)
    if any(all(map(s.reduce, operators)) for s in symmetries):
        return None  # The reduction is quicker still.
    problem = ClusterProblem(
        groups, regressors._basis, stacks_of(prior.sigma, groups), stacks_of(design.weights, groups)
    )
    if not _is_admissible(design, problem, prior):
        return None
    weights = np.abs(problem.whitened_weights).max()
    return problem if np.abs(problem.fitted_weights()).max() < ROUNDING * weights else None


def _is_admissible(design: Design, problem: ClusterProblem, prior: Component) -> bool:
    """Whether Σ is block diagonal and definite, and the means lie in M."""
    probe, basis = np.random.default_rng(0).standard_normal(design.size), design.means._basis
    inner = basis.T @ prior.mean_cov._apply(basis) if basis.size else np.zeros((0, 0))

    def agree(a: Array, b: Array) -> bool:
        return bool(np.linalg.norm(a - b) <= ROUNDING * np.linalg.norm(a))

    values = [np.linalg.eigvalsh(stack) for stack in problem.sigma]
    return (
        all(np.all(v[:, 0] > TOLERANCE * v[:, -1]) for v in values)
        and agree(prior.sigma @ probe, block_diagonal(problem.groups, problem.sigma) @ probe)
        and agree(prior.mean_cov @ probe, basis @ (positive_part(inner) @ (basis.T @ probe)))
        and design.means.contains(prior.mean)
    )


def _search(
    problem: ClusterProblem, scale: float, budget: Budget
) -> tuple[Array, Array, float, list[str]]:
    """The best D, the best S, the size of D's repair, and any notes."""
    s, notes = 0 * problem.identity, []
    d, repair = problem.repaired(problem.whitened_weights)
    schedule = Schedule(budget.tolerance or GAP_TARGET, is_linear=False)
    try:
        for number, step in enumerate(cluster_steps(problem), 1):
            if budget.remaining != 0 and not schedule.is_due(number, step.residual):
                continue
            found = problem.repaired(problem.response(step.z, problem.target))
            d, repair = min((d, repair), found, key=lambda pair: problem.mse(pair[0]))
            s = max(s, step.x, key=problem.bound)
            gap = relative_gap(problem.mse(d), problem.bound(s), scale)
            progress.report(f"step {number}, gap {gap:.1e}")
            schedule.record(number, step.residual, gap)
            if gap <= schedule.target or schedule.has_stalled():
                break
            if budget.remaining == 0:
                notes.append(f"the time limit of {budget.time_limit:g} s was reached.")
                break
    except KeyboardInterrupt:
        if not progress.absorb_interrupt():
            raise
        notes.append(INTERRUPTED)
    return d, s, repair, notes


def _truncation(weights: Operator, problem: ClusterProblem, prior: Component) -> tuple[float, bool]:
    """ET's MSE, and whether it annihilates X."""
    spread = Explicit(block_diagonal(problem.groups, problem.sigma)) + prior.mean_cov
    et = weights if weights._is_psd() else Explicit(positive_part(weights._dense()))
    # Either matrix has the nonzero eigenvalues of ET times the covariance of Y.
    product = spread.estimate(et.factor) if isinstance(et, Gram) else spread._apply(et._dense())
    shift = et @ prior.mean
    bias = np.trace(product) + prior.mean @ shift - problem.target
    variance = 2 * np.einsum("ij,ji", product, product) + 4 * spread.estimate(shift)
    size = np.linalg.norm(et @ np.random.default_rng(0).standard_normal(et.size))
    return float(bias**2 + variance), bool(np.linalg.norm(et @ problem.x) <= ROUNDING * size)
