"""Theorem 2's two conditions on a given estimator, judged so that no change of units matters.

The margins are first found in the units of the cone's own members. A tolerance there hides the rows
on which A and W are both small. So unless the margins are clearly positive, they are found again in
the units in which the rows of A and W are alike, and that second look can overturn the first.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from conicvar._design.cones import membership
from conicvar._design.cones.base import Cone, summands
from conicvar._design.cones.generated import IID
from conicvar._design.cones.patterns import PSD, cliques_of, is_zero_pattern
from conicvar._design.cones.pieces import Completion, Margin
from conicvar._design.cones.rounding import doubtful_rays
from conicvar._design.cones.sections import clique_margin, lowest_direction
from conicvar._design.design import Design
from conicvar._design.means import vectors_of
from conicvar._design.units import design_in_units, units_of_cone, units_of_forms
from conicvar._matrices.operators.base import Gram, Identity, Operator
from conicvar._matrices.operators.units import Units, could_be_rounding, diagonal_of, row_sizes
from conicvar._matrices.truncation.base import Truncation
from conicvar._numerics.linalg import ROUNDING, norm_from_below
from conicvar._programs.reduced.moments import restricted_to_means
from conicvar._programs.reduced.reduction import reduce_problem
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, preview

#: The search for a witness in a large design stops at this relative residual.
WITNESS_ACCURACY = 1e-7
#: The most entries that the blocks on a pattern's cliques may have there.
CLIQUE_ENTRY_LIMIT = 2e8
#: The steps of the power method that give the scale of a design too large to reduce.
NORM_STEPS = 12


@dataclass(frozen=True)
class Finding:
    """One condition's margin in the user's units, and whether it holds."""

    holds: bool | None
    margin: Margin
    #: The margin's upper bound over the size of A and W, in the units in which it was judged.
    share: float


@dataclass(frozen=True)
class Conditions:
    c1: Finding
    c2: Finding
    #: The size of A and W that the margins, in the user's units, are to be read against.
    scale: float
    notes: tuple[str, ...] = ()

    @property
    def hold(self) -> bool | None:
        return all_hold([self.c1.holds, self.c2.holds])


def all_hold(verdicts: list[bool | None]) -> bool | None:
    """False if any fails, and otherwise None if any is undecided."""
    return False if False in verdicts else None if None in verdicts else True


def conditions_of(
    design: Design, a: Operator, tolerance: float = membership.VERDICT_TOLERANCE
) -> Conditions:
    first = _in_units(design, a, units_of_cone(design), tolerance)
    if first.hold is False or _is_et(design, a):
        return first
    try:
        if not (units := units_of_forms(design, a, design.weights)):
            return first
    except TooLargeError:  # A has no entries to read, so W alone shows the units.
        if not (units := units_of_forms(design, design.weights)):
            return first
    sizes = row_sizes(design.weights) + np.abs(_diagonal_if_known(a))
    least = min(first.c1.margin.lower, first.c2.margin.lower) - ROUNDING * sizes.max()
    if first.hold and least >= 0:
        return first
    second = _in_units(design, a, units, tolerance)
    if second.hold is False and (faint := _faint_rows(a, sizes)).any():
        note = (
            f"it falls short on the scale of rows {preview(np.flatnonzero(faint))}, which are so "
            "small in A and W that they may be rounded zeros. If so, set them to zero."
        )
        c1, c2 = (replace(c, holds=c.holds or None) for c in (second.c1, second.c2))
        return replace(second, c1=c1, c2=c2, notes=(note,))
    c1, c2 = _both(first.c1, second.c1, tolerance), _both(first.c2, second.c2, tolerance)
    return Conditions(c1, c2, min(first.scale, second.scale) if not second.hold else first.scale)


def _is_et(design: Design, a: Operator) -> bool:
    return isinstance(a, Truncation) and a.weights._same(design.weights)


def _both(first: Finding, second: Finding, tolerance: float) -> Finding:
    """The second look magnifies the rounding in small rows, so there the tolerance is enough."""
    if second.holds is False or (second.holds and not first.holds):
        return second
    is_confirmed = second.holds or second.share >= -tolerance
    return first if is_confirmed else replace(first, holds=None)


def _faint_rows(a: Operator, sizes: Array) -> Array:
    """The rows that are not empty, but may be what rounding left of empty ones."""
    probe = np.random.default_rng(0).uniform(1, 2, (a.size, 1))
    return np.asarray(could_be_rounding(sizes) & ((sizes > 0) | (a._apply(probe)[:, 0] != 0)))


def _diagonal_if_known(a: Operator) -> Array:
    try:
        return diagonal_of(a)
    except TooLargeError:
        return np.zeros(a.size)


def _in_units(design: Design, a: Operator, units: Units, tolerance: float) -> Conditions:
    evidence = [
        Completion(units.form(proof.psd), proof.multipliers)  # type: ignore[arg-type]
        for proof in getattr(a, "completions", ())
    ]
    doubts = []
    design_there = design_in_units(design, units)
    a_there = units.form(a)
    try:
        problem = reduce_problem(design_there, extras=[a_there])
    except TooLargeError:
        scale, c1, c2 = _matrix_free(design_there, a_there)
    else:
        (blocks,), weights = problem.extras, problem.weights
        scale = max(blocks.norm(), weights.norm())
        c1 = membership.dual_margin(problem.pieces, blocks.plus(weights, -1), scale, evidence)
        c2 = lowest_direction(restricted_to_means(problem, blocks))
        assert isinstance(c2.witness, Gram)
        c2 = replace(c2, witness=Gram(design_there.means.projector @ c2.witness.factor))
        if membership.verdict(c1, scale, tolerance) is not False:
            doubts = [
                d for p in problem.pieces for d in doubtful_rays(p, blocks, weights, tolerance)
            ]
    if design_there.means.dimension == 0:
        c2 = Margin(np.inf, np.inf)

    def finding(margin: Margin) -> Finding:
        holds = membership.verdict(margin, scale, tolerance)
        share = (margin.upper if holds is False else margin.lower) / (scale or 1.0)
        return Finding(holds, _in_users_units(margin, units), share)

    first = finding(c1)
    if short := [doubt for doubt in doubts if doubt.is_short]:
        sigma = short[0].sigma
        upper = short[0].bias / sigma.trace()
        margin = Margin(min(c1.lower, upper), upper, sigma.times(1 / sigma.trace()))
        first = Finding(False, _in_users_units(margin, units), -np.inf)
    elif doubts:
        first = replace(first, holds=None, share=-np.inf)
    largest = 1.0 if units.scales is None else float(units.scales.max())
    return Conditions(first, finding(c2), scale / largest**2)


def _in_users_units(margin: Margin, units: Units) -> Margin:
    """A trace of one in the working units is between the least and the largest d² there."""
    if (scales := units.scales) is None:
        return margin
    lower = margin.lower / (scales.min() if margin.lower < 0 else scales.max()) ** 2
    if margin.witness is None or not np.isfinite(margin.upper):
        return replace(margin, lower=lower)
    sigma = units.form(margin.witness)
    trace = float(diagonal_of(sigma).sum()) or 1.0
    sigma = Gram(sigma.factor / np.sqrt(trace)) if isinstance(sigma, Gram) else sigma / trace
    return replace(margin, lower=lower, upper=margin.upper / trace, witness=sigma)


def _matrix_free(design: Design, a: Operator) -> tuple[float, Margin, Margin]:
    """The scale and both margins from structure and products alone, for large irregular designs."""
    scale = norm_from_below(design.weights, NORM_STEPS)
    if _is_et(design, a):  # W⁺ ⪰ 0 and W⁺ ⪰ W
        return scale, Margin(0.0, np.inf), Margin(0.0, np.inf)
    scale = max(norm_from_below(a, NORM_STEPS), scale)
    b = a - design.weights
    c1 = membership.least([_cone_margin(cone, b, scale) for cone in summands(design.cone)])
    if vectors_of(design.means).is_complement or not design.means.dimension:
        return scale, c1, _lowest(a, design.means.projector, scale)
    basis = vectors_of(design.means).basis
    values, vectors = np.linalg.eigh(a.estimate(basis))
    return scale, c1, Margin(values[0], values[0], Gram(basis @ vectors[:, :1]))


def _cone_margin(cone: Cone, b: Operator, scale: float) -> Margin:
    if b._is_psd():
        return Margin(0.0, np.inf)
    if isinstance(cone, PSD):
        return _lowest(b, Identity(b.size), scale)
    try:
        if isinstance(cone, IID):
            mean = float(diagonal_of(b).mean())
            return Margin(mean, mean, Identity(b.size) / b.size)
        if is_zero_pattern(cone):
            cliques = cliques_of(cone)
            if (
                cliques is not None
                and sum(c.size * c.shape[1] for c in cliques) <= CLIQUE_ENTRY_LIMIT
            ):
                return clique_margin(b, cliques)
            # Single rows are cliques of every pattern: they can refute, though never prove.
            found = clique_margin(b, [np.arange(b.size)[:, None]])
            return Margin(-np.inf, found.upper, found.witness)
    except TooLargeError:
        pass
    return Margin(-np.inf, np.inf)


def _lowest(matrix: Operator, projector: Operator, scale: float) -> Margin:
    """Any direction with a negative Rayleigh quotient is a witness, converged or not."""
    from scipy.sparse.linalg import lobpcg

    if matrix._is_psd():
        return Margin(0.0, np.inf)

    def product(x: Array) -> Array:
        inside = projector._apply(x)
        return np.asarray(projector._apply(matrix._apply(inside)) + scale * (x - inside))

    start = np.random.default_rng(0).standard_normal((matrix.size, 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        _, vector = lobpcg(product, start, largest=False, tol=WITNESS_ACCURACY * scale, maxiter=200)
    vector = projector._apply(vector)
    if np.linalg.norm(vector) < 0.1:
        return Margin(-np.inf, np.inf)
    vector /= np.linalg.norm(vector)
    return Margin(-np.inf, float(matrix._form(vector)[0][0, 0]), Gram(vector))
