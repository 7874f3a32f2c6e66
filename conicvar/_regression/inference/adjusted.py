"""A factor and degrees of freedom from a working model that is fitted to the residuals.

The model is Σ = Σ t_k Σ_k with t ≥ 0. Its parts are noise and each kind of shock that the method
allows, once to the level and once to the slope: the latter is the former times cc', entry by entry.
Each residual moment û'Σ_k û has the mean Σ_l t_l tr(MΣ_k MΣ_l), and t is fitted to those. Under
that Σ, the variance estimate is scaled up to the truth, never down, and gets the nearest χ².
A joint test fits one model, in which each restriction has slope shocks of the same size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from conicvar._intervals.inference.joint import Hypothesis, JointTest, VarianceMoments
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.inference.base import Inference
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.moments import moments, residual_covariance
from conicvar._regression.residuals.probes import EXACT_ROWS, own_noise, probes, rounds
from conicvar._support import progress
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse

#: A part is dropped if M leaves less than this share of it, since the residuals cannot show it.
ANNIHILATED = 1e-8
#: Beyond `EXACT_ROWS`, each part's overlaps with the others come from this many probes a round.
OVERLAP_PROBES = 8
#: Two mixtures of the parts look the same in the residuals if they differ by less than this.
TIED = 1e-9
#: A shock is tested for leaving no residuals if it has this share of a part's target.
SUSPECT = 0.1


@dataclass(frozen=True)
class _Part:
    """One Σ_k = FF' of the working model."""

    factor: Sparse
    #: û'Σ_k û.
    moment: float
    #: In a small sample, MΣ_k M. Otherwise MF, or probes that stand in for it.
    projected: Array
    is_exact: bool

    def overlap(self, other: "_Part") -> float:
        """tr(MΣ_k MΣ_l). The part with fewer shocks loses less to its probes."""
        if self.is_exact:
            return float(np.vdot(self.projected, other.projected))
        fewer, more = sorted((self, other), key=lambda part: part.factor.shape[1])
        product = more.factor.T @ fewer.projected
        return float(np.vdot(product, product))


