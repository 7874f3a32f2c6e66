"""The level: E[Y'AY] = tr(AΨ)."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import ZERO_SHARE, positive_part, symmetrize
from conicvar._numerics.solvers.constraints import Affine
from conicvar._programs.certificates.bounds import Bound, Evidence
from conicvar._programs.certificates.duality import decompositions
from conicvar._programs.certificates.faces import on_faces
from conicvar._programs.criteria import theorem_3
from conicvar._programs.criteria.base import (
    ClosedForm,
    Criterion,
    Objective,
    Split,
    least_scale,
    noise_of,
)
from conicvar._programs.reduced import alignment
from conicvar._programs.reduced.quadratic import SPECTRAL_TOLERANCE
from conicvar._programs.reduced.restrictions.base import AffineSet
from conicvar._programs.reduced.space import Space

#: A side constraint's multiplier is shrunk by each of these shares, to make a dual point feasible.
DISCOUNTS = (0.0, 1e-8, 1e-6, 1e-4, 1e-2)
#: A closed form inverts Ψ only if its eigenvalues are within this ratio.
WELL_CONDITIONED = 1e-6


class Level(Criterion):
    name = "level"
    is_linear = is_trace = whitens = is_unit_free = True

    def value(self, a: Blocks) -> float:
        return a.inner(self.problem.psi)

    def scale(self) -> float:
        size = self.problem.absolute_weights.inner(noise_of(self.problem))
        return max(size, least_scale(self.problem))

    def floor(self) -> Bound:
        target = self.problem.weights.inner(self.problem.sigma)
        if target < 0 and self.problem.any_mean:
            return Bound(0.0, self.problem.sigma.times(0))
        return Bound(target, self.problem.sigma)

    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        # If Ψ = Σ + Ω + a multiplier, then tr(AΨ) ≥ tr(AΣ) ≥ tr(WΣ).
        for discount in DISCOUNTS[:1] if evidence.multiplier is None else DISCOUNTS:
            arguments = (
                space,
                evidence.less_multiplier(self.problem.psi, 1 - discount),
                evidence.point,
            )
            for point in chain(
                decompositions(*arguments, evidence.interior_points), on_faces(*arguments)
            ):
                yield evidence.bound(self.problem.weights, point)

    def bound_without_slack(self, admissible: AffineSet, a: Blocks) -> Bound:
        # All of them expect the target.
        return replace(Bound.at(self.value(a)), sigma=self.problem.sigma)

    def dual_mean_cov(self, sigma: Blocks) -> Blocks:
        return self.problem.psi.plus(sigma, -1)

    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        gradient = space.gradient(self.problem.psi)
        size = space.typical(gradient if space.mixer is None else gradient @ space.mixer)
        return Objective(z.dot(gradient / size), unit * size)

    def split(self) -> Split:
        cost = self.whitening.frame(self.problem.psi)
        apart = cost.plus(self.problem.residual_projector, -1).flat()
        return Split(cost=cost, is_spectral=np.abs(apart).max() <= SPECTRAL_TOLERANCE)

    def may_have_closed_form(self) -> bool:
        problem = self.problem
        full = problem.any_mean and problem.has_full_cone
        return full or not problem.design.means.dimension or theorem_3.may_be_aligned(problem)

    def closed_form(self) -> ClosedForm | str:
        found = theorem_3.first_optimum(self.problem, self._part_ii, self._beyond_the_paper())
        if isinstance(found, ClosedForm) and found.sigma is None:
            return replace(found, sigma=self.problem.sigma)  # It is unbiased under the prior.
        return found

    def _part_ii(self) -> ClosedForm | str:
        problem = self.problem
        if reason := theorem_3.obstruction(problem):
            return reason
        if problem.spectral is not None and problem.spectral.contained:
            basis = problem.spectral.basis
            return ClosedForm(
                None,
                "ET is optimal in the spectral class by Theorem 3(ii)(a): containment holds",
                sigma=_on_positive_directions(
                    problem.weights, basis.compose(basis.diagonal(problem.psi))
                ),
            )
        if alignment.contained_basis(problem.design, [problem.psi]):
            return ClosedForm(
                None,
                "ET is optimal by Theorem 3(ii)(b): containment holds in an eigenbasis in which "
                "the second moment Ψ is diagonal",
                sigma=_on_positive_directions(problem.weights, problem.psi),
            )
        return theorem_3.unaligned(problem, "the second moment Ψ is not diagonal in such a basis")

    def _beyond_the_paper(self) -> Iterator[ClosedForm]:
        problem, weights, psi = self.problem, self.problem.weights, self.problem.psi
        yield from theorem_3.plug_in(problem)
        if (
            problem.has_full_cone
            and problem.any_mean
            and psi.lowest() > WELL_CONDITIONED * psi.norm()
        ):
            root, inverse = psi.spectral_map(np.sqrt), psi.spectral_map(lambda x: x**-0.5)
            a = weights.map(
                lambda w, r, s: symmetrize(s @ positive_part(r @ w @ r) @ s), root, inverse
            )
            # Inverting Ψ magnifies rounding, so both conditions are restored explicitly.
            a = a.plus(a.negative_part())
            a = a.plus(a.plus(weights, -1).negative_part())
            whitened = weights.map(lambda w, r: symmetrize(r @ w @ r), root)
            kept = _on_positive_directions(whitened, problem.symmetry.identity())
            sigma = kept.map(lambda p, r: symmetrize(r @ p @ r), root)
            reason = "on the PSD cone the optimum is R⁻¹(RWR)⁺R⁻¹, where R² = Ψ"
            yield ClosedForm(a, reason, sigma=sigma)


def _on_positive_directions(weights: Blocks, second_moment: Blocks) -> Blocks:
    """The part of a second moment that commutes with W which lies where W is positive."""
    cut = ZERO_SHARE * weights.norm()
    return second_moment.compress(weights.spectral_map(lambda values: 1.0 * (values > cut)))
