"""A covariance estimate as a quadratic form in the residuals û.

For q combinations of the terms, every estimator here has the entries V_st = (L_s û)' A (L_t û).
The *loadings* L_s turn the residuals into scores for combination s, and A weights the scores. A
jackknife has one score for each set of rows that it leaves out, and A = I.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids, RowSets
from conicvar._matrices.operators.base import Identity, Operator
from conicvar._matrices.operators.panel import Cluster
from conicvar._numerics.linalg import symmetrize
from conicvar._regression.residuals.maker import ResidualMakers
from conicvar._support.inputs import Array, Sparse


@dataclass(frozen=True)
class Form:
    #: For each combination, the scores by the rows.
    loadings: Sequence[Sparse]
    weights: Operator
    #: If the form is a sum of squares, with one score for each set of rows: those sets.
    families: Sequence[RowSets] = ()

    @staticmethod
    def of_scores(influence: Array, weights: Operator) -> "Form":
        """For weights on each row's own score. `influence` has a column for each combination."""
        terms = weights._terms()
        if not terms or not all(c > 0 and isinstance(t, Cluster | Identity) for c, t in terms):
            return Form([sparse.diags_array(c, format="csr") for c in influence.T], weights)
        parts = [(RowSets(term._components()), np.sqrt(c) * influence) for c, term in terms]
        return Form.of_squares(parts, len(influence))

    @staticmethod
    def of_squares(parts: Sequence[tuple[RowSets, Array]], n: int) -> "Form":
        """For Σ (d_g'û_g)² over each family of sets g. Its d has a column for each combination."""
        loadings = []
        for s in range(parts[0][1].shape[1]):
            each = [sets.matrix(np.ascontiguousarray(d[:, s]), n) for sets, d in parts]
            loadings.append(each[0] if len(each) == 1 else sparse.vstack(each, format="csr"))
        return Form(loadings, Identity(loadings[0].shape[0]), [sets for sets, _ in parts])

    @property
    def clusters(self) -> Ids | None:
        """The clusters, if this is a one-way estimator."""
        is_one_way = len(self.families) == 1 and self.families[0].rows is None
        return self.families[0].ids if is_one_way else None

    @property
    def row_loadings(self) -> Array:
        """For a one-way estimator of one variance, the d of Σ (d_g'û_g)²."""
        return np.asarray(self.loadings[0].sum(axis=0))

    def between(self, y: Array) -> Array:
        """Scores of the columns of `y`, weighted and multiplied: by combination, then by column."""
        return symmetrize(self.weights._form(np.hstack([part @ y for part in self.loadings]))[0])

    def dense(self, makers: ResidualMakers) -> Array:
        """For one variance, the n x n matrix of the form in the outcome."""
        (part,) = self.loadings
        if self.families:
            on_residuals = (part.T @ part).toarray()
        else:
            on_residuals = part.T @ (part.T @ self.weights._dense()).T
        return symmetrize(makers.annihilate(makers.annihilate(on_residuals).T))


def combined(loadings: Sequence[Sparse], mixing: Array) -> list[Sparse]:
    """The loadings for other combinations: each row of `mixing` mixes the present ones."""
    return [sum(share * part for share, part in zip(row, loadings, strict=True)) for row in mixing]
