"""Which sets of rows a corrected estimator takes together: rows, clusters, or what was declared."""

from dataclasses import replace
from typing import NamedTuple

from conicvar._regression.dependence.covers import Cover, LeaveOutPlan
from conicvar._regression.dependence.linkage import Linkage
from conicvar._regression.dependence.structures import Clusters, outermost
from conicvar._regression.estimators.base import clustered, timing
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError


class Leaving(NamedTuple):
    #: The dependence that is allowed for.
    linkage: Linkage
    plan: LeaveOutPlan
    lags: int = 0


def each_row(sample: Sample) -> Leaving:
    linkage = clustered(sample, {})
    return Leaving(linkage, LeaveOutPlan([Cover.of(linkage.links[0])]))


def as_declared(sample: Sample, options: Options, notes: list[str]) -> Leaving:
    # Automatic lags would depend on the outcome, and the guarantee needs sets that do not.
    when = timing(sample, replace(options, lags=options.given_lags), notes)
    if (structure := sample.structure) is None:
        if sample.units is None and when.periods is None:
            return each_row(sample)
        units = [] if sample.units is None else clustered(sample, {"unit": sample.units}).links
        structure = Clusters(units)
    plan, linkage = structure.leave_out_plan(when), structure.linkage(when)
    if isinstance(structure, Clusters) and plan.windows is None:
        linkage = outermost(linkage)
    elif isinstance(structure, Clusters) and when.periods is not None:
        linkage = replace(linkage, clusters={**linkage.clusters, "time": when.periods})
    return Leaving(linkage, plan, when.kernel.lags)


def each_cluster(method: str, sample: Sample, options: Options, notes: list[str]) -> Leaving:
    """For a `method` that is defined for one dimension of clusters alone."""
    if options.given_lags or not isinstance(sample.structure, Clusters | None):
        advice = "'cr3'"
        if sample.structure is not None and not sample.structure.has_jackknife:
            advice = "'et' with inference='adjusted'"
        raise ConicVarError(
            f"method {method!r} is for clusters with no lags; for this dependence, use "
            f"method={advice}"
        )
    leaving = as_declared(sample, options, notes)
    if len(leaving.plan.fixed) > 1:
        raise ConicVarError(
            f"method {method!r} takes one dimension of clusters; for several, use 'cr3'"
        )
    return leaving
