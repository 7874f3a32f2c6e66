"""The checks that every fit gets. Each starts with a cheap sign, and looks closely only on that."""

from dataclasses import dataclass

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._operators.base import Operator
from conicvar._regression.dependence.linkage import Link
from conicvar._regression.diagnostics.advice import Advice
from conicvar._regression.diagnostics.audit import Auditor
from conicvar._regression.effects import demean
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.fit import Fit
from conicvar._regression.inference.base import Inference
from conicvar._regression.remarks import FEW_CLUSTERS
from conicvar._regression.residuals.identification import hidden_terms
from conicvar._support.inputs import Array, preview

#: A term draws a warning if it rests on fewer effective clusters than this,
FEW_EFFECTIVE = 8
#: or if its estimate is below this share of the truth on average.
WELL_SHORT = 0.8
#: A shock that hides a term holds much of its influence, unless it holds much of the sample.
SUSPECT_INFLUENCE, SUSPECT_SAMPLE = 0.2, 0.5
#: Under the second reading of weights, a term is looked at closely below this many clusters.
SUSPECT_EFFECTIVE = 20
#: The rough expectation takes as many probes as keep probes × rows × terms within this budget, up
#: to the second number. Where that leaves a doubt, it takes at least the third.
PROBE_BUDGET, MOST_PROBES, SECOND_PROBES = 50_000, 32, 6
#: Since those are few, what they say the fit takes from the estimate is multiplied by this.
CAUTION = 1.4
#: The close look at the expectation stops after this many terms, the worst first.
CLOSE_LOOKS = 12


@dataclass(frozen=True)
class Screening:
    #: On the terms whose standard errors cannot be trusted.
    notes: list[str]
    advice: Advice


def screen(estimate: Estimate, inference: Inference) -> Screening:
    fit, advice = estimate.sample.fit, Advice(estimate, estimate.hidden)
    terms = np.setdiff1d(np.arange(len(fit.names)), [*estimate.void, *fit.grand_means])
    copies_matter = fit.frequencies is not None and estimate.linkage.independent
    has_checks = fit.has_leverage and estimate.linkage.links and not estimate.is_calibrated
    if not has_checks or not len(terms) or copies_matter:
        return Screening(advice.on_hidden_terms(is_adjusted=inference.corrects_bias), advice)
    c = fit.influence(np.eye(len(fit.names))[terms])
    concentrations = [_Concentration.of(link, c, fit) for link in estimate.independent_sets]
    hidden = list(estimate.hidden)
    if not estimate.allows_for_leverage:  # Such estimators have looked already.
        for each in concentrations:
            suspects = np.setdiff1d(terms[each.may_hide], [known.term for known in hidden])
            hidden += hidden_terms(estimate.sample, [each.link], suspects)
    is_open = ~np.isin(terms, [each.term for each in hidden])
    short = {}
    if not inference.corrects_bias:
        fewest = np.min([each.effective for each in concentrations], axis=0)
        short = _short_terms(estimate, inference, terms[is_open], c[:, is_open], fewest[is_open])
    advice = Advice(estimate, hidden, needs_jackknife=bool(short))
    notes = advice.on_hidden_terms(is_adjusted=inference.corrects_bias)
    if not inference.allows_for_leverage and (
        few := _few(estimate, concentrations, terms, is_open)
    ):
        notes.append(
            f"few of the rows carry {preview(few)}, so tests reject too often; {advice.remedy} "
            "allows for that, and audit() has the details."
        )
    if short:
        errors = "iid errors"
        if len(fit.working_regression("this").noise_readings) > 1:
            errors = "independent errors, with equal variances or those that the weights suggest"
        listed = preview(f"{fit.names[k]} ({share:.0%})" for k, share in short.items())
        notes.append(
            f"even under {errors}, the variance estimate is on average well short of the truth "
            f"for {listed}; {advice.remedy} corrects that, and audit() has the details."
        )
    return Screening(notes, advice)


@dataclass(frozen=True)
class _Concentration:
    """How unevenly each term's variance under independent errors is spread over a link's sets."""

    link: Link
    #: The inverse of the sum of the sets' squared shares, under the worse reading of any weights.
    effective: Array
    may_hide: Array

    @staticmethod
    def of(link: Link, c: Array, fit: Fit) -> "_Concentration":
        effective, largest = np.full(c.shape[1], np.inf), np.zeros(c.shape[1])
        for noise in fit.working_regression("this").noise_readings:
            shares = np.square(c) if noise is None else np.square(c) * noise[:, None]
            shares /= np.einsum("ij->j", shares)
            held = link.sums(shares)
            split = held if isinstance(link.sets, Ids) else link.sums(shares, divided=True)
            effective = np.minimum(effective, 1 / np.einsum("ij,ij->j", split, split))
            largest = np.maximum(largest, held.max(axis=0))
        may_hide = (largest >= SUSPECT_INFLUENCE) | (_largest_set(link, fit) >= SUSPECT_SAMPLE)
        return _Concentration(link, effective, may_hide)


