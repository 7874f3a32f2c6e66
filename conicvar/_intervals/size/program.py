"""The shortest interval that the bound verifies, and what can be verified of any candidate.

Write A = FF', and let x_k(A) be the squared critical value that generator k needs. The program is

    minimise tr(AΨ)  subject to  g_k(A) = z² / x_k(A) ≥ 1  for every k.

Each g_k is concave and homogeneous of degree one. So dividing any A by its least g_k makes it
feasible. And since g_k(A') ≤ ⟨∇g_k(A), A'⟩, any A and any multipliers μ ≥ 0 show that no feasible
A' has a level below Σ μ_k / λ_max(G), where G = Σ μ_k ∇g_k(A), in coordinates where Ψ = I.

With a boost the program is convex only once c̃ = γ(c + h) is fixed. Then A must be hh'/β² plus a PSD
matrix, for β² = 1 - 1/γ², and the constraint is g_k(A - hh') ≥ γ². So the lower bound becomes

    ‖h‖²/β² + (γ² Σ μ_k - (1/β² - 1) h'Gh) / λ_max(G).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicvar._design.cones.members import Generators, Member
from conicvar._intervals.size.boost import Recentred
from conicvar._intervals.size.bound import joint_covariance
from conicvar._intervals.size.distribution import Gradients, normal_critical_value
from conicvar._intervals.size.worst_case import SizeBound, Worst
from conicvar._numerics.linalg import TOLERANCE, ZERO_SHARE, symmetrize
from conicvar._support.inputs import Array

#: A boosted interval is this much longer than it need be, so that a later check can confirm it
#: without finding the same boost to the last digit.
BOOST_MARGIN = 3e-5


@dataclass(frozen=True)
class Feasible:
    """An F for which the normal interval is verified to hold its level."""

    loadings: Array
    #: tr(FF'Ψ).
    level: float
    #: The candidate, scaled to just hold its level; and its worst generators.
    candidate: Recentred
    worst: Worst


@dataclass(frozen=True)
class Floor:
    #: No feasible estimator with the candidate's c̃ has a lower level.
    level: float
    #: The gradient's leading eigenvectors, and their eigenvalues over the candidate's own rate.
    directions: Array
    gains: Array


@dataclass(frozen=True)
class ShortestProgram:
    """A candidate is in the coordinates of the `frame`, and includes the critical value."""

    generators: Generators
    c: Array
    #: Columns B that span the admissible F, with B'ΨB = I.
    frame: Array
    size: float

    @property
    def critical_value(self) -> float:
        return normal_critical_value(self.size)

    def centre(self, candidate: Recentred) -> Array:
        return np.asarray(self.c + self.frame @ (candidate.factor @ candidate.shift))

    def feasible(self, candidate: Recentred, accuracy: float) -> Feasible:
        """The multiple of the candidate that just holds its level. Infinite if there is none."""
        loadings = self.frame @ candidate.factor
        bound = SizeBound(self.generators, self.centre(candidate), loadings)
        worst = bound.critical_value(self.size, accuracy)
        if not 0 < worst.bound < np.inf:
            return Feasible(loadings, np.inf, candidate, worst)
        candidate = candidate.times(worst.bound)
        margin = BOOST_MARGIN if candidate.shift.any() else TOLERANCE
        factor = candidate.interval()[0] * (1 + margin) / self.critical_value
        return Feasible(self.frame @ factor, float(np.sum(factor**2)), candidate, worst)

    def floor(
        self, candidate: Recentred, members: Sequence[Member], multipliers: Array, count: int
    ) -> Floor:
        """From multipliers on the log g of some members of the cone; with `count` directions."""
        from scipy.linalg import eigh

        whole, taken, reach = self._tangents(candidate, members, multipliers)
        gradient = whole - taken @ taken.T
        last = len(gradient) - 1
        values, vectors = eigh(gradient, subset_by_index=[max(last + 1 - count, 0), last])
        if len(values) < min(count, last + 1):  # LAPACK can fail to pick from tied eigenvalues.
            values, vectors = (each[..., -count:] for each in np.linalg.eigh(gradient))
        # With few degrees of freedom and a high level, most digits of that difference cancel.
        largest = values[-1] + ZERO_SHARE * np.trace(whole)
        factor, (_, boost) = candidate.factor, candidate.interval()
        if boost.any():
            h, squared = factor @ candidate.shift, boost @ boost  # That is γ² - 1.
            rest = (1 + squared) * reach - h @ gradient @ h / squared
            level = (1 + squared) / squared * (h @ h) + max(rest, 0) / largest
            factor = factor - np.outer(factor @ boost, boost) / squared
        else:
            level = reach / largest
        own = np.vdot(factor, gradient @ factor) / np.sum(factor**2) if factor.any() else largest
        level *= (1 - TOLERANCE) / self.critical_value**2
        return Floor(float(level), vectors[:, ::-1], values[::-1] / own)

    def _tangents(
        self, candidate: Recentred, members: Sequence[Member], multipliers: Array
    ) -> tuple[Array, Array, float]:
        """G, as a matrix less a factor's square; and Σ μ_k."""
        c, loadings = self.centre(candidate), self.frame @ candidate.factor
        total = np.zeros((len(c), len(c)))
        taken = [np.zeros((len(c), 1))]
        reach = 0.0
        for member, multiplier in zip(members, multipliers, strict=True):
            if not multiplier > 0 or joint_covariance(member.sigma, c, loadings[:, :0]) is None:
                continue
            images = member.sigma._apply(np.column_stack([c, loadings]))
            variance = c @ images[:, 0]
            on_c = images[:, 0] / variance
            image = images[:, 1:] / variance - np.outer(on_c, c @ images[:, 1:] / variance)
            # A tangent at any A bounds g. So the modes that this member hardly sees are left out,
            # since their rounding errors would be magnified.
            weights, vectors = np.linalg.eigh(symmetrize(loadings.T @ image))
            is_seen = weights > TOLERANCE * weights[-1]
            if not is_seen.any():
                continue
            slope = Gradients.of(np.diag(weights[is_seen])[None], self.size)
            modes = image @ vectors[:, is_seen] @ slope.vectors[0] * np.sqrt(slope.of_modes[0])
            total += multiplier * slope.of_whole[0] / variance * member.sigma._dense()
            taken.append(
                np.column_stack([on_c * slope.of_whole[0] ** 0.5, modes]) * multiplier**0.5
            )
            reach += multiplier * np.exp(slope.logs[0])
        return self.frame.T @ total @ self.frame, self.frame.T @ np.hstack(taken), reach
