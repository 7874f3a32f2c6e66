"""Equilibration: the units in which a problem is worked on.

Every tolerance in the package is relative to a matrix's norm, and so would hide whatever happens on
rows in small units. So a problem is first put in units in which its rows are alike, and the answer
is mapped back. Rows that are alike already keep the user's own units.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from conicvar._model.cones.base import cone_in_units, variances_of
from conicvar._model.design import Design
from conicvar._model.means import means_in_units, row_variances
from conicvar._model.noise import noise_in_units
from conicvar._model.priors import Component
from conicvar._operators.base import Operator
from conicvar._operators.units import (
    Units,
    could_be_rounding,
    diagonal_of,
    reciprocals,
    row_sizes,
    typical_variances,
)
from conicvar._support.graded import is_graded
from conicvar._support.inputs import Array
from conicvar._support.linalg import PRODUCT_ERROR, TOLERANCE, over_largest


def units_of_cone(design: Design) -> Units:
    """Those of the cone's own members. A zero pattern has members in all units, and so has none."""
    return Units.evening_out(variances_of(design.cone))


def units_of_prior(design: Design, prior: Sequence[Component]) -> Units:
    """Those in which the prior's noise is alike in all rows."""
    if not prior:
        return units_of_cone(design)
    noise = np.sum([over_largest(row_sizes(c.sigma)) for c in prior], axis=0)
    if noise.all() and not is_graded(noise):
        return Units()
    # A row that is tiny in the prior and ordinary in W has no noise, and is not in other units.
    weights = row_sizes(design.weights)
    is_silent = (over_largest(noise) <= PRODUCT_ERROR) & (
        over_largest(noise * weights) <= PRODUCT_ERROR
    )
    noise[is_silent & (over_largest(weights) > TOLERANCE)] = 0
    others = variances_of(design.cone), row_variances(design.means), reciprocals(weights)
    return Units.evening_out(noise, *others)


def units_of_forms(design: Design, *forms: Operator, residuals: Operator | None = None) -> Units:
    """Those in which the rows of these quadratic forms are alike.

    `residuals` projects on what an estimator may see, if that is not everything.
    """
    sizes, of_means = row_sizes(*forms), row_variances(design.means)
    if residuals is not None:  # A row with a dummy of its own has no residual.
        sizes[could_be_rounding(sizes) & (diagonal_of(residuals) <= PRODUCT_ERROR)] = 0
    if of_means is not None:  # A row in other units would be large in X as well as small here.
        sizes[could_be_rounding(sizes) & could_be_rounding(sizes * of_means)] = 0
    return Units.evening_out(reciprocals(sizes), variances_of(design.cone), of_means)


def telling_sizes(*forms: Operator) -> Array:
    """The rows' sizes, with each form counting alike, and zero where all may be rounded zeros."""
    sizes = typical_variances(forms)
    return np.asarray(sizes * ~could_be_rounding(sizes))


def design_in_units(design: Design, units: Units) -> Design:
    if not units:
        return design
    means, cone = means_in_units(design.means, units), cone_in_units(design.cone, units)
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

    return [rescaled(component) if units else component for component in prior]


def unit_witness(design: Design, units: Units, v: Array) -> tuple[Array, float]:
    """A shock v of a design in these units, at unit length in the user's; and its target v'Wv."""
    length = float(np.linalg.norm(units.loadings(v)))
    return units.loadings(v) / length, design.weights.estimate(v / length)
