"""The shortest interval that the bound verifies, and what can be verified of any candidate.

Write A = FF', and let x_k(A) be the squared critical value that generator k needs. The program is

    minimise tr(AΨ)  subject to  g_k(A) = z² / x_k(A) ≥ 1  for every k.

Each g_k is concave and homogeneous of degree one. So dividing any A by its least g_k makes it
feasible. And since g_k(A') ≤ ⟨∇g_k(A), A'⟩, any A and any multipliers μ ≥ 0 show that no feasible
A' has a level below Σ μ_k / λ_max(Σ μ_k ∇g_k(A)), in coordinates where Ψ = I.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from conicvar._size.bound import Generators, Member, SizeBound, Worst
from conicvar._size.distribution import (
    Gradients,
    normal_critical_value,
)
from conicvar._support.inputs import Array
from conicvar._support.linalg import TOLERANCE, ZERO_SHARE, symmetrize


@dataclass(frozen=True)
class Feasible:
    """An F for which the normal interval is verified to hold its level."""

    loadings: Array
    #: tr(FF'Ψ).
    level: float
    #: For the candidate before it was scaled, whose critical value is the `bound`.
    worst: Worst


@dataclass(frozen=True)
class Floor:
    #: No feasible estimator has a lower level.
    level: float
    #: The gradient's leading eigenvectors, and their eigenvalues over the candidate's own rate.
    directions: Array
    gains: Array


@dataclass(frozen=True)
class ShortestProgram:
    """A candidate is the `factor` Z of F = `frame` · Z."""

    generators: Generators
    c: Array
    #: Columns B that span the admissible F, with B'ΨB = I.
    frame: Array
    size: float

    @property
    def critical_value(self) -> float:
        return normal_critical_value(self.size)

    def feasible(self, factor: Array, accuracy: float) -> Feasible:
        """The multiple of the candidate that just holds its level. Infinite if there is none."""
        loadings = self.frame @ factor
        worst = SizeBound(self.generators, self.c, loadings).critical_value(self.size, accuracy)
        multiple = worst.bound * (1 + TOLERANCE) / self.critical_value
        if np.isinf(multiple):
            return Feasible(loadings, np.inf, worst)
        return Feasible(multiple * loadings, multiple**2 * float(np.sum(factor**2)), worst)

    def floor(
        self, factor: Array, members: Sequence[Member], multipliers: Array, count: int
    ) -> Floor:
        """From multipliers on the log g of some members of the cone; with `count` directions."""
        from scipy.linalg import eigh

        loadings, n = self.frame @ factor, len(self.c)
        total, taken, reach = np.zeros((n, n)), [], 0.0
        for member, multiplier in zip(members, multipliers, strict=True):
            if not multiplier > 0:
                continue
            images = member.sigma._apply(np.column_stack([self.c, loadings]))
            images /= (variance := self.c @ images[:, 0])
            on_c, image = (
                images[:, 0],
                images[:, 1:] - np.outer(images[:, 0], self.c @ images[:, 1:]),
            )
            # A tangent at any A bounds g. So the modes that this member hardly sees are left out,
            # since their rounding errors would be magnified.
            weights, vectors = np.linalg.eigh(symmetrize(loadings.T @ image))
            is_seen = weights > TOLERANCE * weights[-1]
            slope, image = (
                Gradients.of(np.diag(weights[is_seen])[None], self.size),
                image @ vectors[:, is_seen],
            )
            total += multiplier * slope.of_whole[0] / variance * member.sigma._dense()
            modes = image @ slope.vectors[0] * np.sqrt(slope.of_modes[0])
            taken.append(
                np.column_stack([on_c * slope.of_whole[0] ** 0.5, modes]) * multiplier**0.5
            )
            reach += multiplier * np.exp(slope.logs[0]) / self.critical_value**2
        low_rank = self.frame.T @ np.hstack(taken)
        whole = self.frame.T @ total @ self.frame
        gradient = whole - low_rank @ low_rank.T
        last = len(gradient) - 1
        values, vectors = eigh(gradient, subset_by_index=[max(last + 1 - count, 0), last])
        if len(values) < min(count, last + 1):  # LAPACK can fail to pick from tied eigenvalues.
            values, vectors = (each[..., -count:] for each in np.linalg.eigh(gradient))
        own = np.sum(multipliers[multipliers > 0]) / np.sum(factor**2)
        # With few degrees of freedom and a high level, most digits of that difference cancel.
        largest = values[-1] + ZERO_SHARE * np.trace(whole)
        return Floor(reach / largest * (1 - TOLERANCE), vectors[:, ::-1], values[::-1] / own)
