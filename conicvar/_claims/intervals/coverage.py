"""Does an interval hold its level over a cone?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conicvar._certificates.conditions import conditions_of
from conicvar._claims.intervals.adversary import Adversary
from conicvar._claims.intervals.factored import Case, Factored
from conicvar._claims.validity import Witness, array_if_small
from conicvar._model.cones.base import caveats, listed_generators
from conicvar._model.cones.generated import Generated
from conicvar._model.cones.membership import VERDICT_TOLERANCE
from conicvar._model.design import Design, as_design
from conicvar._model.interval import as_coverage, centre_of
from conicvar._model.units import design_in_units, telling_sizes, units_of_cone
from conicvar._operators.base import Gram, Operator, as_operator, zero
from conicvar._operators.units import Units, diagonal_of, reciprocals
from conicvar._size.bound import Member, SizeBound, exact_size, joint_covariance, unlisted
from conicvar._size.distribution import normal_critical_value
from conicvar._support.errors import ConicVarError, within_memory
from conicvar._support.inputs import Array, is_number, precision_of
from conicvar._support.linalg import TOLERANCE
from conicvar._support.reports import Report, Table

#: The exact size is worked out at this many of the generators that were tried, the worst first.
EXACT_CASES = 12
#: An exact critical value is sought within e to this power of one.
LARGEST_LOG = 12.0


@dataclass(frozen=True, repr=False, eq=False)
class Coverage(Report):
    """The verdict of `coverage`. The least coverage lies between `lower` and `upper`.

    Attributes:
        holds: Whether the interval holds its level over the whole design; None if undecided.
        lower: No mean, and no member of the cone, has a lower coverage. It is verified, and is zero
            where nothing can be.
        upper: The coverage under `witness`.
        witness: The worst (μ, Σ) that was found, with the estimate's bias there.
        critical_value: The least that is verified to give the level, or None.
        level: The level that was asked about.
        used_critical_value: The z of the interval that was judged.
        worst_case: The witness, in words.
        notes: Anything else that a reader of the verdict should know.
    """

    holds: bool | None
    lower: float
    upper: float
    witness: Witness | None
    critical_value: float | None
    level: float
    used_critical_value: float
    worst_case: str
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.holds is True

    def _table(self) -> Table:
        level = f"{100 * self.level:g}%"
        title, finding = {
            True: (f"The interval holds its {level}", "no case in the design covers less"),
            False: (f"The interval does not hold its {level}", "the witness covers less"),
            None: (
                f"Undecided whether the interval holds its {level}",
                "no case was found that covers less, but none is ruled out",
            ),
        }[self.holds]
        lower = np.floor(1e5 * (self.lower + TOLERANCE)) / 1e5
        needed = self.critical_value and np.ceil(1e4 * (self.critical_value - TOLERANCE)) / 1e4
        rows = [
            ("finding", f"{finding}, if the errors are normal"),
            ("interval", f"c'Y ± {self.used_critical_value:.5g} √(Y'AY)"),
            ("verified", f"a coverage of at least {lower:.5f}" if lower else "no lower bound"),
            ("attained", f"a coverage of {self.upper:.5f}, at {self.worst_case}"),
            ("critical value", f"{needed:.4f} gives {level}" if needed else "none is verified"),
        ]
        return Table(title, rows, notes=self.notes)


@within_memory()
def coverage(
    design: Design, a: Any, *, level: float = 0.95, critical_value: float | None = None
) -> Coverage:
    """Test whether c'Y ± z √(Y'AY) covers c'μ with at least this probability, for every μ and Σ.

    The errors are taken to be normal. A negative estimate counts as a miss.

    For a PSD A, the answer is verified on iid, generated and parametric cones, on variances with a
    bounded ratio, and on sums of those. On other cones, and for other A, a search can show that the
    interval fails but not that it holds.

    Args:
        design: A design whose weights have rank one, as those of `weights.contrast` have.
        a: The estimator's matrix A: an array, a sparse matrix, an operator or a solution.
        level: The coverage that is claimed.
        critical_value: The z. By default it is the normal one for `level`.

    Returns:
        The verdict, with bounds on the least coverage, a witness, and a valid critical value.

    Raises:
        TooLargeError: Beyond 6,000 rows, unless A is that of a shortest interval.
        ConicVarError: If the weights are not of rank one, or `a` does not fit the design.

    Examples:
        >>> mean = cv.weights.contrast(np.ones(6) / 6)
        >>> design = cv.Design(cv.means.Constant(6), cv.cones.IID(6), mean)
        >>> found = cv.coverage(design, (np.eye(6) - 1 / 6) / 30)
        >>> print(found.holds, round(found.upper, 3), round(found.critical_value, 3))
        False 0.893 2.571
    """
    a, level = as_operator(a, "the estimator", as_design(design).size), as_coverage(level, "level")
    z = normal_critical_value(1 - level) if critical_value is None else critical_value
    if not (is_number(z) and 0 < z < np.inf):
        raise ConicVarError(f"critical_value must be a positive number, not {critical_value!r}")
    centre_of(design.weights)
    units = units_of_cone(design)
    units = units or Units.evening_out(reciprocals(telling_sizes(a, design.weights)))
    there, a_there = design_in_units(design, units), units.form(a)
    witness: Witness | None
    interval = Factored.of(there, a_there, precision_of(a))
    if not interval.is_psd and (mean := _mean_below_zero(there, a_there)) is not None:
        mean = units.loadings(mean)
        witness = Witness(mean, array_if_small(zero(len(mean))), a.estimate(mean))
        where = "a large mean, under which the estimate is negative"
        return Coverage(False, 0.0, 0.0, witness, None, level, float(z), where)
    found = _Judgement(there, interval, level, float(z))
    witness, worst = None, found.worst
    if worst is not None:
        sigma = units.form(worst.sigma)
        size = float(diagonal_of(sigma).mean())
        bias = -np.sum(interval.event(1.0) * worst.sigma.estimate(interval.columns).diagonal())
        sigma, bias = sigma / size, bias / size
        witness = Witness(np.zeros(a.size), array_if_small(sigma), float(bias), worst.parameter)
    upper = 1.0 if worst is None else 1 - worst.size
    return Coverage(
        found.holds,
        min(1 - found.bound, upper),
        upper,
        witness,
        found.critical_value,
        level,
        float(z),
        "no covariance that was tried" if worst is None else worst.name,
        (*found.notes, *caveats(design.cone)),
    )


def _mean_below_zero(design: Design, a: Operator) -> Array | None:
    """A mean with μ'Aμ < 0. With no noise, the estimate is then negative for certain."""
    no_noise = replace(design, cone=Generated([zero(design.size)]))
    c2 = conditions_of(no_noise, a, max(VERDICT_TOLERANCE, precision_of(a))).c2
    found = c2.margin.witness
    return found.factor[:, 0] if c2.holds is False and isinstance(found, Gram) else None