def _largest_set(link: Link, fit: Fit) -> float:
    """Its share of the sample's weight."""
    assert fit.working is not None
    if fit.working.roots is None and isinstance(link.sets, Ids):
        return float(link.sets.sizes.max() / len(link.sets))
    weights = np.ones(len(fit.scores)) if fit.working.roots is None else fit.working.roots**2
    return float(np.max(link.members.T @ weights) / weights.sum())


def _few(
    estimate: Estimate, concentrations: list[_Concentration], terms: Array, is_open: Array
) -> list[str]:
    """The terms that rest on few sets. A dimension with few clusters has had its own warning."""
    counts, names, found = estimate.counts.by_name, estimate.sample.fit.names, []
    kinds = [each for each in concentrations if counts.get(each.link.role, np.inf) >= FEW_CLUSTERS]
    for k in np.flatnonzero(is_open) if kinds else ():
        worst = kinds[int(np.argmin([each.effective[k] for each in kinds]))]
        if worst.effective[k] < FEW_EFFECTIVE:
            noun = "window" if worst.link.role == "window" else worst.link.noun
            found.append(f"{names[terms[k]]} ({worst.effective[k]:.1f} effective {noun}s)")
    return found


def _short_terms(
    estimate: Estimate, inference: Inference, terms: Array, c: Array, effective: Array
) -> dict[int, float]:
    """The terms whose estimate is on average well short of the truth, with that share."""
    fit, directions = estimate.sample.fit, np.eye(len(estimate.sample.fit.names))[terms]
    has_weights = len(fit.working_regression("this").noise_readings) > 1
    if not len(terms) or estimate.is_conservative:
        return {}
    factors, rough = np.ones(len(terms)), np.ones(len(terms))
    if estimate.plug_in is not None:
        factors = inference.along(directions)[0]
        rough = factors * _rough_expectations(estimate, c, factors)
    doubtful = (rough < WELL_SHORT) | (has_weights & (effective < SUSPECT_EFFECTIVE))
    worst_first = [k for k in np.lexsort([effective, np.minimum(rough, 1)]) if doubtful[k]]
    auditor, short = Auditor(estimate), {}
    for k in worst_first[:CLOSE_LOOKS]:
        expected = factors[k] * auditor.expected(estimate.form(directions[k]), c[:, k])[0]
        if expected < WELL_SHORT:
            short[int(terms[k])] = expected
    return short


def _rough_expectations(estimate: Estimate, c: Array, factors: Array) -> Array:
    """Low guesses at the estimate's mean over the truth under iid errors.

    The plug-in would be right on the errors themselves, and loses what the fit takes out of them.
    A truncation adds something back. Both are judged from probes, and never from the outcome.
    """
    makers, plug_in = estimate.sample.makers, estimate.plug_in
    assert plug_in is not None
    variances = np.einsum("ij,ij->j", c, c)

    def on_probes(weights: Operator, probes: Array, chosen: Array) -> Array:
        forms = [np.diag(weights._form(c[:, chosen] * probe[:, None])[0]) for probe in probes.T]
        return np.asarray(np.mean(forms, axis=0) / variances[chosen])

    def doubtful() -> Array:
        return np.flatnonzero(factors * (kept + added / CAUTION) < WELL_SHORT)

    count = int(np.clip(PROBE_BUDGET // c.size, 1, MOST_PROBES))
    whole, added = plug_in._entries(*[np.zeros(1, dtype=int)] * 2), np.zeros(c.shape[1])
    kept = whole - CAUTION * on_probes(plug_in, makers.rough_fits(count), np.arange(c.shape[1]))
    # In a large sample a close look is costly, and one probe shows what a truncation adds.
    truncated = estimate.truncated if count == 1 else None
    if truncated is not None and len(chosen := doubtful()):
        scores = c[:, chosen] * makers.rough_residual()
        added[chosen] = _added_within_sets(plug_in, estimate, scores) / variances[chosen]
    if count < SECOND_PROBES and len(chosen := doubtful()):
        fits = makers.rough_fits(SECOND_PROBES)
        kept[chosen] = whole - CAUTION * on_probes(plug_in, fits, chosen)
    if truncated is not None and len(chosen := doubtful()):
        added[chosen] = on_probes(truncated - plug_in, makers.rough_residual(), chosen)
    return np.asarray(kept + added / CAUTION)


def _added_within_sets(plug_in: Operator, estimate: Estimate, scores: Array) -> Array:
    """A low guess at what truncation adds to each column's form, for one product with W.

    It adds at least -u'Wu to any u. That is about all that it adds, once the means of the clusters
    and periods are taken out of u, since those are where W is large and positive.
    """
    for sets in (link.sets for link in estimate.linkage.links):
        if isinstance(sets, Ids) and sets.count < len(sets):
            scores = demean(scores, [sets], None)
    return np.asarray(np.maximum(-np.diag(plug_in._form(scores)[0]), 0))
