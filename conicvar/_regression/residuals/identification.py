"""Terms that a shock within one cluster or period cannot be told from.

If X fits such a shock v exactly and c'v ≠ 0, then Σ = vv' moves the estimate and leaves no
residuals. No estimator is conservative then (Theorem 1).
"""

import contextlib
from collections.abc import Sequence

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._operators.leverage import BLUNT_FLOOR
from conicvar._regression.effects import demean
from conicvar._regression.fit import Fit
from conicvar._regression.linkage import Link
from conicvar._regression.residuals.maker import HIDDEN
from conicvar._regression.sample import Sample
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, preview

#: Where sets overlap, this many are tried for each term: those with most of its influence.
SETS_TRIED = 3


def culprits(sample: Sample, link: Link, c: Array) -> Array:
    """For each column of influences, one of the link's shocks that hides it, or -1."""
    if isinstance(link.sets, Ids):
        with contextlib.suppress(TooLargeError):
            return sample.makers.blocks(link.sets).culprits(c)
    found, shares = np.full(c.shape[1], -1), link.members.T @ c**2
    for shock in dict.fromkeys(np.argsort(-shares, axis=0)[:SETS_TRIED].ravel().tolist()):
        if (open_terms := found < 0).any():
            found[open_terms & _is_hidden_by(sample.fit, link.rows_of(shock), c)] = shock
    return found


def _is_hidden_by(fit: Fit, rows: Array, c: Array) -> Array:
    """By fitting again without the rows, which takes effects of any size."""
    linear, kept = fit.least_squares("this"), np.delete(np.arange(len(c)), rows)
    if not len(kept):
        return np.ones(c.shape[1], dtype=bool)
    q = linear.x @ fit.root
    rest, roots = q[kept], np.ones(len(kept)) if linear.roots is None else linear.roots[kept]
    if effects := [ids.take(kept) for ids in fit.effects.values()]:
        rest = demean(rest / roots[:, None], effects, roots**2) * roots[:, None]
    values, vectors = np.linalg.eigh(rest.T @ rest)
    lost = vectors[:, values < BLUNT_FLOOR].T @ (q.T @ c)
    return np.asarray(np.sum(lost**2, axis=0) > HIDDEN * np.sum(c**2, axis=0))


def not_identified(
    sample: Sample, link: Link, terms: Sequence[int], shocks: Array, consequence: str
) -> str:
    """One note on all the `terms` that the link's `shocks` hide."""
    pairs = zip(terms[:6], shocks[:6], strict=True)
    named = [f"{sample.fit.names[k]} ({link.describe(shock, sample.names)})" for k, shock in pairs]
    if link.noun == "period":
        remedy = (
            "Only shocks that hit one period's rows together are out of reach; if you can rule "
            "those out, cluster by unit alone, or use inference='adjusted'"
        )
    else:
        remedy = (
            "Use finer clusters if you can defend them, or a randomisation test; "
            "inference='adjusted' instead assumes that those rows are as noisy as the rest"
        )
    return (
        f"{preview(named)} {'is' if len(terms) == 1 else 'are'} not identified: a shock within "
        f"that {link.noun} cannot be told from the term, so {consequence}. {remedy}."
    )
