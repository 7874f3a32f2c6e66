"""Terms that a shock within one cluster or period cannot be told from.

If X fits such a shock v exactly and c'v ≠ 0, then Σ = vv' moves the estimate and leaves no
residuals. No estimator is conservative then (Theorem 1).
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicvar._labels.ids import Ids, RowSets
from conicvar._operators.leverage import ZERO_EIGENVALUE
from conicvar._regression.dependence.linkage import Link
from conicvar._regression.effects import demean
from conicvar._regression.fit import Fit
from conicvar._regression.residuals.maker import HIDDEN
from conicvar._regression.sample import Sample
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array

#: Where sets overlap, this many are tried for each term: those with most of its influence.
SETS_TRIED = 3


@dataclass(frozen=True)
class Hidden:
    """A term that is not identified, and a set of rows whose shock looks like it."""

    term: int
    #: What kind of set that is, such as "cluster", and its name.
    noun: str
    where: str


def hidden_terms(sample: Sample, links: Sequence[Link], terms: Array) -> list[Hidden]:
    """Those of the `terms` that a shock of one of the `links` hides."""
    found: dict[int, Hidden] = {}
    for link in links:
        if not len(terms := terms[~np.isin(terms, list(found))]):
            break
        for term, shock in zip(terms.tolist(), _hiding(sample, link, terms), strict=True):
            if shock >= 0:
                where = link.describe(link.rows_of(shock), sample.names)
                found[term] = Hidden(term, link.noun, where)
    return list(found.values())


def _hiding(sample: Sample, link: Link, terms: Array) -> Array:
    """For each term, one of the link's shocks that hides it, or -1."""
    makers = sample.makers
    if isinstance(link.sets, Ids):
        with contextlib.suppress(TooLargeError):
            fitted = makers.blocks(RowSets(link.sets)).fitted_shocks(makers.regressors)
            return fitted.hiding(sample.fit.working_root[terms].T)
    c = sample.fit.influence(np.eye(len(sample.fit.params))[terms])
    found, shares = np.full(c.shape[1], -1), link.members.T @ c**2
    for shock in dict.fromkeys(np.argsort(-shares, axis=0)[:SETS_TRIED].ravel().tolist()):
        if (open_terms := found < 0).any():
            found[open_terms & _is_hidden_by(sample.fit, link.rows_of(shock), c)] = shock
    return found


def _is_hidden_by(fit: Fit, rows: Array, c: Array) -> Array:
    """By fitting again without the rows, which takes effects of any size."""
    linear, kept = fit.working_regression("this"), np.delete(np.arange(len(c)), rows)
    if not len(kept):
        return np.ones(c.shape[1], dtype=bool)
    q = linear.x @ fit.working_root
    rest, roots = q[kept], np.ones(len(kept)) if linear.roots is None else linear.roots[kept]
    if effects := [ids.take(kept) for ids in fit.effects.values()]:
        rest = demean(rest / roots[:, None], effects, roots**2) * roots[:, None]
    values, vectors = np.linalg.eigh(rest.T @ rest)
    lost = vectors[:, values < ZERO_EIGENVALUE].T @ (q.T @ c)
    return np.asarray(np.sum(lost**2, axis=0) > HIDDEN * np.sum(c**2, axis=0))
