"""The checks that every fit gets. Each starts with a cheap sign, and looks closely only on that."""

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._operators.base import Identity
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.fit import Fit
from conicvar._regression.inference.base import Inference
from conicvar._regression.linkage import Link
from conicvar._regression.remarks import FEW_CLUSTERS
from conicvar._regression.residuals.audit import Auditor
from conicvar._regression.residuals.identification import culprits, not_identified
from conicvar._regression.sandwich import sandwich
from conicvar._support.inputs import Array, preview

#: A term draws a warning if it rests on fewer effective clusters than this,
FEW_EFFECTIVE = 8
#: or if its estimate is below this share of the truth on average.
WELL_SHORT = 0.8
#: A shock that hides a term holds much of its influence, unless it holds much of the sample.
SUSPECT_INFLUENCE, SUSPECT_SAMPLE = 0.2, 0.5
#: The rough expectation comes from one probe, or where that leaves a doubt from a few more. So
#: its loss is taken this many times over.
SECOND_PROBES, CAUTION = 6, 1.25
#: The close look at the expectation stops after this many terms, the worst first.
CLOSE_LOOKS = 12

_REMEDY = "inference='adjusted'"
_CLUSTERED_REMEDY = "method='cr3' with inference='satterthwaite', or inference='adjusted',"


def screen(estimate: Estimate, inference: Inference) -> list[str]:
    """Notes on the terms whose standard errors cannot be trusted."""
    sample, fit, links = estimate.sample, estimate.sample.fit, estimate.linkage.links
    terms = np.setdiff1d(np.arange(len(fit.names)), [*estimate.void, *fit.grand_means])
    copies_matter = fit.frequencies is not None and estimate.linkage.independent
    if fit.linear is None or not len(terms) or not links or copies_matter:
        return []
    c = fit.influence(directions := np.eye(len(fit.names))[terms])
    shares = np.square(c)
    shares /= (variances := np.einsum("ij->j", shares))
    notes, hidden, fewest = [], np.zeros(len(terms), dtype=bool), np.full(len(terms), np.inf)
    nouns = np.full(len(terms), "", dtype=object)
    for link in (link for link in links if not link.is_lagged):
        largest, effective = _concentration(link, shares)
        suspect = (largest >= SUSPECT_INFLUENCE) | (_largest_set(link, fit) >= SUSPECT_SAMPLE)
        if len(chosen := np.flatnonzero(suspect & ~hidden)) and not estimate.allows_for_leverage:
            shocks = culprits(sample, link, c[:, chosen])
            hidden[found := chosen[shocks >= 0]] = True
            if len(found):
                consequence = "no standard error is conservative, and this one may be far too small"
                notes.append(
                    not_identified(
                        sample, link, terms[found].tolist(), shocks[shocks >= 0], consequence
                    )
                )
        if estimate.counts.by_name.get(link.role, np.inf) >= FEW_CLUSTERS:  # Or that was said.
            nouns[effective < fewest] = link.noun
            fewest = np.minimum(fewest, effective)
    if inference.allows_for_leverage:
        return notes
    names = np.array([str(fit.names[k]) for k in terms])
    remedy = _CLUSTERED_REMEDY if len(links) == 1 else _REMEDY
    if (few := (fewest < FEW_EFFECTIVE) & ~hidden).any():
        listed = map("{} ({:.1f} effective {}s)".format, names[few], fewest[few], nouns[few])
        notes.append(
            f"few of the rows carry {preview(listed)}, so tests reject too often; {remedy} allows "
            "for that, and audit() has the details."
        )
    if estimate.plug_in is not None:
        factors = inference.along(directions)[0]
        rough = factors * _rough_expectations(estimate, c, variances, terms, factors)
        doubtful = [k for k in np.argsort(rough) if rough[k] < WELL_SHORT and not hidden[k]]
        auditor, short = Auditor(estimate), []
        for k in doubtful[:CLOSE_LOOKS]:
            expected = factors[k] * auditor.expected(estimate.form(directions[k]), c[:, k])[0]
            if expected < WELL_SHORT:
                short.append(f"{names[k]} ({expected:.0%})")
        if short:
            notes.append(
                f"even under iid errors, the variance estimate is on average well short of the "
                f"truth for {preview(short)}; {remedy} corrects that, and audit() has the details."
            )
    return notes


def _concentration(link: Link, shares: Array) -> tuple[Array, Array]:
    """For each term, the most of its squared influence in one set, and the effective sets."""
    if isinstance(ids := link.sets, Ids):
        held = split = shares if ids.count == len(ids) else ids.sums(shares)
    else:  # A row's share is divided so that it correlates fully with itself.
        held, counts = link.members.T @ shares, np.diff(link.members.indptr).clip(1)
        split = link.members.T @ (shares / np.sqrt(counts)[:, None])
    return held.max(axis=0), 1 / np.einsum("ij,ij->j", split, split)


def _largest_set(link: Link, fit: Fit) -> float:
    """Its share of the sample's weight."""
    assert fit.linear is not None
    if fit.linear.roots is None and isinstance(link.sets, Ids):
        return float(link.sets.sizes.max() / len(link.sets))
    weights = np.ones(len(fit.scores)) if fit.linear.roots is None else fit.linear.roots**2
    return float(np.max(link.members.T @ weights) / weights.sum())


def _rough_expectations(
    estimate: Estimate, c: Array, variances: Array, terms: Array, factors: Array
) -> Array:
    """Low guesses at the estimate's mean over the truth under iid errors.

    The plug-in would be right on the errors themselves, and loses what the fit takes out of them.
    Whatever the estimator adds to the plug-in is judged from the fit's own scores.
    """
    sample, w = estimate.sample, estimate.plug_in
    assert w is not None

    def losses(count: int, chosen: Array | slice) -> Array:
        fits = sample.makers.rough_fits(count)
        forms = [np.diag(w._form(c[:, chosen] * fit[:, None])[0]) for fit in fits.T]
        return np.asarray(CAUTION * np.mean(forms, axis=0) / variances[chosen])

    whole, lost = w._entries(*[np.zeros(1, dtype=int)] * 2), losses(1, slice(None))
    if np.any(factors * (whole - lost) < WELL_SHORT):
        plug_in, ehw = (np.diag(sandwich(sample.fit, a)[0].matrix) for a in (w, Identity(len(c))))
        added = (np.diag(estimate.covariance.matrix) - plug_in)[terms] / ehw[terms]
        whole = whole + np.maximum(added, 0) / CAUTION
    if len(doubtful := np.flatnonzero(factors * (whole - lost) < WELL_SHORT)[:CLOSE_LOOKS]):
        lost[doubtful] = losses(SECOND_PROBES, doubtful)
    return np.asarray(whole - lost)
