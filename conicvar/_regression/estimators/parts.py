"""The one-way estimators that a corrected estimator adds up, and what they show of a design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicvar._labels.ids import RowSets
from conicvar._regression.dependence.covers import Cover
from conicvar._regression.identification import Hidden
from conicvar._regression.residuals.blocks import FittedShocks
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._support.inputs import Array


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
            if term not in (*found, *sample.fit.grand_means, *sample.fit.unidentified):
                where = part.cover.describe(part.sets.rows_of(hiding[term]), sample.names)
                found[term] = Hidden(term, part.cover.noun, where)
    return list(found.values())


def form_of(parts: Sequence[OneWayPart], mix: Array, n: int) -> Form:
    """The variance of one combination of the orthonormal regressors' coefficients."""
    return Form.of_squares([(part.sets, part.corrected @ mix[:, None]) for part in parts], n)
