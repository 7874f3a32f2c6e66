"""Checks that a prior lies in M × S, and removes what rounding or a side constraint hides."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conicvar._design.cones import membership
from conicvar._design.design import Design
from conicvar._design.priors import Component
from conicvar._design.units import design_in_units, prior_in_units, units_of_prior
from conicvar._matrices.operators.base import Combination, Gram, Operator
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import TOLERANCE, positive_part
from conicvar._programs.reduced.model import Moments
from conicvar._programs.reduced.reduction import Reduced, reduce_problem
from conicvar._support.errors import ConicVarError

#: Projecting a matrix leaves errors of about this share of its norm.
PROJECTION_ERROR = 1e-14
#: A projected mean is what rounding left of zero if it is below this share of the mean.
HIDDEN_MEAN = 100 * PROJECTION_ERROR
#: Rounding in the means' covariance matters from this share of the noise.
VISIBLE_BESIDE_NOISE = 1e-11


def reduced_in_like_units(
    design: Design, prior: Sequence[Component], a: Operator, baseline: Operator | None = None
) -> Reduced:
    """For the risk of A, which is the one extra, under a prior that need not lie in M × S."""
    units = units_of_prior(design, prior)
    prior = prior_in_units(prior, units)
    problem = reduce_problem(
        design_in_units(design, units),
        prior,
        extras=[units.form(a)],
        baseline=baseline and units.form(baseline),
        units=units,
    )
    _require_psd(problem, prior)
    return problem


def _require_psd(problem: Reduced, components: Sequence[Component]) -> None:
    for moments, declared in zip(problem.prior, components, strict=True):
        for name in ("sigma", "mean_cov"):
            matrix = getattr(moments, name)
            tolerance = max(TOLERANCE, declared.precision)
            if (
                not getattr(declared, name)._is_psd()
                and matrix.lowest() < -tolerance * matrix.norm()
            ):
                raise ConicVarError(
                    f"the prior's {name} is not PSD: its least eigenvalue is {matrix.lowest():.3g}"
                )


def admissible(problem: Reduced, components: Sequence[Component]) -> Reduced:
    """Refuse a prior outside M × S. One that is outside only by its own precision is moved in."""
    _require_psd(problem, components)
    prior = []
    for k, (moments, declared) in enumerate(zip(problem.prior, components, strict=True)):
        if declared.precision:
            moments = _rounded_in(problem, moments, declared.precision)
        if fault := _fault(problem, moments, declared):
            name = "the prior" if len(components) == 1 else f"component {k} of the prior"
            raise ConicVarError(
                f"in {name}, {fault}. A prior must lie in M × S, or the program can be "
                "unbounded; change the prior or widen the design"
            )
        prior.append(moments)
    return replace(problem, prior=prior)


def projected(problem: Reduced) -> Reduced:
    """The same problem without the part of the means that AX = 0 hides, however large it is."""
    if (residuals := problem.restrictions.residuals) is None:
        return problem

    def of_component(c: Moments) -> Moments:
        noise = PROJECTION_ERROR * c.mean_cov.frobenius()
        mean_cov = c.mean_cov
        if not problem.any_mean or _is_diffuse(c):
            mean_cov = mean_cov.compress(problem.residual_projector)
            mean_cov = mean_cov.spectral_map(lambda values: values * (values > noise))
        mean = residuals.projector @ c.mean
        if np.linalg.norm(mean) <= HIDDEN_MEAN * np.linalg.norm(c.mean):
            mean = np.zeros(len(mean))
        square = problem.symmetry.read(Gram(mean[:, None])) if c.mean.any() else c.mean_square
        return replace(c, mean=mean, mean_cov=mean_cov, mean_square=square)

    return replace(problem, prior=[of_component(component) for component in problem.prior])


def _is_diffuse(c: Moments) -> bool:
    """Whether rounding in the means' covariance could be seen beside the noise."""
    return PROJECTION_ERROR * c.mean_cov.frobenius() > VISIBLE_BESIDE_NOISE * c.sigma.frobenius()


def _fault(problem: Reduced, moments: Moments, declared: Component) -> str | None:
    design = problem.design
    outside = moments.mean_cov.plus(problem.on_means(moments.mean_cov), -1)
    if not _in_cone(problem, moments.sigma, declared.sigma):
        return f"sigma is outside the cone {design.cone!r}"
    if moments.mean.any() and not design.means.contains(moments.mean):
        return f"mean is outside the mean space {design.means!r}"
    if outside.frobenius() > TOLERANCE * moments.mean_cov.frobenius():
        return f"mean_cov reaches outside the mean space {design.means!r}"
    return None


def _in_cone(problem: Reduced, sigma: Blocks, declared: Operator) -> bool:
    """Splitting Σ among several pieces needs a solver, unless it was declared in such parts."""
    if len(problem.pieces) > 1 and isinstance(declared, Combination):
        parts = (problem.symmetry.reduce(c * term) for c, term in declared.terms)
        if all(x is not None and any(p.contains(x) for p in problem.pieces) for x in parts):
            return True
    return membership.contains(problem.pieces, sigma)


def _rounded_in(problem: Reduced, c: Moments, precision: float) -> Moments:
    def nearest(given: Blocks, options: list[Blocks]) -> Blocks:
        near = (x for x in options if x.plus(given, -1).norm() <= precision * given.frobenius())
        return next(near, given)

    # Eigenvalues that are rounding alone become zeros, so that a singular matrix stays singular.
    floor = precision / 10 * c.sigma.norm()
    starts = [c.sigma.spectral_map(lambda values: values * (values > floor)), c.sigma]
    members = [
        piece.member(piece.make_feasible(piece.coordinates(start), piece.centre()))
        for start in starts
        for piece in problem.pieces
    ]
    mean = problem.design.means.projector @ c.mean
    if np.linalg.norm(mean - c.mean) > precision * np.linalg.norm(c.mean):
        mean = c.mean
    return replace(
        c,
        sigma=nearest(c.sigma, members),
        mean_cov=nearest(c.mean_cov, [problem.on_means(c.mean_cov).map(positive_part)]),
        mean=mean,
        mean_square=problem.symmetry.read(Gram(mean[:, None])),
    )
