"""A factor and degrees of freedom from a working model that is fitted to the residuals.

The model is Σ = Σ t_k Σ_k with t ≥ 0. Its parts are noise and each kind of shock that the method
allows, once to the level and once to the slope: the latter is the former times cc', entry by entry.
Each residual moment û'Σ_k û has the mean Σ_l t_l tr(MΣ_k MΣ_l), and t is fitted to those. Under
that Σ, the variance estimate is scaled up to the truth, never down, and gets the nearest χ².
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from conicvar._regression.estimators.base import Estimate
from conicvar._regression.inference.base import Inference
from conicvar._regression.residuals.forms import EXACT_ROWS, own_noise, probes, rounds, under
from conicvar._support import progress
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse

#: A part is dropped if M leaves less than this share of it, since the residuals cannot show it.
ANNIHILATED = 1e-8
#: Beyond `EXACT_ROWS`, each part's overlaps with the others come from this many probes a round.
OVERLAP_PROBES = 8
#: Two mixtures of the parts look the same in the residuals if they differ by less than this.
TIED = 1e-9


@dataclass(frozen=True)
class _Part:
    """Σ_k = FF', with MF or probes that stand in for it."""

    factor: Sparse
    seen: Array
    moment: float

    def overlap(self, other: "_Part") -> float:
        """tr(MΣ_k MΣ_l). The part with fewer shocks loses less to its probes."""
        fewer, more = sorted((self, other), key=lambda part: part.factor.shape[1])
        product = more.factor.T @ fewer.seen
        return float(np.vdot(product, product))


class Adjusted(Inference):
    name = "adjusted"
    needs_rows = True

    def __init__(self, estimate: Estimate, has_factor: bool = False) -> None:
        super().__init__(estimate)
        self._linear = estimate.sample.fit.least_squares("inference='adjusted'")
        self._overlaps: dict[tuple[int, int], float] = {}

    @property
    def allows_for_leverage(self) -> bool:
        return True

    @property
    def notes(self) -> Sequence[str]:
        return [
            "the adjustment rests on a working model that is fitted to the residuals, so it is an "
            "approximation."
        ]

    def along(self, directions: Array) -> tuple[Array, Array]:
        results = np.tile([1.0, np.nan], (len(directions), 1))
        variances = self.estimate.variances(directions)
        for k in np.flatnonzero(variances > self.estimate.sample.noise.along(directions)):
            progress.report(f"adjusting, {k + 1} of {len(directions)}")
            results[k] = self._adjustment(directions[k])
        return results[:, 0], results[:, 1]

    def _adjustment(self, direction: Array) -> tuple[float, float]:
        sample = self.estimate.sample
        c = sample.fit.influence(direction[None])[:, 0]
        slopes = sparse.diags_array(c / np.abs(c).max())
        parts = [*self._levels, *self._parts([slopes @ shocks for shocks in self._shocks], c)]
        pairs = zip(parts, self._fitted(parts, c), strict=True)
        if not (fitted := [np.sqrt(scale) * part.factor for part, scale in pairs if scale > 0]):
            return 1.0, np.nan
        factor = sparse.hstack(fitted, format="csr")
        spread = under(self.estimate.form(direction), factor, c, sample.makers)
        if not spread.mean > 0:
            return np.nan, np.nan
        return max(float(np.sum((factor.T @ c) ** 2)) / spread.mean, 1.0), max(spread.df, 1.0)

    @cached_property
    def _shocks(self) -> list[Sparse]:
        noise = own_noise(self.estimate.sample, self.estimate.linkage)
        shared = [link.members for link in self.estimate.linkage.links]
        return [noise, *(members for members in shared if members.sum(axis=0).max() > 1)]

    @cached_property
    def _levels(self) -> list[_Part]:
        """With weights, noise may have the variance that they suggest, or an equal one."""
        factors, roots = self._shocks, self._linear.roots
        if roots is not None and np.ptp(roots):
            factors = [factors[0], *(sparse.diags_array(roots) @ shocks for shocks in factors)]
        return self._parts(factors, np.ones(len(self._linear.x)))

    def _parts(self, factors: Sequence[Sparse], c: Array) -> list[_Part]:
        parts, count = [], OVERLAP_PROBES * rounds(len(c))
        for factor in factors:
            few = len(c) <= EXACT_ROWS or factor.shape[1] <= count
            seen = self.estimate.sample.makers.annihilate(
                factor.toarray() if few else probes(factor, c, count)
            )
            if np.vdot(seen, seen) > ANNIHILATED * np.sum(factor.data**2):
                parts.append(
                    _Part(factor, seen, float(np.sum((factor.T @ self._linear.residuals) ** 2)))
                )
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
        moments = np.array([part.moment for part in parts]) / lengths
        targets = np.array([np.sum((part.factor.T @ c) ** 2) for part in parts]) / lengths
        system = overlaps / np.outer(lengths, lengths)
        scales = nnls(system, moments / moments.max(), maxiter=1000)[0]
        return np.asarray(_most_cautious(scales, system, targets) / lengths)


def _most_cautious(scales: Array, system: Array, targets: Array) -> Array:
    """Of the mixtures that leave the same residuals as `scales`, the one with the largest target.

    With two or three periods, say, shocks that last one period and shocks that last two can look
    the same. Rounding would otherwise choose between them, and so would the order of the rows.
    """
    from scipy.optimize import linprog

    values, vectors = np.linalg.eigh(system)
    if not (unseen := vectors[:, np.abs(values) < TIED]).size or not targets.any():
        return scales
    gains = targets @ unseen / targets.max()
    best = linprog(-gains, A_ub=-unseen, b_ub=scales, bounds=(None, None))
    if not best.success:
        raise ConicVarError(f"the working model could not be fitted: {best.message}")
    return np.asarray(np.maximum(scales + unseen @ best.x, 0))
