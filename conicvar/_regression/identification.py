"""Terms that a shock within one cluster or period cannot be told from.

If X fits such a shock v exactly and c'v ≠ 0, then Σ = vv' moves the estimate and leaves no
residuals. No estimator is conservative then (Theorem 1).
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicvar._labels.ids import Ids, RowSets
from conicvar._regression.dependence.linkage import Link
from conicvar._regression.residuals.blocks import HIDDEN, corrected
from conicvar._regression.residuals.maker import needing
from conicvar._regression.sample import Sample
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, preview

#: Where sets overlap, this many are tried for each term: those with most of its influence.
SETS_TRIED = 3
#: A shock that hides a term holds much of its influence, unless it holds much of the sample.
SUSPECT_INFLUENCE, SUSPECT_SAMPLE = 0.2, 0.5


@dataclass(frozen=True)
class Hidden:
    """A term that is not identified, and a set of rows whose shock looks like it."""

    term: int
    #: What kind of set that is, such as "cluster", and its name.
    noun: str
    where: str


def hidden_terms(sample: Sample, links: Sequence[Link], terms: Array) -> list[Hidden]:
    """The `terms` that a shock of one of the `links` hides."""
    found: dict[int, Hidden] = {}
    for link in links:
        terms = terms[~np.isin(terms, list(found))]
        if not len(terms):
            break
        for term, shock in zip(terms.tolist(), _hiding(sample, link, terms), strict=True):
            if shock >= 0:
                where = link.describe(link.rows_of(shock), sample.names)
                found[term] = Hidden(term, link.noun, where)
    return list(found.values())


def suspected_terms(sample: Sample, links: Sequence[Link], terms: Array) -> list[Hidden]:
    """Like `hidden_terms`, but it looks closely only where a cheap sign points to one."""
    fit, found = sample.fit, list[Hidden]()
    shares = fit.influence(np.eye(len(fit.params))[terms]) ** 2
    shares /= np.einsum("ij->j", shares)
    weights = (
        np.ones((sample.size, 1)) if fit.linear.roots is None else fit.linear.roots[:, None] ** 2
    )
    for link in links:
        is_suspect = link.sums(shares).max(axis=0) >= SUSPECT_INFLUENCE
        is_suspect |= link.sums(weights).max() >= SUSPECT_SAMPLE * weights.sum()
        suspects = np.setdiff1d(terms[is_suspect], [each.term for each in found])
        found += hidden_terms(sample, [link], suspects)
    return found


def on_hidden_terms(sample: Sample, hidden: Sequence[Hidden], is_nan: bool = True) -> list[str]:
    """One note for each kind of shock."""
    outcome = "it is given as NaN" if is_nan else "this one may be far too small"
    notes = []
    for noun in dict.fromkeys(each.noun for each in hidden):
        named = [f"{sample.fit.names[h.term]} ({h.where})" for h in hidden if h.noun == noun]
        notes.append(
            f"{preview(named)} {'is' if len(named) == 1 else 'are'} not identified: a shock within "
            f"that {noun} cannot be told from the term, so no standard error is conservative, and "
            f"{outcome}. {way_out(sample, noun)}."
        )
    return notes


def way_out(sample: Sample, noun: str) -> str:
    """What a user can do about a term that is hidden by a shock within one such set."""
    if noun == "row":
        return "More rows like it are needed"
    if noun in ("run of periods", "square"):
        return "Try a shorter window, or leave out the method"
    if "period" in noun and sample.units is None:
        return "The term needs more periods that are further apart, or fewer lags"
    if "period" in noun:
        return (
            "Pool it with the terms of other periods; or, if you can rule out shocks that hit one "
            "period's rows together, cluster by unit alone"
        )
    if sample.structure is not None and sample.structure.sites is not None:
        return "Let the dependence reach less far, if you can defend that"
    return (
        "If it is a fixed effect, absorb it. Otherwise use finer clusters if you can defend them, "
        "or a randomisation test"
    )


def _hiding(sample: Sample, link: Link, terms: Array) -> Array:
    """For each term, one of the link's shocks that hides it, or -1."""
    makers = sample.makers
    if isinstance(link.sets, Ids):
        with contextlib.suppress(TooLargeError):
            _, fitted = corrected(makers, RowSets(link.sets), 0.0)
            return fitted.hiding(sample.fit.working_root[terms].T)
    c = sample.fit.influence(np.eye(len(sample.fit.params))[terms])
    found, shares = np.full(c.shape[1], -1), link.members.T @ c**2
    for shock in dict.fromkeys(np.argsort(-shares, axis=0)[:SETS_TRIED].ravel().tolist()):
        open_terms = found < 0
        if open_terms.any():
            found[open_terms & (needing(sample.fit, link.rows_of(shock))[terms] > HIDDEN)] = shock
    return found
