"""Minimal correction: the largest μ'(A - W)μ over unit vectors of M; zero when M = {0}."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from conicvar._design.units import units_of_forms
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.graded import has_graded_rows, nonzero_eigenpairs
from conicvar._numerics.linalg import ZERO_SHARE, range_basis, symmetrize
from conicvar._numerics.solvers.constraints import Affine, Semidefinite
from conicvar._programs.certificates.bounds import SUM_ERROR, Bound, Evidence
from conicvar._programs.certificates.duality import decompositions
from conicvar._programs.certificates.faces import on_faces
from conicvar._programs.criteria import theorem_3
from conicvar._programs.criteria.base import ClosedForm, Criterion, Objective, Split
from conicvar._programs.reduced.moments import lowest_on_means
from conicvar._programs.reduced.restrictions.base import AffineSet
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.spectra import Spectrum, Subspace, water_level
from conicvar._support.inputs import Array

#: Shares of the identity that are added to the second moment, so that the dual has an interior.
#: With none, the dual point is sought on a face of its cones.
RIDGES = (1e-9, 1e-7, 1e-5, 1e-3, 0.0)


class MinimalCorrection(Criterion):
    name = "minimal_correction"
    title = "minimal correction"
    needs_prior = False
    is_linear = True
    is_smooth = False
    blocks_on_means = 1

    def value(self, a: Blocks) -> float:
        return -lowest_on_means(self.problem, self.problem.weights.plus(a, -1), default=0.0)

    def scale(self) -> float:
        """Where the rows of W differ widely, the correction may be for its smallest eigenvalue."""
        problem, norm = self.problem, self.problem.weights.norm()
        design, residuals = problem.design, problem.residual_projector
        if not problem.has_graded_weights or not norm:
            return norm
        if (scales := units_of_forms(design, design.weights, residuals=residuals).scales) is None:
            return norm
        values = np.concatenate([nonzero_eigenpairs(w)[0] for w in problem.weights.blocks])
        return float(max(np.abs(values).min(), norm * (scales.min() / scales.max()) ** 2))

    def metric(self) -> Blocks:
        return self.problem.symmetry.identity()

    def floor(self) -> Bound:
        """(C2) forces a correction of -μ'Wμ at every unit vector μ of M."""
        problem, weights = self.problem, self.problem.weights
        if not self._may_lose_small_rows:
            return Bound(-lowest_on_means(problem, weights, default=0.0))
        blocks = zip(weights.blocks, self._means, strict=True)
        return Bound(max(_forced_correction(w, means) for w, means in blocks if means.size))

    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        # For Z ⪰ 0 on M, the correction is at least (tr(AZ) - tr(WZ)) / tr Z: a level problem.
        weights, second_moment = self.problem.weights, evidence.second_moment
        if second_moment is None:
            return
        second_moment = self.problem.on_means(second_moment.map(symmetrize))
        second_moment = second_moment.plus(second_moment.negative_part())
        if second_moment.trace() <= 0:
            return
        for ridge in RIDGES:
            z = second_moment.plus(self.problem.mean_projector, ridge * second_moment.norm())
            for point in (decompositions if ridge else on_faces)(
                space, evidence.less_multiplier(z), evidence.point
            ):
                bound = evidence.bound(weights, point, -weights.inner(z))
                yield replace(bound, value=bound.value / z.trace())

    def bound_without_slack(self, admissible: AffineSet, a: Blocks) -> Bound:
        return Bound.at(self.value(a))  # All of them vanish on M.

    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        problem, t = self.problem, Affine.variable(1)
        means = space.compression(self._means)
        if not means.sizes.any():
            return Objective(t.dot(np.ones(1)), unit, [t.expression() == 0])
        ceiling = t.then(means.pack(problem.symmetry.identity())[:, None])
        ceiling += means.pack(problem.weights) / unit
        below = Semidefinite(ceiling + -z.then(means.rows), means.sizes)
        return Objective(
            t.dot(np.ones(1)), unit, below.constraints, lambda: means.lift(below.multiplier())
        )

    def split(self) -> Split:
        if not self.problem.design.means.dimension:
            return Split()
        prox = _CorrectionProx(self.problem.weights, self._means)
        return Split(prox=prox, second_moment=prox.multiplier)

    def may_have_closed_form(self) -> bool:
        return True

    def closed_form(self) -> ClosedForm | str:
        known = theorem_3.first_optimum(self.problem, self._part_i, self._beyond_the_paper())
        if isinstance(known, str) or not self._may_lose_small_rows:
            return known
        can_be_negative = not (self.problem.any_mean or self.problem.has_full_cone)
        return replace(known, floor=max(self.floor().value, -np.inf if can_be_negative else 0.0))

    def _part_i(self) -> ClosedForm | str:
        if not self.problem.pieces:
            return "Theorem 3(i) needs a cone other than {0}"
        return ClosedForm(
            None, "ET is optimal by Theorem 3(i): the means are unrestricted and S is not {0}"
        )

    def _beyond_the_paper(self) -> Iterator[ClosedForm]:
        problem, weights = self.problem, self.problem.weights
        yield from theorem_3.plug_in(problem)
        # (C2) alone forces a correction of -λ_min(V'WV), and A ⪰ W forces one of zero.
        if problem.has_full_cone or lowest_on_means(problem, weights) <= 0:
            corrected = weights.plus(problem.on_means(weights).negative_part())
            yield ClosedForm(
                corrected, "W plus the negative part of its restriction to M is optimal"
            )

    @property
    def _may_lose_small_rows(self) -> bool:
        """Whether the rounding in W's large rows could exceed the whole correction."""
        has_means = self.problem.design.means.dimension > 0
        return has_means and any(map(has_graded_rows, self.problem.weights.blocks))

    @property
    def _means(self) -> list[Array]:
        return [range_basis(block) for block in self.problem.mean_projector.blocks]


def _forced_correction(weights: Array, means: Array) -> float:
    """-μ'Wμ at the worst μ that is found, less the rounding that W's large rows may have added."""
    is_restricted = means.shape[1] < len(means)
    on_means = symmetrize(means.T @ weights @ means) if is_restricted else weights
    values, vectors = nonzero_eigenpairs(on_means)
    if len(values) < len(on_means) and values.min(initial=0) >= 0:
        return float(-ZERO_SHARE * np.linalg.norm(weights))
    mean = means @ vectors[:, 0] if is_restricted else vectors[:, 0]
    # Rounding may also have moved μ out of M, in any row.
    rounding = SUM_ERROR * (np.abs(mean) + is_restricted) @ np.abs(weights) @ np.abs(mean)
    return float(-mean @ weights @ mean - rounding)


@dataclass
class _CorrectionProx:
    """The largest eigenvalue of A - W on M. Its proximal map levels off the highest ones."""

    weights: Blocks
    means: Subspace
    _second_moment: Blocks = field(init=False)

    def __call__(self, point: Array, step: float) -> Array:
        correction = self.weights.symmetry.unflatten(point).plus(self.weights, -1)
        spectrum = Spectrum(correction, self.means)
        level = water_level(spectrum.values, spectrum.copies, 0.0, step)
        self._second_moment = spectrum.compose(np.maximum(spectrum.values - level, 0) / step)
        return np.asarray(point - step * self._second_moment.flat())

    def multiplier(self) -> Blocks:
        """The second moment, of unit trace, under which the level is the correction."""
        return self._second_moment
