"""Equilibration: the units in which a problem is worked on.

Every tolerance in the package is relative to a matrix's norm, and so would hide whatever happens on
rows in small units. So a problem is first put in units in which its rows are alike, and the answer
is mapped back. Rows that are alike already keep the user's own units.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conicvar._design.cones.base import cone_in_units, variances_of
from conicvar._design.design import Design
from conicvar._design.means import means_in_units, row_variances
from conicvar._design.noise import noise_in_units
from conicvar._design.priors import Component
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import (
    Units,
    could_be_rounding,
    diagonal_of,
    reciprocals,
    row_sizes,
    typical_variances,
)
from conicvar._numerics.graded import is_graded
from conicvar._numerics.linalg import PRODUCT_ERROR, TOLERANCE, over_largest
from conicvar._support.inputs import Array


def units_of_cone(design: Design) -> Units:
    """The units in which the cone's own members have rows of like variance.

    A zero pattern has members in all units, and so leaves the user's.
    """
    return Units.evening_out(variances_of(design.cone))


def units_of_prior(design: Design, prior: Sequence[Component]) -> Units:
    """The units in which the prior's noise is alike in all rows.

    A row with no noise takes its unit from the cone, or else from the means, or else from W.
    """
    if not prior:
        return units_of_cone(design)
    noise = np.sum([over_largest(row_sizes(c.sigma)) for c in prior], axis=0)
    if noise.all() and not is_graded(noise):
        return Units()

    # A row in small units would be large in W. One that is ordinary in W just has no noise.
    weights = row_sizes(design.weights)
    is_tiny_in_prior = over_largest(noise) <= PRODUCT_ERROR
    adds_nothing_to_target = over_largest(noise * weights) <= PRODUCT_ERROR
    counts_in_weights = over_largest(weights) > TOLERANCE
    noise[is_tiny_in_prior & adds_nothing_to_target & counts_in_weights] = 0

    by_cone = variances_of(design.cone)
    by_means = row_variances(design.means)
    return Units.evening_out(noise, by_cone, by_means, reciprocals(weights))


def units_of_forms(design: Design, *forms: Operator, residuals: Operator | None = None) -> Units:
    """The units in which the rows of these quadratic forms are alike.

    A row that is tiny in the forms may be in other units, or may be a rounded zero. The zeros are
    found first, and take their units from the cone or the means. `residuals` projects on what an
    estimator may see, if that is not everything.
    """
    sizes = row_sizes(*forms)
    if residuals is not None:
        has_no_residual = diagonal_of(residuals) <= PRODUCT_ERROR  # as with a dummy of its own
        sizes[could_be_rounding(sizes) & has_no_residual] = 0
    by_means = row_variances(design.means)
    if by_means is not None:
        # A row in other units would be as large in X as it is small in the forms.
        is_tiny_in_any_units = could_be_rounding(sizes * by_means)
        sizes[could_be_rounding(sizes) & is_tiny_in_any_units] = 0
    return Units.evening_out(reciprocals(sizes), variances_of(design.cone), by_means)


def telling_sizes(*forms: Operator) -> Array:
    """The rows' sizes, with each form counting alike, and zero where all may be rounded zeros."""
    sizes = typical_variances(forms)
    return np.asarray(sizes * ~could_be_rounding(sizes))


def design_in_units(design: Design, units: Units) -> Design:
    if not units:
        return design
    means = means_in_units(design.means, units)
    cone = cone_in_units(design.cone, units)
    return Design(means, cone, units.form(design.weights))


def prior_in_units(prior: Sequence[Component], units: Units) -> list[Component]:
    def rescaled(c: Component) -> Component:
        return replace(
            c,
            mean=units.outcomes(c.mean),
            sigma=units.covariance(c.sigma),
            mean_cov=units.covariance(c.mean_cov),
            noise=c.noise and noise_in_units(c.noise, c.sigma, units),
            mean_variance=None,
        )

    return list(map(rescaled, prior)) if units else list(prior)


def unit_witness(design: Design, units: Units, v: Array) -> tuple[Array, float]:
    """A shock v in the user's units, scaled to length one, and its target v'Wv.

    `design` and `v` are in the equilibrated `units`.
    """
    for_user = units.loadings(v)
    length = float(np.linalg.norm(for_user))
    return for_user / length, design.weights.estimate(v / length)
