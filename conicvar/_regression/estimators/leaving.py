"""Which sets of rows a corrected estimator takes together: rows, clusters, or what was declared."""

from dataclasses import replace
from typing import NamedTuple

from conicvar._regression.dependence.covers import Cover, LeaveOutPlan
from conicvar._regression.dependence.linkage import Linkage
from conicvar._regression.dependence.structures import Clusters, Distances, Hops, outermost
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


def method_for(sample: Sample, lags: int) -> str:
    """The one to recommend. A jackknife's windows would be long, or leave a term unidentified."""
    return "shortest" if lags or isinstance(sample.structure, Distances | Hops) else "cr3"


def each_row(sample: Sample) -> Leaving:
    linkage = clustered(sample, {})
    return Leaving(linkage, LeaveOutPlan([Cover.of(linkage.links[0])]))


def as_declared(sample: Sample, options: Options, notes: list[str]) -> Leaving:
    # Automatic lags would depend on the outcome, and the guarantee needs sets that do not.
    when = timing(sample, replace(options, lags=options.given_lags), notes)
    if sample.structure is None and sample.units is None and when.periods is None:
        return each_row(sample)
    structure = declared_structure(sample)
    plan, linkage = structure.leave_out_plan(when), structure.linkage(when)
    if isinstance(structure, Clusters) and plan.windows is None:
        linkage = outermost(linkage)
    else:
        linkage = counting_periods(linkage, structure, when)
    return Leaving(linkage, plan, when.kernel.lags)


def on_dropped_lags(sample: Sample, options: Options) -> list[str]:
    """A note if the default method would have taken lags, which a jackknife does not."""
    if not sample.is_timed or options.lags != "auto":
        return []
    try:
        lags = timing(sample, options, []).kernel.lags
    except ConicVarError:  # The periods have no order, so they are only clusters.
        return []
    note = (
        f"these errors allow for no lags, although the automatic rule finds {lags} in these "
        f"residuals, so tests may reject far too often; method='shortest', lags={lags} allows for "
        "them. Give lags=0 if you mean none."
    )
    return [note] if lags else []


def each_cluster(method: str, sample: Sample, options: Options, notes: list[str]) -> Leaving:
    """For a `method` that is defined for one dimension of clusters alone."""
    if options.given_lags or not isinstance(sample.structure, Clusters | None):
        raise ConicVarError(
            f"method {method!r} is for clusters with no lags; for this dependence, use "
            f"method={method_for(sample, options.given_lags)!r}"
        )
    leaving = as_declared(sample, options, notes)
    if len(leaving.plan.fixed) > 1:
        raise ConicVarError(
            f"method {method!r} takes one dimension of clusters; for several, use 'cr3'"
        )
    return leaving
