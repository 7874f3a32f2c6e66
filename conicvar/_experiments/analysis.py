"""From the assignment and any covariates to the effects, with their covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from conicvar._experiments.adjustment.across_blocks import across_blocks
from conicvar._experiments.adjustment.covariates import Covariates
from conicvar._experiments.adjustment.lin import lin_regression
from conicvar._experiments.adjustment.screen import screened
from conicvar._experiments.adjustment.within_blocks import fits_in_memory, within_blocks
from conicvar._experiments.assignment import Assignment
from conicvar._experiments.blocks import BlockEstimates, block_estimates
from conicvar._experiments.estimator import BlockEstimator
from conicvar._support.errors import warned
from conicvar._support.inputs import Array, preview

#: Covariates draw a warning if they multiply a standard error by more than this.
HARM = 1.25
ADJUSTMENTS = ACROSS_BLOCKS, WITHIN_BLOCKS = "across_blocks", "within_blocks"


@dataclass(frozen=True)
class Analysis:
    method: str
    #: For each arm but the control.
    effects: Array
    covariance: Array
    #: The degrees of freedom of the covariance of some combinations, one in each row.
    df: Callable[[Array], float]
    #: For the outcomes as they were used, so adjusted if there are blocks and covariates.
    blocks: BlockEstimates
    notes: tuple[str, ...] = ()
    #: Whether slopes that adjust a block were fitted on some of its own outcomes.
    has_small_bias: bool = False


def adjusted(
    assigned: Assignment, estimator: BlockEstimator, covariates: Covariates, adjustment: str | None
) -> Analysis:
    """By default the slopes are Lin's if there are no blocks, and else are fitted within blocks."""
    notes = screened(assigned, covariates)
    plain = analyse(assigned, estimator, assigned.y)
    has_blocks = assigned.blocks.count > 1
    if adjustment is None:
        is_within = has_blocks and fits_in_memory(assigned, covariates)
        adjustment = WITHIN_BLOCKS if is_within else ACROSS_BLOCKS
    if adjustment == WITHIN_BLOCKS:
        is_large = estimator.design.is_large
        found = analyse(assigned, estimator, within_blocks(assigned, covariates, is_large))
        found = replace(found, has_small_bias=bool(is_large.any()))
    elif has_blocks:
        y, on_slopes = across_blocks(assigned, covariates)
        found = replace(analyse(assigned, estimator, y), notes=tuple(on_slopes))
    else:
        found = _by_lin(assigned, covariates, plain)
    with np.errstate(all="ignore"):
        ratio = np.sqrt(np.max(found.covariance.diagonal() / plain.covariance.diagonal()))
    if ratio > HARM:
        notes.append(
            warned(
                f"adjusting for {preview(covariates.names)} makes the standard error {ratio:.2f} "
                "times the unadjusted one. Look for outliers in them, or adjust for fewer."
            )
        )
    return replace(found, notes=(*notes, *found.notes))


def analyse(assigned: Assignment, estimator: BlockEstimator, y: Array) -> Analysis:
    """For the outcomes `y`, which may have been adjusted."""
    design = estimator.design
    estimates = block_estimates(assigned, y, design.is_large)
    moments = [estimator.moments(noise) for noise in estimates.noises]
    return Analysis(
        named(estimator.name, assigned),
        design.weights @ estimates.effects,
        estimator.covariance(estimates),
        lambda directions: min(each.of(directions).df for each in moments),
        estimates,
    )


def named(method: str, assigned: Assignment) -> str:
    """What Neyman's estimator is called if the units of randomisation are clusters."""
    if method != "neyman" or not assigned.is_clustered:
        return method
    return "unequal_clusters" if assigned.has_unequal_clusters else "cr2"


def _by_lin(assigned: Assignment, covariates: Covariates, unadjusted: Analysis) -> Analysis:
    lin = lin_regression(assigned, covariates)
    return Analysis(
        lin.method,
        lin.effects,
        lin.covariance,
        lambda directions: lin.moments(directions).df,
        unadjusted.blocks,
        tuple(lin.notes),
        has_small_bias=True,
    )
