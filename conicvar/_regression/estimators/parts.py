"""The one-way estimators that a corrected estimator adds up, and what they show of a design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from conicvar._labels.ids import RowSets
from conicvar._regression.dependence.covers import Cover
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.identification import Hidden
from conicvar._regression.residuals.maker import FittedShocks
from conicvar._regression.residuals.moments import moments_of_squares
from conicvar._regression.sample import Sample
from conicvar._support.inputs import Array

#: The length of an interval is judged for at most so many terms.
LENGTHS_JUDGED = 12


@dataclass(frozen=True)
class OneWayPart:
    """The estimator for one family of sets, in the coordinates of orthonormal regressors."""

    cover: Cover
    sets: RowSets
    #: Entries by regressors: d, times the root of the cover's weight.
    corrected: Array
    fitted: FittedShocks


def unidentified(sample: Sample, parts: Sequence[OneWayPart]) -> list[Hidden]:
    """The terms that are not identified once some set is left out."""
    found: dict[int, Hidden] = {}
    for part in parts:
        hiding = part.fitted.hiding(sample.fit.working_root.T)
        for term in np.flatnonzero(hiding >= 0).tolist():
            if term not in found and term not in sample.fit.grand_means:
                where = part.cover.describe(part.sets.rows_of(hiding[term]), sample.names)
                found[term] = Hidden(term, part.cover.noun, where)
    return list(found.values())


def judged_terms(sample: Sample, void: Sequence[int]) -> Array:
    return np.asarray(np.setdiff1d(np.arange(len(sample.fit.names)), void)[:LENGTHS_JUDGED])


def form_of(parts: Sequence[OneWayPart], mix: Array, n: int) -> Form:
    """The variance of one combination of the orthonormal regressors' coefficients."""
    return Form.of_squares([(part.sets, part.corrected @ mix[:, None]) for part in parts], n)


def lengths(sample: Sample, parts: Sequence[OneWayPart], terms: Array) -> Array:
    """Of a jackknife's 95% intervals under iid errors, over those with the true variance."""
    forms = (form_of(parts, mix, sample.size) for mix in _unit_mixes(sample, terms).T)
    found = [moments_of_squares(form, sample.makers) for form in forms]
    return _over_the_oracle(*np.transpose([(each.mean[0, 0], each.df) for each in found]))


def rough_lengths(sample: Sample, parts: Sequence[OneWayPart], terms: Array) -> Array:
    """A quick guess at those, on the long side. A set's square has the mean d'c."""
    mixes, q = _unit_mixes(sample, terms), sample.makers.regressors
    expected, squares = np.zeros((2, len(terms)))
    for part in parts:
        means = part.sets.ids.sums((part.corrected @ mixes) * part.sets.on_entries(q @ mixes))
        expected += np.sqrt(part.cover.weight) * means.sum(axis=0)
        squares += part.cover.weight * len(part.cover.families) * np.sum(means**2, axis=0)
    return _over_the_oracle(expected, expected**2 / squares)


def _unit_mixes(sample: Sample, terms: Array) -> Array:
    root = sample.fit.working_root[terms]
    return np.asarray(root.T / np.linalg.norm(root, axis=1))


def _over_the_oracle(expected: Array, df: Array) -> Array:
    critical_values = special.stdtrit(np.maximum(df, 1), 0.975)
    return np.asarray(np.sqrt(expected) * critical_values / special.ndtri(0.975))
