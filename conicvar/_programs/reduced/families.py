"""The ratio of two estimators' MSEs over a family of priors, and its exact extremes.

With a scale t_i for each part Ψ_i, an estimator's MSE is t'Qt, where Q_ij = b_i b_j +
2 tr(AΨ_i AΨ_j) and b holds the parts' biases. The scales lie in a box. Within one of its faces, a
ratio of two such forms is stationary only at a generalised eigenvector, so it is enough to try
those of every face.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._programs.reduced.model import Moments
from conicvar._programs.reduced.moments import bias
from conicvar._programs.reduced.reduction import Reduced
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, preview

#: A part's MSE is zero if its root is below this share of ‖A‖ ‖Ψ‖.
VANISHING = 1e-11
#: Beside parts of known size, one of any size is taken up to this many times theirs.
FAR = 1e12
#: A ratio above this cannot be told from one that has no bound.
UNBOUNDED = 1e12
#: A face is skipped if both MSEs are this nearly flat along a line in it. The ratio is constant on
#: that line, which leads to a smaller face.
FLAT = 1e-12
#: A message names the parts that have at least this share of the largest one's size.
WORTH_NAMING = 1e-4


@dataclass(frozen=True)
class Extreme:
    ratio: float
    #: The scale of each part.
    scales: Array


class Ratios:
    def __init__(self, problem: Reduced) -> None:
        self.problem, self.baseline = problem, problem.baseline or problem.et
        self.of_baseline = self.form(self.baseline)

    def form(self, a: Blocks) -> Array:
        """Q. Each trace is a sum of squares, so that nothing cancels."""
        parts, weights = self.problem.prior, self.problem.weights
        biases = np.array([bias(a, weights, c) for c in parts])
        traces = np.zeros((len(parts),) * 2)
        for k, (block, copies) in enumerate(zip(a.blocks, a.symmetry.multiplicities, strict=True)):
            factors = [c.covariance_factors[k] for c in parts]
            for i, half in enumerate(f.T @ block for f in factors):
                traces[i, : i + 1] += [copies * np.sum((half @ f) ** 2) for f in factors[: i + 1]]
        form = np.outer(biases, biases) + 2 * (traces + np.tril(traces, -1).T)
        sizes = [max(a.frobenius(), weights.frobenius()) * c.covariance.frobenius() for c in parts]
        # A part whose variances differ widely can have a real MSE that is tiny beside its norm.
        is_seen = np.sqrt(np.diag(form)) > VANISHING * np.array(sizes)
        seen = [s or not c.covariance.has_clear_rank() for s, c in zip(is_seen, parts, strict=True)]
        return np.asarray(form * np.outer(seen, seen))

    def extremes(self, a: Blocks) -> tuple[Extreme, Extreme]:
        """The least and the largest ratio of A's MSE to the baseline's, which may be infinite."""
        own, theirs = self.form(a), self.of_baseline
        scales = np.vstack(list(_stationary(own, theirs, *self._box(np.diag(own + theirs)))))
        above, below = (np.einsum("ij,ij->i", scales @ form, scales) for form in (own, theirs))
        used = above + below > 0
        if not used.any():
            raise ConicVarError("both MSEs are zero throughout the family, so they have no ratio")
        bounded = below > above / UNBOUNDED
        ratios = np.where(bounded, above / np.where(bounded, below, 1), np.inf)[used]
        low, high = (
            Extreme(float(ratios[k]), scales[used][k]) for k in (ratios.argmin(), ratios.argmax())
        )
        return low, high

    def at(self, scales: Array) -> Moments:
        """One member of the family."""
        parts = self.problem.prior
        sigma, mean_cov = (
            reduce(Blocks.plus, (x.times(t) for x, t in zip(matrices, scales, strict=True)))
            for matrices in ([c.sigma for c in parts], [c.mean_cov for c in parts])
        )
        return replace(parts[0], probability=1.0, sigma=sigma, mean_cov=mean_cov)

    def unbounded(self, scales: Array) -> ConicVarError:
        sizes = scales * [c.covariance.frobenius() for c in self.problem.prior]
        return ConicVarError(
            "the ratio has no bound over this family: the baseline's MSE vanishes under part "
            f"{preview(np.flatnonzero(sizes > WORTH_NAMING * sizes.max()))} (counting from 0, "
            "those of sigma first), and the estimator's does not. Give a finite factor, or "
            "annihilate it"
        )

    def _box(self, squares: Array) -> tuple[Array, Array]:
        """Only the scales' proportions matter, so with none known, any upper limits will do."""
        factors = np.array([c.factor for c in self.problem.prior])
        sizes = np.sqrt(squares)
        known = np.isfinite(factors)
        reach = FAR * np.max(sizes[known] * factors[known], initial=0)
        far = np.where(sizes > 0, reach / np.where(sizes > 0, sizes, 1), 1) if reach else 1.0
        return 1 / factors, np.where(known, factors, far)


def _stationary(own: Array, theirs: Array, low: Array, high: Array) -> Iterator[Array]:
    """Rows of scales within the box, among which are the ratio's extremes."""
    count, both = len(own), own + theirs
    for is_free in map(np.array, product([False, True], repeat=count)):
        if is_free.all() or np.any(is_free & ((low == high) | (np.diag(both) == 0))):
            continue
        ends = [
            [0.0] if f else np.unique([a, b]) for f, a, b in zip(is_free, low, high, strict=True)
        ]
        corners = np.array(list(product(*ends)))
        corners = corners[np.einsum("ij,ij->i", corners @ both, corners) > 0]
        # Each face spans its corner and the free axes, which are scaled to unit length.
        axes = np.broadcast_to(np.eye(count)[:, is_free], (len(corners), count, is_free.sum()))
        frames = np.concatenate([corners[:, :, None], axes], axis=2)
        lengths = np.sqrt(np.einsum("fik,fik->fk", frames, both @ frames))
        frames = frames / lengths[:, None, :]
        values, vectors = np.linalg.eigh(frames.swapaxes(1, 2) @ both @ frames)
        regular = values[:, 0] > FLAT
        whitener = vectors[regular] / np.sqrt(values[regular])[:, None, :]
        frames = frames[regular]
        white = frames @ whitener
        mixtures = whitener @ np.linalg.eigh(white.swapaxes(1, 2) @ own @ white)[1]
        of_corner = mixtures[:, :1, :] / lengths[regular][:, :1, None]
        points = frames @ mixtures / np.where(of_corner == 0, 1, of_corner)
        # A point outside the box is moved in, where it can do no harm.
        yield np.clip(points.swapaxes(1, 2).reshape(-1, count), low, high)
    yield high[None, :]