class Adjusted(Inference):
    name = "adjusted"
    needs_rows = corrects_joint_tests = True

    def __init__(self, estimate: Estimate, has_factor: bool = False) -> None:
        super().__init__(estimate)
        self._linear = estimate.sample.fit.working_regression("inference='adjusted'")
        self._overlaps: dict[tuple[int, int], float] = {}

    @property
    def allows_for_leverage(self) -> bool:
        return True

    @property
    def depends_on_the_outcome(self) -> bool:
        return True

    @property
    def notes(self) -> Sequence[str]:
        notes = [
            "the adjustment rests on a working model that is fitted to the residuals, so it is an "
            "approximation."
        ]
        if self.estimate.lags and not self.estimate.is_conservative:
            notes.append(
                "if effects vary by period and persist, adjusted tests can reject two or three "
                "times too often in a short panel."
            )
        return notes

    def along(self, directions: Array) -> tuple[Array, Array]:
        results = np.tile([1.0, np.nan], (len(directions), 1))
        variances = self.estimate.variances(directions)
        for k in np.flatnonzero(variances > self.estimate.sample.noise.along(directions)):
            progress.report(f"adjusting, {k + 1} of {len(directions)}")
            if found := self._working_model(directions[[k]], self.estimate.form(directions[k])):
                model, truth = found
                mean = model.mean[0, 0] if model.mean[0, 0] > 0 else np.nan
                results[k] = np.maximum([truth[0, 0] / mean, model.df], 1)
        return results[:, 0], results[:, 1]

    def joint(self, restrictions: Hypothesis) -> JointTest:
        directions = restrictions.directions
        found = self._working_model(directions, self.estimate.joint_form(directions))
        return restrictions.test_under(*found) if found else restrictions.hotelling_test(np.nan)

    def _working_model(self, directions: Array, form: Form) -> tuple[VarianceMoments, Array] | None:
        """The estimate's moments under the fitted Σ, and the true covariance there."""
        sample = self.estimate.sample
        c = sample.fit.influence(directions)
        on_slopes = [_on_slopes(shocks, c / np.abs(c).max()) for shocks in self._shocks]
        on_slopes = [self._like_the_rest(factor, c) for factor in on_slopes]
        if not (parts := [*self._levels, *self._parts(on_slopes, c)]):
            return None  # The model leaves no residuals.
        pairs = zip(parts, self._fitted(parts, c), strict=True)
        if not (fitted := [np.sqrt(scale) * part.factor for part, scale in pairs if scale > 0]):
            return None
        factor = sparse.hstack(fitted, format="csr")
        moved = factor.T @ c
        return moments(form, factor, c, sample.makers), moved.T @ moved

    def _like_the_rest(self, factor: Sparse, c: Array) -> Sparse:
        """A shock that leaves no residuals, as in one treated cluster, gets the others' size.

        Its own would be fitted to the other shocks' residuals, and then magnified many times.
        """
        moves = np.sum((factor.T @ c) ** 2, axis=1)
        suspects = np.flatnonzero(moves > SUSPECT * moves.sum())
        if not len(suspects) or len(suspects) == len(moves):
            return factor
        sizes = np.asarray(factor.power(2).sum(axis=0))
        left = self.estimate.sample.makers.annihilate(
            sparse.csc_array(factor)[:, suspects].toarray()
        )
        hidden = suspects[np.sum(left**2, axis=0) <= ANNIHILATED * sizes[suspects]]
        scales = np.ones(len(moves))
        if not len(hidden):
            return factor
        scales[hidden] = np.sqrt(np.delete(sizes, hidden).mean() / sizes[hidden]).clip(max=1)
        return sparse.csr_array(factor @ sparse.diags_array(scales))

    @cached_property
    def _shocks(self) -> list[Sparse]:
        noise = own_noise(self.estimate.sample.fit, self.estimate.linkage)
        shared = [link.members for link in self.estimate.linkage.links]
        return [noise, *(members for members in shared if members.sum(axis=0).max() > 1)]

    @cached_property
    def _levels(self) -> list[_Part]:
        """With weights, noise may have the variance that they suggest, or an equal one."""
        factors, roots = self._shocks, self._linear.roots
        if roots is not None and np.ptp(roots):
            factors = [factors[0], *(sparse.diags_array(roots) @ shocks for shocks in factors)]
        return self._parts(factors, np.ones((len(self._linear.x), 1)))

    def _parts(self, factors: Sequence[Sparse], c: Array) -> list[_Part]:
        makers, is_exact = self.estimate.sample.makers, len(c) <= EXACT_ROWS
        parts, count = [], OVERLAP_PROBES * rounds(len(c))
        for factor in factors:
            if is_exact:
                projected = residual_covariance(factor, makers)
                left = np.trace(projected)
            else:
                few = factor.shape[1] <= count
                projected = makers.annihilate(factor.toarray() if few else probes(factor, c, count))
                left = np.vdot(projected, projected)
            if left > ANNIHILATED * np.sum(factor.data**2):
                moment = float(np.sum((factor.T @ self._linear.residuals) ** 2))
                parts.append(_Part(factor, moment, projected, is_exact))
        return parts

    def _fitted(self, parts: Sequence[_Part], c: Array) -> Array:
        """The t ≥ 0 whose expected moments are nearest to those of the residuals."""
        from scipy.optimize import nnls

        overlaps = np.empty((len(parts), len(parts)))
        for j, i in combinations_with_replacement(range(len(parts)), 2):
            is_shared = i < len(self._levels)  # Every term has the same levels.
            if not (is_shared and (i, j) in self._overlaps):
                self._overlaps[i, j] = parts[i].overlap(parts[j])
            overlaps[i, j] = overlaps[j, i] = self._overlaps[i, j]
        lengths = np.sqrt(np.diag(overlaps))
        observed = np.array([part.moment for part in parts]) / lengths
        targets = np.array([np.sum((part.factor.T @ c) ** 2) for part in parts]) / lengths
        system = overlaps / np.outer(lengths, lengths)
        scales = nnls(system, observed / observed.max(), maxiter=1000)[0]
        return np.asarray(_most_cautious(scales, system, targets) / lengths)


def _on_slopes(shocks: Sparse, c: Array) -> Sparse:
    """The same shocks acting on each estimate's slope: a factor of Σ ∘ CC'."""
    if shocks.nnz == shocks.shape[1]:  # Each shock is to one row, so one column serves all slopes.
        return sparse.csr_array(sparse.diags_array(np.linalg.norm(c, axis=1)) @ shocks)
    return sparse.hstack([sparse.diags_array(slope) @ shocks for slope in c.T], format="csr")


def _most_cautious(scales: Array, system: Array, targets: Array) -> Array:
    """Of the mixtures that leave the same residuals as `scales`, the one with the largest target.

    With two or three periods, say, shocks that last one period and shocks that last two can look
    the same. Rounding would otherwise choose between them, and so would the order of the rows.
    """
    from scipy.optimize import linprog

    values, vectors = np.linalg.eigh(system)
    invisible = vectors[:, np.abs(values) < TIED]
    if not invisible.size or not targets.any():
        return scales
    gains = targets @ invisible / targets.max()
    best = linprog(-gains, A_ub=-invisible, b_ub=scales, bounds=(None, None))
    if not best.success:
        raise ConicVarError(f"the working model could not be fitted: {best.message}")
    return np.asarray(np.maximum(scales + invisible @ best.x, 0))
