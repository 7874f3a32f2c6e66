"""Lin's (2013) adjustment for covariates in an experiment with no blocks.

Each arm gets its own regression on the covariates, and is evaluated at their overall mean. The
variance is HC2, or CR2 with clusters of one size. With unequal clusters CR2 can fall far short, so
it is the jackknife, CR3. The regressors stay sparse, and only a batch of clusters is written out at
a time, so that many rows and many categories fit in memory.
"""

import contextlib
from bisect import bisect
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._experiments.adjustment.covariates import Covariates, idle_columns
from conicvar._experiments.assignment import Assignment
from conicvar._intervals.inference.joint import VarianceMoments
from conicvar._labels.ids import Ids
from conicvar._matrices.operators.leverage import Leverage
from conicvar._numerics.linalg import gram_root, require_dense
from conicvar._regression.residuals.blocks import HIDDEN
from conicvar._regression.residuals.moments import moments_of_scores
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse, counted, preview

#: A batch of clusters has about this many entries when it is written out.
BATCH_ENTRIES = 1_000_000
#: An effect is identified if its contrast is within this share of the regressors' row space.
IDENTIFIED = 1e-6


#: With more regressors than rows, collinearity could still save the fit. It is tried up to here.
FEW_COLUMNS = 1000


class _CannotFit(Exception):
    """Some effect is not identified, or rests on one unit alone."""


def lin_regression(assigned: Assignment, covariates: Covariates) -> "LinRegression":
    """If it cannot be fitted, the error names the covariates that cause that."""

    def attempt(chosen: Covariates) -> LinRegression | None:
        with contextlib.suppress(_CannotFit):
            return LinRegression(assigned, chosen)
        return None

    if (fit := attempt(covariates)) is not None:
        return fit
    noun = "cluster" if assigned.is_clustered else "row"
    names = covariates.names
    if len(covariates.columns) + 2 > np.bincount(assigned.clusters.first(assigned.arm)).min():
        raise ConicVarError(
            f"{preview(names)} make {counted(len(covariates.columns), 'covariate')}, with each "
            f"category counted. In some arm they are too many for its {noun}s, so use fewer"
        )
    first = bisect(names, False, key=lambda name: attempt(covariates.up_to(name)) is None)
    raise ConicVarError(
        f"{names[first]} cannot be given a slope in each arm: beside the covariates before it, it "
        f"does not vary there, or only in one {noun}. Leave it out, or group its values"
    )


class LinRegression:
    def __init__(self, assigned: Assignment, covariates: Covariates) -> None:
        self._clusters, self.notes = assigned.clusters, list[str]()
        self.method = "cr2" if assigned.is_clustered else "hc2"
        self._power = -0.5
        if assigned.has_unequal_clusters:
            self.method, self._power = "cr3", -1.0
        self._x, contrasts = self._regressors(assigned, covariates)
        if self._x.shape[1] > max(len(assigned.y), FEW_COLUMNS):
            raise _CannotFit
        require_dense(self._x.shape[1], "a slope for each covariate in each arm")
        gram = (self._x.T @ self._x).toarray()
        self._root = root = gram_root(gram, np.sqrt(gram.diagonal()))
        loadings = root @ (root.T @ contrasts)
        missed = np.linalg.norm(gram @ loadings - contrasts) / np.linalg.norm(contrasts)
        self._influence = self._x @ loadings
        if missed > IDENTIFIED or (corrected := self._corrected()) is None:
            raise _CannotFit
        self._d, y = corrected, assigned.y - assigned.y.mean()
        self.effects: Array = self._influence.T @ y
        residuals = y - self._x @ (root @ (root.T @ (self._x.T @ y)))
        scores = self._clusters.sums(corrected, residuals)
        self.covariance: Array = scores.T @ scores

    def moments(self, directions: Array) -> VarianceMoments:
        """Bell and McCaffrey's, for some combinations of the effects."""
        loadings = [self._clusters.weighted(self._d @ row) for row in directions]
        return moments_of_scores(loadings, lambda part: (part @ self._x) @ self._root)

    def _regressors(self, assigned: Assignment, covariates: Covariates) -> tuple[Sparse, Array]:
        """The regressors, and for each arm but the control the contrast that is its effect."""
        arm, x = Ids(assigned.arm), covariates.values
        # A dummy gets a slope in each arm only if two units or more there have each of its values.
        units = Ids(self._clusters.first(assigned.arm))
        counts = self._clusters.indicators @ (x != 0).astype(float)
        with_one = (units.indicators @ (counts > 0).astype(float)).toarray()
        only_ones = counts.multiply(1 / self._clusters.sizes[:, None]) > 1 - HIDDEN
        with_zero = units.sizes[:, None] - (units.indicators @ only_ones.astype(float)).toarray()
        is_rare = covariates.is_dummy & (np.minimum(with_one, with_zero).min(axis=0) < 2)
        # So does any column that is idle in one arm. If it is idle in all, that changes nothing.
        idle = np.zeros((arm.count, len(is_rare)), dtype=bool)
        for a, rows in enumerate(arm.members()):
            idle[a, ~is_rare] = idle_columns(x[rows][:, ~is_rare], np.zeros(len(rows), dtype=int))
        is_rare = is_rare | (idle.any(axis=0) & ~idle.all(axis=0))
        if is_rare.any():
            named = preview(np.array(covariates.columns)[is_rare])
            self.notes.append(f"{named}: too rare for a slope in each arm, so the arms share one.")
        own = sparse.hstack([np.ones((len(arm), 1)), x[:, ~is_rare]], format="csr")
        by_arm = [arm.indicators[[a]].T.multiply(own) for a in range(arm.count)]
        differences = np.vstack([-np.ones(arm.count - 1), np.eye(arm.count - 1)])
        contrasts = np.kron(differences, own.mean(axis=0)[:, None])
        regressors = sparse.hstack([*by_arm, x[:, is_rare]], format="csr")
        return regressors, np.pad(contrasts, [(0, is_rare.sum()), (0, 0)])

    def _corrected(self) -> Array | None:
        """A power of M_gg times c_g; None if an effect rests on a shock that X fits exactly."""
        c, result = self._influence, np.empty(self._influence.shape)
        for rows in self._batches():
            clusters = self._clusters.take(rows)
            leverage = Leverage.of(self._x[rows] @ self._root, clusters)
            hidden = leverage.fitted_loadings(c[rows])[1]
            if np.any(np.sum(hidden**2, axis=0) > HIDDEN * self._variances):
                return None
            result[rows] = leverage.power(c[rows], self._power)
        return result

    @cached_property
    def _variances(self) -> Array:
        return np.asarray(np.sum(self._influence**2, axis=0))

    def _batches(self) -> Iterator[Array]:
        order = np.argsort(self._clusters.codes, kind="stable")
        ends = np.cumsum(self._clusters.sizes)
        batch = ends * self._root.shape[1] // BATCH_ENTRIES
        return iter(np.split(order, ends[np.flatnonzero(np.diff(batch))]))
