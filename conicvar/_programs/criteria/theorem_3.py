"""The conditions for ET's optimality that the paper's criteria share."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import TOLERANCE
from conicvar._programs.certificates.repair import Candidate, holds_at_every_scale
from conicvar._programs.criteria.base import ClosedForm
from conicvar._programs.reduced import alignment
from conicvar._programs.reduced.reduction import Reduced

UNRESTRICTED = "Theorem 3 needs unrestricted means"
#: Only a difference above this share rules alignment out, so that no closed form is missed.
CLEARLY_UNALIGNED = 100 * TOLERANCE


def first_optimum(
    problem: Reduced, theorem: Callable[[], ClosedForm | str], others: Iterable[ClosedForm] = ()
) -> ClosedForm | str:
    """ET if `theorem` applies; else the first of the `others` that is admissible; else why not."""
    if not problem.et_feasible:
        verdict: ClosedForm | str = "ET does not satisfy the side constraints"
    elif problem.units and not problem.has_psd_weights:
        verdict = "ET depends on the rows' units, and these are too unequal to apply Theorem 3"
    else:
        verdict = theorem() if problem.any_mean else UNRESTRICTED
    if isinstance(verdict, ClosedForm):
        return verdict
    if problem.weights.frobenius() == 0:
        return ClosedForm(None, "the target is zero, so A = 0 is exact")

    def is_admissible(a: Blocks) -> bool:
        candidate = Candidate(a, [None] * len(problem.pieces))
        return problem.meets_restrictions(a) and holds_at_every_scale(problem, candidate)

    return next((f for f in others if f.matrix is None or is_admissible(f.matrix)), verdict)


def plug_in(problem: Reduced) -> Iterator[ClosedForm]:
    if problem.design.means.dimension == 0:
        yield ClosedForm(problem.weights, "the mean is known, so the plug-in W is unbiased")


def may_be_aligned(problem: Reduced) -> bool:
    """False if a few products show that Theorem 3(ii) and (iii) cannot apply."""
    weights, residuals = problem.weights, problem.restrictions.residuals
    if problem.spectral is not None or weights.frobenius() == 0:
        return True
    if not problem.any_mean:
        return False
    # They need an eigenbasis of W in which Ψ is diagonal, and W⁺X = 0, so X'WX ⪯ 0.
    probe = np.random.default_rng(0).standard_normal((weights.size, 1))
    one, other = weights @ (problem.psi @ probe), problem.psi @ (weights @ probe)
    noise = CLEARLY_UNALIGNED * weights.frobenius() * np.linalg.norm(probe)
    hidden = 0 * probe if residuals is None else probe - residuals.projector @ probe
    commutes = np.linalg.norm(one - other) <= noise * problem.psi.frobenius()
    return bool(commutes and weights.estimate(hidden[:, 0]) <= noise)


def obstruction(problem: Reduced) -> str | None:
    """Why containment fails, if that is quick to see."""
    if len(problem.pieces) < 2 and (
        found := alignment.obstruction(problem.pieces, problem.weights)
    ):
        return (
            "Theorem 3 needs the cone to hold qq' for each eigenvector q of W, and this fails for "
            f"the eigenvalue {found[0]:.6g}, so containment does not hold"
        )
    return None


def unaligned(problem: Reduced, fault: str) -> str:
    if alignment.contained_basis(problem.design):
        return f"containment holds in an eigenbasis of W, but {fault}"
    return "containment is undecided: no eigenbasis of W was found that the cone holds"
