"""From the assignment and any covariates to the effects, with their covariance."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from conicvar._experiments.adjustment.across_blocks import across_blocks
from conicvar._experiments.adjustment.covariates import Covariates
from conicvar._experiments.adjustment.lin import lin_regression
from conicvar._experiments.adjustment.screen import screened
from conicvar._experiments.adjustment.within_blocks import within_blocks
from conicvar._experiments.assignment import Assignment
from conicvar._experiments.blocks import BlockEstimates, block_estimates
from conicvar._experiments.estimator import BlockEstimator
from conicvar._support.errors import TooLargeError, quietly, warned
from conicvar._support.inputs import Array, preview

#: Lin's n - k degrees of freedom draw a warning if the arms' sizes give fewer than this, and under
#: half as many.
FEW_DF = 10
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
    assigned: Assignment, estimator: BlockEstimator, covariates: Covariates, adjustment: str
) -> Analysis:
    plain, notes = analyse(assigned, estimator, assigned.y), screened(assigned, covariates)

    def fitted_within() -> Analysis:
        y = within_blocks(assigned, covariates, estimator.design.is_large)
        has_bias = bool(estimator.design.is_large.any())
        return replace(analyse(assigned, estimator, y), has_small_bias=has_bias)

    def over_unadjusted(analysis: Analysis) -> float:
        with np.errstate(all="ignore"):
            ratios = analysis.covariance.diagonal() / plain.covariance.diagonal()
            return float(np.sqrt(ratios.max()))

    if adjustment == WITHIN_BLOCKS:
        found = fitted_within()
    elif assigned.blocks.count == 1:
        found = _by_lin(assigned, covariates, plain)
    else:
        y, on_slopes = across_blocks(assigned, covariates)
        found = replace(analyse(assigned, estimator, y), notes=tuple(on_slopes))
    better = f"adjustment={WITHIN_BLOCKS!r}"
    if (ratio := over_unadjusted(found)) > HARM:
        remedy = "Look for outliers in them, or adjust for fewer."
        with contextlib.suppress(TooLargeError), quietly():
            if adjustment != WITHIN_BLOCKS and over_unadjusted(fitted_within()) <= HARM:
                remedy = f"The slopes are too noisy, or do not carry over; {better} does better."
        notes.append(
            warned(
                f"adjusting for {preview(covariates.names)} makes the standard error {ratio:.2f} "
                f"times the unadjusted one. {remedy}"
            )
        )
    elif adjustment != WITHIN_BLOCKS and assigned.blocks.count > 1 and assigned.is_clustered:
        notes.append(f"the slopes rest on the clusters' means; {better} is usually more precise.")
    return replace(found, notes=(*notes, *found.notes))


def analyse(assigned: Assignment, estimator: BlockEstimator, y: Array) -> Analysis:
    """For the outcomes `y`, which may have been adjusted."""
    design = estimator.design
    estimates = block_estimates(assigned, y, design.is_large)
    moments = estimator.moments(estimates.noise)
    return Analysis(
        named(estimator.name, assigned),
        design.weights @ estimates.effects,
        estimator.covariance(estimates),
        lambda directions: moments.of(directions).df,
        estimates,
    )


def named(method: str, assigned: Assignment) -> str:
    return "cr2" if method == "neyman" and assigned.is_clustered else method


def _by_lin(assigned: Assignment, covariates: Covariates, unadjusted: Analysis) -> Analysis:
    """As in estimatr's `lm_lin`, a test without clusters has n - k degrees of freedom."""
    lin, notes = lin_regression(assigned, covariates), []

    def df(directions: Array) -> float:
        if assigned.is_clustered:
            return lin.moments(directions).df
        if len(directions) == 1:
            return float(lin.residual_df)
        return float(min(lin.residual_df, unadjusted.df(directions)))

    by_sizes = min(unadjusted.df(row[None]) for row in np.eye(len(lin.effects)))
    if not assigned.is_clustered and by_sizes < min(FEW_DF, lin.residual_df / 2):
        notes.append(
            warned(
                f"one arm is so small that the variance has about {by_sizes:.0f} degrees of "
                f"freedom, and not the {lin.residual_df} that Lin's test uses, so the interval is "
                "too short. Without covariates the test allows for that."
            )
        )
    method = "cr2" if assigned.is_clustered else "hc2"
    return Analysis(
        method, lin.effects, lin.covariance, df, unadjusted.blocks, (*lin.notes, *notes), True
    )