class _Judgement:
    """The bound from the generators, and then a search for as long as the verdict is open."""

    def __init__(self, design: Design, interval: Factored, level: float, z: float) -> None:
        self._interval, self._z, self._allowed = interval, z, 1 - level
        self.bound, self.notes, self._cases = 1.0, list[str](), list[Case]()
        self.critical_value: float | None = None
        rays, others = listed_generators(design.cone)
        self._try_generators(SizeBound(rays, interval.c, interval.loadings), verifies=not others)
        is_blind, adversary = interval.is_blind(design), Adversary(interval, z)
        if is_blind and not others and len(rays) == 1 and isinstance(rays[0], Member):
            self._use_the_exact_size(rays[0])
            return
        for cone in others:
            self._cases += adversary.within(cone)
        for vertices in unlisted(rays):
            if self.holds is None:
                self._cases.append(adversary.among(vertices))
        if self.holds is None and len(self._cases) > 1:
            self._cases.append(adversary.mixed(self._cases))
        if others:
            self.notes.append(
                f"on {others[0]!r} no coverage can be verified, so it was searched for a bad case. "
                "That can show that an interval fails, and never that it holds."
            )
        elif not interval.is_psd:
            self.notes.append(
                "the estimate can be negative, which counts as a miss. No coverage can be verified "
                "for such an A, so the cone was searched for a bad case."
            )
        if not is_blind:
            self.notes.append(
                "the estimate depends on the mean. What is verified holds for every mean, and only "
                "a zero mean was searched for a bad case."
            )

    @property
    def worst(self) -> Case | None:
        seen = (case for case in self._cases if case.error)
        return max(seen, key=lambda case: case.size - case.error, default=None)

    @property
    def holds(self) -> bool | None:
        if (worst := self.worst) is not None and worst.size - worst.error > self._allowed:
            return False
        return self.bound <= self._allowed + TOLERANCE or None

    def _try_generators(self, bound: SizeBound, *, verifies: bool) -> None:
        worst, interval = bound.size(self._z), self._interval
        if verifies and interval.is_psd:
            self.bound = min(worst.bound, 1.0)
            needed = bound.critical_value(self._allowed).bound
            self.critical_value = needed if np.isfinite(needed) else None
        tried = bound.tried
        for seen in {*worst.places[:EXACT_CASES], *tried[:: 1 + len(tried) // EXACT_CASES]}:
            case, member = interval.case(seen.member.sigma, self._z, seen.joint), seen.member
            self._cases.append(replace(case, name=member.name, parameter=member.parameter))
        self._cases.sort(key=lambda case: case.name)

    def _use_the_exact_size(self, member: Member) -> None:
        """One shape of covariance, and no part for the means to play, leave a single case."""
        from scipy.optimize import brentq

        interval = self._interval
        joint = joint_covariance(member.sigma, interval.c, interval.loadings)
        if joint is None:
            return

        def excess(log_z: float) -> float:
            return exact_size(joint, interval.signs, np.exp(log_z)) - self._allowed

        self.bound = exact_size(joint, interval.signs, self._z)
        if interval.is_psd and excess(LARGEST_LOG) < 0 < excess(-LARGEST_LOG):
            self.critical_value = float(
                np.exp(brentq(excess, -LARGEST_LOG, LARGEST_LOG, xtol=1e-13))
            )
