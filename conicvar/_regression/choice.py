"""What "auto" stands for. It follows the declaration and the design, and never the outcome."""

from dataclasses import replace

from conicvar._regression.estimators.base import Estimate, declared_structure
from conicvar._regression.estimators.corrected import CR3, HC3
from conicvar._regression.estimators.et import ET
from conicvar._regression.estimators.leaving import as_declared
from conicvar._regression.estimators.shortest import Shortest
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.normal import Normal
from conicvar._regression.inference.satterthwaite import Satterthwaite
from conicvar._regression.inference.student import Student
from conicvar._regression.options import Options
from conicvar._regression.residuals.blocks import is_affordable
from conicvar._regression.sample import Sample

#: By default, frequency weights are written out as at most so many rows.
REPEATED_ROWS = 2_000_000


def chosen_method(sample: Sample, options: Options) -> tuple[Sample, Options]:
    """The rows to work on, and the options with the method named."""
    if not options.is_automatic:
        return sample, options
    fit = sample.fit
    links_rows = sample.units is not None or sample.structure is not None or sample.is_timed
    counts = fit.frequencies
    can_repeat = counts is None or (counts.sum() <= REPEATED_ROWS and not (counts % 1).any())
    if not fit.has_leverage or not (can_repeat or links_rows):
        return sample, replace(options, method=ET.name)
    # The copies of a row are in one cluster, so there a frequency is just a weight.
    sample = sample.repeated if can_repeat else replace(sample, fit=replace(fit, frequencies=None))
    options = replace(options, small_sample="none")
    has_lags = sample.is_timed and options.lags != 0
    if declared_structure(sample).suits_a_jackknife(has_lags):
        covers = as_declared(sample, options).plan.fixed
        if all(is_affordable(sample.makers, sets) for c in covers for sets in c.families):
            return sample, replace(options, method=CR3.name if links_rows else HC3.name)
    return sample, replace(options, method=Shortest.name)


def chosen_inference(estimate: Estimate, is_automatic: bool) -> type[Inference]:
    """`is_automatic` says whether the method was chosen here too."""
    if estimate.allows_for_leverage:
        return Satterthwaite
    return Student if is_automatic and Student.is_defined(estimate) else Normal
