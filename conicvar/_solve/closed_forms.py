"""Optima that need no solver, each with the conditions under which it may be used."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from conicvar._operators.base import Operator
from conicvar._reduced import alignment
from conicvar._reduced.criteria import Criterion, lowest_on_means
from conicvar._reduced.reduction import Reduced
from conicvar._support.linalg import TOLERANCE, positive_part, symmetrize
from conicvar._symmetry.symmetry import Blocks


@dataclass(frozen=True)
class ClosedForm:
    matrix: Blocks | None  # None stands for ET
    reason: str


def may_have_closed_form(criterion: Criterion) -> bool:
    """False if a few products rule every closed form out, long before an `eigh` could."""
    problem = criterion.problem
    weights, sides = problem.weights, problem.restrictions
    if not criterion.needs_prior or sides.spectral is not None or weights.frobenius() == 0:
        return True
    if not problem.any_mean:
        return criterion.is_linear and problem.design.means.dimension == 0
    if criterion.is_linear and any(piece.is_full for piece in problem.pieces):
        return True
    # What is left needs an eigenbasis of W in which Ψ is diagonal, and W⁺X = 0, so X'WX ⪯ 0.
    probe = np.random.default_rng(0).standard_normal((weights.size, 1))
    one, other = weights @ (problem.psi @ probe), problem.psi @ (weights @ probe)
    noise = 100 * TOLERANCE * weights.frobenius() * np.linalg.norm(probe)
    hidden = 0.0 if sides.residuals is None else probe - sides.residuals.projector @ probe
    commutes = np.linalg.norm(one - other) <= noise * problem.psi.frobenius()
    return bool(commutes and weights.estimate((hidden * np.ones(probe.shape))[:, 0]) <= noise)


def closed_form(criterion: Criterion, contained: bool) -> ClosedForm | str:
    """A known optimum, or else the reason why Theorem 3 does not give one.

    `contained` says whether containment holds in the basis of the spectral class, if any.
    """
    problem = criterion.problem
    if not problem.et_feasible:
        reason = "ET does not satisfy the side constraints"
    else:
        applies, reason = _theorem_3(criterion, contained)
        if applies:
            return ClosedForm(None, reason)
    for form in _beyond_the_paper(criterion):
        if form.matrix is None or problem.meets_restrictions(form.matrix):
            return form
    return reason


def _theorem_3(criterion: Criterion, contained: bool) -> tuple[bool, str]:
    problem = criterion.problem
    design, spectral = problem.design, problem.restrictions.spectral
    if not problem.any_mean:
        return False, "Theorem 3 needs unrestricted means"
    if criterion.name == "minimal_correction":
        if not problem.pieces:
            return False, "Theorem 3(i) needs a cone other than {0}"
        return True, "ET is optimal by Theorem 3(i): the means are unrestricted and S is not {0}"
    if len(problem.pieces) < 2 and (
        found := alignment.obstruction(problem.pieces, problem.weights)
    ):
        return (
            False,
            f"containment does not hold: W's eigenspace for {found[0]:.6g} has no basis in S",
        )
    if criterion.name == "level":
        if spectral is not None and contained:
            return (
                True,
                "ET is optimal in the spectral class by Theorem 3(ii)(a): containment holds",
            )
        if alignment.contained_basis(design, [problem.psi]):
            return True, (
                "ET is optimal by Theorem 3(ii)(b): containment holds in an eigenbasis in which "
                "the second moment Ψ is diagonal"
            )
        return _unaligned(problem, "the second moment Ψ is not diagonal in such a basis")
    if any(component.noise is not None for component in problem.prior):
        return False, "Theorem 3(iii) needs noise with Gaussian third and fourth cumulants"
    sigmas: list[Operator] = [component.sigma for component in problem.prior]
    if spectral is not None and contained and alignment.diagonalizes(spectral, sigmas):
        return True, (
            "ET is optimal in the spectral class by Theorem 3(iii): containment holds and the "
            "prior's Σ is aligned"
        )
    if any(component.mean.any() for component in problem.prior) and spectral is None:
        return _unaligned(
            problem, "with a nonzero mean, Theorem 3(iii) covers the spectral class only"
        )
    covariances = [*sigmas, *(component.mean_cov for component in problem.prior)]
    if spectral is None and alignment.contained_basis(design, covariances):
        return True, (
            "ET is optimal by Theorem 3(iii), which extends to every A here: containment holds, "
            "and the prior's Σ and its centred Gaussian μ are aligned"
        )
    return _unaligned(problem, "the prior's covariances are not diagonal in such a basis")


def _unaligned(problem: Reduced, fault: str) -> tuple[bool, str]:
    if alignment.contained_basis(problem.design):
        return False, f"containment holds in an eigenbasis of W, but {fault}"
    return False, "containment is undecided: no eigenbasis of W was found that the cone holds"


def _beyond_the_paper(criterion: Criterion) -> Iterator[ClosedForm]:
    problem, weights = criterion.problem, criterion.problem.weights
    full = any(piece.is_full for piece in problem.pieces)
    if weights.frobenius() == 0:
        yield ClosedForm(None, "the target is zero, so A = 0 is exact")
    elif criterion.name == "mse":
        return
    elif problem.design.means.dimension == 0:
        yield ClosedForm(weights, "the mean is known, so the plug-in W is unbiased")
    elif criterion.name == "minimal_correction":
        # (C2) alone forces a correction of -λ_min(V'WV), and A ⪰ W forces one of zero.
        if full or lowest_on_means(problem, weights) <= 0:
            corrected = weights.plus(problem.on_means(weights).negative_part())
            yield ClosedForm(
                corrected, "W plus the negative part of its restriction to M is optimal"
            )
    elif full and problem.any_mean and problem.psi.lowest() > 1e-6 * problem.psi.norm():
        root = problem.psi.spectral_map(np.sqrt)
        inverse = problem.psi.spectral_map(lambda values: values**-0.5)
        a = weights.map(lambda w, r, s: symmetrize(s @ positive_part(r @ w @ r) @ s), root, inverse)
        # Inverting Ψ magnifies rounding, so both conditions are restored explicitly.
        a = a.plus(a.negative_part())
        a = a.plus(a.plus(weights, -1).negative_part())
        yield ClosedForm(a, "on the PSD cone the optimum is R⁻¹(RWR)⁺R⁻¹, where R² = Ψ")
