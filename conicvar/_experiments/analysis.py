"""From the assignment and any covariates to the effects, with their covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from conicvar._experiments.assignment import Assignment
from conicvar._experiments.blocks import BlockEstimates, block_estimates
from conicvar._experiments.covariates import Covariates, adjusted_outcomes
from conicvar._experiments.estimator import BlockEstimator
from conicvar._experiments.lin import LinRegression
from conicvar._support.errors import warned
from conicvar._support.inputs import Array

#: Lin's n - k degrees of freedom draw a warning if the arms' sizes give fewer than this, and under
#: half as many.
FEW_DF = 10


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


def analyse(
    assigned: Assignment, estimator: BlockEstimator, covariates: Covariates | None
) -> Analysis:
    y, notes, design = assigned.y, list[str](), estimator.design
    if covariates is not None and assigned.blocks.count == 1:
        return _by_lin(assigned, covariates, analyse(assigned, estimator, None))
    if covariates is not None:
        y, notes = adjusted_outcomes(assigned, covariates)
    estimates = block_estimates(assigned, y, design.is_large)
    moments = estimator.moments(estimates.noise)
    return Analysis(
        named(estimator.name, assigned),
        design.weights @ estimates.effects,
        estimator.covariance(estimates),
        lambda directions: moments.of(directions).df,
        estimates,
        tuple(notes),
    )


def named(method: str, assigned: Assignment) -> str:
    return "cr2" if method == "neyman" and assigned.is_clustered else method


def _by_lin(assigned: Assignment, covariates: Covariates, unadjusted: Analysis) -> Analysis:
    """As in estimatr's `lm_lin`, a test without clusters has n - k degrees of freedom."""
    lin, notes = LinRegression(assigned, covariates), []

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
        method, lin.effects, lin.covariance, df, unadjusted.blocks, (*lin.notes, *notes)
    )
