"""Does an interval hold its level over a cone?"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._claims.intervals.judgement import Judgement
from conicvar._claims.validity import Witness, array_if_small
from conicvar._design.cones.base import caveats
from conicvar._design.cones.generated import Generated
from conicvar._design.cones.membership import VERDICT_TOLERANCE
from conicvar._design.design import Design, as_design
from conicvar._design.units import design_in_units, telling_sizes, units_of_cone
from conicvar._intervals.centre import as_coverage, centre_of
from conicvar._intervals.factored import Factored
from conicvar._intervals.size.distribution import normal_critical_value
from conicvar._matrices.operators.base import Gram, Operator, as_operator, zero
from conicvar._matrices.operators.units import Units, diagonal_of, reciprocals
from conicvar._numerics.linalg import TOLERANCE
from conicvar._programs.certificates.conditions import conditions_of
from conicvar._support.errors import ConicVarError, within_memory
from conicvar._support.inputs import Array, is_number, precision_of
from conicvar._support.reports import Report, Table

#: A report adds the searched critical value if the verified one is so many times the normal one.
FAR_TOO_CAUTIOUS = 2.5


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
    #: What was judged, in the units in which it was; None if the estimate can be negative for sure.
    _judged: tuple[Design, Factored] | None = None

    @cached_property
    def searched_critical_value(self) -> float | None:
        """The least critical value at which a search finds no failure. It is not proved.

        It is None if some case fails at every value. It is worked out when it is first asked for.
        """
        if self._judged is None:
            return None
        judgement = Judgement(*self._judged, 1 - self.level, self.used_critical_value)
        found = min(judgement.searched_critical_value(), self.critical_value or np.inf)
        return found if 0 < found < np.inf else None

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
        if not needed or needed > FAR_TOO_CAUTIOUS * normal_critical_value(1 - self.level):
            searched = self.searched_critical_value
            found = f"no failure is found at {searched:.4f}" if searched else "every value fails"
            rows.append(("searched, not proved", found))
        return Table(title, rows, notes=self.notes)


@within_memory()
def coverage(
    design: Design, a: Any, *, level: float = 0.95, critical_value: float | None = None
) -> Coverage:
    """Test whether c'Y ± z √(Y'AY) covers c'μ with at least this probability, for every μ and Σ.

    The errors are taken to be normal. A negative estimate counts as a miss.

    For a PSD A, the answer is verified on iid, generated and parametric cones, on variances with a
    bounded ratio, and on sums of those. If A is also zero on the means, that bound is sharper, and
    on any other cone the interval covers at least as Cauchy's law says. Otherwise a search can show
    that the interval fails but not that it holds.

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
    a = as_operator(a, "the estimator", as_design(design).size)
    level = as_coverage(level, "level")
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
    found = Judgement(there, interval, 1 - level, float(z)).decided()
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
        found.critical_value if np.isfinite(found.critical_value) else None,
        level,
        float(z),
        "no covariance that was tried" if worst is None else worst.name,
        (*found.notes, *caveats(design.cone)),
        (there, interval),
    )


def _mean_below_zero(design: Design, a: Operator) -> Array | None:
    """A mean with μ'Aμ < 0. With no noise, the estimate is then negative for certain."""
    no_noise = replace(design, cone=Generated([zero(design.size)]))
    c2 = conditions_of(no_noise, a, max(VERDICT_TOLERANCE, precision_of(a))).c2
    found = c2.margin.witness
    return found.factor[:, 0] if c2.holds is False and isinstance(found, Gram) else None
