"""The Horvitz-Thompson estimate under any randomisation, with a bound on its variance.

Stack each unit's outcomes under the two exposures in y. With P the probabilities of seeing two
entries together, p its diagonal and s = ±1, the estimate has the variance y'Wy, where
W_ij = s_i s_j (P_ij / (p_i p_j) - 1) / n². A bound is a B ⪰ W that is zero wherever P is, and
Σ B_ij y_i y_j / P_ij over the entries seen is unbiased for y'By. Harshaw, Middleton and Sävje
propose to choose B by optimising, as `bound.py` does.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._algorithms.budget import Budget
from conicvar._experiments.exposures.alignment import (
    column_labels,
    matched,
    require_one_index,
    row_labels,
)
from conicvar._experiments.exposures.bound import ARRAYS, LeastMseRoute, aronow_samii
from conicvar._experiments.exposures.probabilities import (
    as_exposures,
    as_probabilities,
    joint_probabilities,
    on_draws,
)
from conicvar._inference.estimates import Fitted, roots
from conicvar._inference.reference import NORMAL, Reference
from conicvar._labels.ids import Ids
from conicvar._model.cones.patterns import PSD
from conicvar._model.design import Design
from conicvar._model.means import Zero
from conicvar._model.priors import Point, Prior, components_of
from conicvar._operators.base import Explicit, Operator
from conicvar._operators.panel import cluster
from conicvar._reduced.admission import admissible
from conicvar._reduced.reduction import reduce_problem
from conicvar._regression.dependence.declarations import name_of
from conicvar._solve.reporting import report_search
from conicvar._solve.search import Search
from conicvar._solve.solution import Solution
from conicvar._solvers.costs import MEMORY_LIMIT
from conicvar._support.errors import ConicVarError, TooLargeError, warned
from conicvar._support.inputs import Array, as_array, as_choice, preview
from conicvar._support.linalg import DENSE_LIMIT
from conicvar._support.reports import Report, Table

#: In the default prior, the correlation of a unit's two outcomes, and the variance of each
#: exposure's common mean. Without the latter, a large effect would inflate the bound.
CORRELATION, COMMON_MEAN = 0.8, 0.25
#: By default the solve stops at this relative gap.
TOLERANCE = 1e-3
#: Before any solve, the design holds about this many arrays of the size of B, and bytes for each
#: unit in each assignment.
DESIGN_ARRAYS, BYTES_PER_EXPOSURE = 4, 4
UNIT_LIMIT = DENSE_LIMIT // 2


def exposure_design(
    first: Any,
    second: Any,
    probabilities: Any = None,
    *,
    prior: Prior | None = None,
    tolerance: float | None = TOLERANCE,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> "ExposureDesign":
    """The design for the mean effect of one exposure against another, under any randomisation.

    The estimate is Horvitz and Thompson's. Its variance z'Wz involves pairs of outcomes that are
    never seen together, so it is bounded by z'Bz, where B - W is PSD and B is zero on those pairs.
    The B whose estimate has the least mean squared error is solved for once, when it is first
    needed. pandas objects are matched by their labels, and arrays by position.

    Args:
        first: Booleans, assignments by units: is the unit in the first exposure?
        second: The same for the second, whose outcomes are subtracted.
        probabilities: Of the assignments, if every one is listed. Without them the rows are taken
            to be equally likely draws.
        prior: The second moment of the 2n outcomes, those under `first` first, as in
            ``priors.Point(sigma=...)``. By default a unit's two outcomes have the correlation 0.8,
            and each exposure has a common mean of about half a standard deviation.
        tolerance: The verified relative gap at which the solve stops.
        time_limit: Seconds, after which the best verified bound is used.
        memory_limit: Gigabytes. Work that is predicted to need more is refused.

    Returns:
        The design, whose `estimate` takes the outcomes.

    Raises:
        TooLargeError: If there are too many units or draws.
        ConicVarError: If a unit is never in one of the exposures, or is in both at once.

    Examples:
        >>> import itertools
        >>> treated = np.array(list(itertools.product([True, False], repeat=4)))
        >>> design = cv.exposure_design(treated, ~treated, probabilities=np.full(16, 1 / 16))
        >>> print(design.estimate([3, 1, 4, 2], treated[5], ~treated[5]).params["effect"])
        2.0

    References:
        Aronow and Samii (2017); Harshaw, Middleton and Sävje, *Optimized Variance Estimation under
        Interference and Complex Experimental Designs*.
    """
    budget = Budget(None, time_limit, memory_limit, tolerance)
    for exposures in (first, second):
        _require_room_for(exposures, budget)
    one, other = as_exposures(first, "first", 2), as_exposures(second, "second", 2)
    if one.shape != other.shape:
        raise ConicVarError(f"first has shape {one.shape}, but second has {other.shape}")
    _require_room_for(one, budget)  # A list has no shape until now.
    n = one.shape[1]
    rows, units = row_labels(first), column_labels(first)
    other = other[matched(row_labels(second), rows, "second", "assignments")]
    other = other[:, matched(column_labels(second), units, "second", "units")]
    labels, weights = range(n) if units is None else units, None
    if probabilities is not None:
        weights = as_probabilities(probabilities, len(one))
        weights = weights[matched(row_labels(probabilities), rows, "probabilities", "assignments")]
    joint = joint_probabilities(seen := np.hstack([one, other]), weights)
    for name, never in zip(("first", "second"), joint.diagonal().reshape(2, n) == 0, strict=True):
        if never.any():
            raise ConicVarError(
                f"{never.sum()} units are never in the {name} exposure: "
                f"{preview([labels[k] for k in np.flatnonzero(never)], 10)}. No estimate can cover "
                "their outcomes there, so leave their columns out"
                + (", or use more draws" if weights is None else "")
            )
    if prior is None:
        pair = [[1, CORRELATION], [CORRELATION, 1]]
        within_units = Explicit(sparse.csr_array(sparse.kron(pair, sparse.eye_array(n))))
        prior = Point(sigma=within_units + COMMON_MEAN * cluster(Ids(np.repeat([0, 1], n))))
    listed = (
        None
        if weights is None
        else {row.tobytes() for row in np.packbits(seen[weights > 0], axis=1)}
    )
    notes = on_draws(joint, len(seen)) if weights is None else []
    return ExposureDesign(prior, tuple(notes), units, joint, listed, budget)


def _require_room_for(exposures: Any, budget: Budget) -> None:
    """From the shape alone, so that sparse input is refused before it is written out."""
    if getattr(exposures, "ndim", None) != 2:
        return
    draws, n = exposures.shape
    if n > UNIT_LIMIT:
        raise TooLargeError(f"an exposure design may have up to {UNIT_LIMIT:,} units, not {n:,}")
    needed = 8 * DESIGN_ARRAYS * (2 * n) ** 2 + BYTES_PER_EXPOSURE * draws * n
    _require_memory(needed, f"{draws:,} assignments of {n:,} units", "use fewer of them", budget)


def _require_memory(size: float, subject: str, remedy: str, budget: Budget) -> None:
    if size / 1e9 > budget.memory_limit:
        raise TooLargeError(
            f"{subject} would need about {size / 1e9:,.2f} GB, and memory_limit is "
            f"{budget.memory_limit:g}; raise it, or {remedy}"
        )


@dataclass(frozen=True, repr=False, eq=False)
class ExposureDesign(Report):
    """A randomisation and two exposures. Make it with `exposure_design`.

    Attributes:
        prior: The second moment of the outcomes for which the bound is best.
        notes: What a reader of any estimate should know.
    """

    prior: Prior
    notes: tuple[str, ...]
    #: The units' labels, if the exposures came in DataFrames.
    _units: Any
    _joint: Array
    #: The exposures of every assignment, packed; None if there are only draws.
    _listed: set[bytes] | None
    _budget: Budget

    @cached_property
    def design(self) -> Design:
        """The PSD cone, a known mean, and the W of the estimate's variance y'Wy."""
        scales = self._signs / self._joint.diagonal()
        weights = self._joint * np.outer(scales, scales) - np.outer(self._signs, self._signs)
        return Design(Zero(len(weights)), PSD(len(weights)), weights)

    @property
    def support(self) -> Array:
        """Which two outcomes can be seen together."""
        return np.asarray(self._joint > 0)

    @cached_property
    def solution(self) -> Solution:
        """The bound whose estimate has the least MSE, verified and with its own lower bound."""
        budget, size = replace(self._budget, started=time.monotonic()), len(self._joint)
        subject = f"the optimal bound for {size // 2:,} units"
        _require_memory(8 * ARRAYS * size**2, subject, "use method='aronow_samii'", budget)
        components = components_of(self.prior, self.design.means)
        problem = admissible(reduce_problem(self.design, components, unreduced=True), components)
        if not problem.psi.trace():
            raise ConicVarError("the prior is zero, so it cannot rank the bounds")
        route = LeastMseRoute(problem.weights._dense(), self._joint, problem.psi._dense())
        return report_search(Search(route, budget).run(), "this criterion has no closed form")

    def bound(self, method: str = "optimal") -> Operator:
        """The matrix B of the bound z'Bz on the variance, where z stacks the 2n outcomes.

        Args:
            method: "optimal" or "aronow_samii".

        Returns:
            B, as an operator.

        Raises:
            SolverError: If no optimal bound could be verified.
        """
        bounds = {
            "optimal": lambda: self.solution.matrix,
            "aronow_samii": lambda: self._aronow_samii,
        }
        return bounds[as_choice(method, "method", bounds)]()

    def estimate(
        self, y: Any, first_now: Any, second_now: Any, *, method: str = "optimal"
    ) -> "ExposureEffect":
        """The effect and its standard error, from the outcomes and the exposures that came about.

        Args:
            y: Each unit's outcome. That of a unit in neither exposure is not used, and may be
                missing.
            first_now: Whether each unit is in the first exposure.
            second_now: Whether it is in the second.
            method: The bound: "optimal" or "aronow_samii".

        Returns:
            The estimate, with its standard error and interval.

        Raises:
            ConicVarError: If an outcome is missing, or the design rules this assignment out.
        """
        n, name = len(self._labels), name_of(y, "y")
        given = {"y": y, "first_now": first_now, "second_now": second_now}
        if self._units is None:
            require_one_index(given)
        y, first_now, second_now = map(self._by_unit, given.values(), given)
        seen = np.concatenate(
            [as_exposures(first_now, "first_now", 1), as_exposures(second_now, "second_now", 1)]
        )
        exposed = seen[:n] | seen[n:]
        if len(absent := np.flatnonzero(exposed & pd.isna(y))):
            raise ConicVarError(
                f"y is missing for the exposed units {preview(self._labels[k] for k in absent)}; "
                "without them the estimate would be biased"
            )
        entries, notes = np.flatnonzero(seen), [*self.notes, *self._on_the_assignment(seen)]
        values = np.tile(as_array(np.where(exposed, y, 0), "y"), 2)[entries]
        effect = float(values @ (self._signs / self._joint.diagonal())[entries])
        variance = self._estimated_bound(method, entries, values)
        if variance < 0:
            notes.append(
                warned(
                    "the estimate of the bound is negative, so the standard error is NaN. It is "
                    "unbiased but noisy, above all where some pairs are rarely seen together."
                )
            )
        compared = partial(self._estimated_bound, entries=entries, values=values)
        return ExposureEffect(effect, variance, method, n, name, compared, tuple(notes))

    @property
    def _labels(self) -> Any:
        return range(len(self._joint) // 2) if self._units is None else self._units

    @property
    def _signs(self) -> Array:
        return np.repeat(np.array([1.0, -1.0]) / len(self._labels), len(self._labels))

    @cached_property
    def _aronow_samii(self) -> Operator:
        return Explicit(aronow_samii(self.design.weights._dense(), self.support))

    def _estimated_bound(self, method: str, entries: Array, values: Array) -> float:
        b = self.bound(method)._entries(entries[:, None], entries)
        joint = self._joint[np.ix_(entries, entries)]
        return float(values @ (b / np.where(joint > 0, joint, np.inf)) @ values)

    def _by_unit(self, values: Any, name: str) -> Array:
        if np.shape(values) != (len(self._labels),):
            raise ConicVarError(
                f"{name} has shape {np.shape(values)}, but there are {len(self._labels)} units"
            )
        return np.asarray(values)[matched(row_labels(values), self._units, name, "units")]

    def _on_the_assignment(self, seen: Array) -> list[str]:
        """Raises if it is certain that the design rules the assignment out."""
        entries, n = np.flatnonzero(seen), len(self._labels)
        pairs = entries[np.argwhere(self._joint[np.ix_(entries, entries)] == 0)]
        fault = "it is none of those listed"
        if len(pairs):
            one, other = (
                f"unit {self._labels[k % n]} in the {('first', 'second')[k // n]}" for k in pairs[0]
            )
            fault = f"no assignment has {one} exposure and {other}"
        if self._listed is not None and np.packbits(seen).tobytes() not in self._listed:
            raise ConicVarError(f"the design rules out the observed assignment: {fault}")
        if not len(pairs):
            return []
        cause = "Either it is not from this design, or the draws are too few"
        return [warned(f"the design seems to rule out the observed assignment: {fault}. {cause}.")]

    def _table(self) -> Table:
        p = self._joint.diagonal()
        rows = [
            ("units", len(self._labels)),
            ("probabilities of exposure", f"{p.min():.3g} to {p.max():.3g}"),
            ("pairs never seen together", np.count_nonzero(self._joint == 0) // 2),
        ]
        return Table("Exposure design", rows, notes=self.notes)


@dataclass(frozen=True, repr=False, eq=False)
class ExposureEffect(Fitted):
    """The Horvitz-Thompson estimate, with an unbiased estimate of a bound on its variance."""

    _effect: float
    _variance: float
    _method: str
    _units: int
    _name: str
    _variance_by: Callable[[str], float]
    _remarks: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimate, labelled "effect"."""
        return pd.Series([self._effect], ["effect"], name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The variance estimate, as a 1 x 1 DataFrame."""
        return pd.DataFrame([[self._variance]], self.params.index, self.params.index)

    @property
    def method(self) -> str:
        """The bound, either "optimal" or "aronow_samii"."""
        return self._method

    @property
    def nobs(self) -> int:
        """The number of units."""
        return self._units

    @property
    def notes(self) -> tuple[str, ...]:
        """What is guaranteed, and what is approximate."""
        promise = (
            "over the randomisation, the variance estimate is on average at least the truth, if "
            "each outcome depends on its own exposure alone. The interval's coverage is "
            "approximate."
        )
        return (*self._remarks, promise)

    def compare(self) -> pd.DataFrame:
        """The standard error by each bound.

        Returns:
            One row, with a column for each bound.
        """
        methods = ["aronow_samii", "optimal"]
        return pd.DataFrame(
            [roots(np.array(list(map(self._variance_by, methods))))], ["effect"], methods
        )

    @property
    def _variances_and_references(self) -> tuple[Array, Sequence[Reference]]:
        return np.array([self._variance]), [NORMAL]

    @property
    def __maketables_depvar__(self) -> str:
        return self._name

    def _table(self) -> Table:
        title = f"Horvitz-Thompson estimate: {self.nobs} units, {self.method} bound"
        return self._tabulated(title, self.notes)
