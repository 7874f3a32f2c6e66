"""Which sets of rows a corrected estimator takes together: rows, clusters, or what was declared."""

from dataclasses import replace
from typing import NamedTuple

from conicvar._regression.dependence.covers import Cover, LeaveOutPlan
from conicvar._regression.dependence.linkage import Linkage
from conicvar._regression.dependence.multiway import Clusters, outermost
from conicvar._regression.estimators.base import (
    clustered,
    counting_periods,
    declared_structure,
    timing,
)
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError


class Leaving(NamedTuple):
    #: The dependence that is allowed for.
    linkage: Linkage
    plan: LeaveOutPlan
    lags: int = 0
    remarks: tuple[str, ...] = ()


def each_row(sample: Sample) -> Leaving:
    linkage = clustered(sample, {})
    return Leaving(linkage, LeaveOutPlan([Cover.of(linkage.links[0])]))


def as_declared(sample: Sample, options: Options) -> Leaving:
    when = timing(sample, _with_lags_if_ordered(sample, options))
    if sample.structure is None and sample.units is None and when.periods is None:
        return each_row(sample)
    structure = declared_structure(sample)
    plan = structure.leave_out_plan(when)
    linkage = structure.linkage(when)
    if isinstance(structure, Clusters) and plan.windows is None:
        linkage = outermost(linkage)
    else:
        linkage = counting_periods(linkage, structure, when)
    return Leaving(linkage, plan, when.kernel.lags, when.remarks)


def each_cluster(method: str, sample: Sample, options: Options) -> Leaving:
    """For a `method` that is defined for one dimension of clusters alone."""
    if options.given_lags or not isinstance(sample.structure, Clusters | None):
        raise ConicVarError(
            f"method {method!r} is for clusters with no lags; for this dependence, leave out the "
            "method"
        )
    leaving = as_declared(sample, replace(options, lags=0))
    if len(leaving.plan.fixed) > 1:
        raise ConicVarError(
            f"method {method!r} takes one dimension of clusters; for several, use 'cr3'"
        )
    if lags := timing(sample, _with_lags_if_ordered(sample, options)).kernel.lags:
        raise ConicVarError(
            f"method {method!r} takes no lags, but the automatic rule finds {lags} in these "
            "residuals. Give lags=0 if you mean none, or leave out the method"
        )
    return leaving


def _with_lags_if_ordered(sample: Sample, options: Options) -> Options:
    """Periods that have no order are only clusters, unless lags were asked for."""
    if options.lags == "auto" and sample.is_timed:
        try:
            _ = sample.periods
        except ConicVarError:
            return replace(options, lags=0)
    return options
