"""The Horvitz-Thompson estimate under any randomisation, with a bound on its variance.

Stack each unit's outcomes under each exposure in y. With P the probabilities of seeing two
entries together, p its diagonal and s = ±1, the estimate has the variance y'Wy, where
W_ij = s_i s_j (P_ij / (p_i p_j) - 1) / n². A bound is a B ⪰ W that is zero wherever P is, and
Σ B_ij y_i y_j / P_ij over the entries seen is unbiased for y'By. Harshaw, Middleton and Sävje
propose to choose B by optimising, as `bound.py` does.
"""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._design.cones.patterns import PSD
from conicvar._design.design import Design
from conicvar._design.means import Zero
from conicvar._design.priors import Point, Prior, components_of
from conicvar._experiments.exposures.alignment import (
    column_labels,
    matched,
    require_one_index,
    row_labels,
)
from conicvar._experiments.exposures.bound import ARRAYS, LeastMseRoute, aronow_samii
from conicvar._experiments.exposures.estimates import (
    BOUNDS,
    HAJEK,
    HORVITZ_THOMPSON,
    TITLES,
    ExposureEffect,
    Observed,
    Value,
)
from conicvar._experiments.exposures.probabilities import (
    as_exposures,
    as_probabilities,
    joint_probabilities,
    on_draws,
)
from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Explicit, Operator
from conicvar._matrices.operators.panel import cluster
from conicvar._numerics.linalg import DENSE_LIMIT
from conicvar._numerics.solvers.costs import MEMORY_LIMIT
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.reduced.admission import admissible
from conicvar._programs.reduced.reduction import reduce_problem
from conicvar._programs.solve.reporting import report_search
from conicvar._programs.solve.search import Search
from conicvar._programs.solve.solution import Solution
from conicvar._regression.dependence.declarations import name_of
from conicvar._support.errors import ConicVarError, TooLargeError, warned
from conicvar._support.inputs import Array, as_array, as_choice, counted, preview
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
_ORDINALS = ("first", "second")


def exposure_design(
    first: Any,
    second: Any = None,
    probabilities: Any = None,
    *,
    prior: Prior | None = None,
    tolerance: float | None = TOLERANCE,
    time_limit: float | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> "ExposureDesign":
    """The design for the mean effect of one exposure against another, under any randomisation.

    With one exposure it is a design for sampling, and the estimate is of the population's mean.

    The variance z'Wz of Horvitz and Thompson's estimate involves pairs of outcomes that are
    never seen together, so it is bounded by z'Bz, where B - W is PSD and B is zero on those pairs.
    The B whose estimate has the least mean squared error is solved for once, when it is first
    needed. pandas objects are matched by their labels, and arrays by position.

    Args:
        first: Booleans, assignments by units: is the unit in the first exposure?
        second: The same for the second, whose outcomes are subtracted. Leave it out for a sample.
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
        ConicVarError: If a unit is never in one of the exposures, or is in both at once; or if
            the draws are too few.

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
    one = as_exposures(first, "first", 2)
    _require_room_for(one, budget)  # A list has no shape until now.
    n, seen = one.shape[1], one
    rows, units = row_labels(first), column_labels(first)
    if second is not None:
        other = as_exposures(second, "second", 2)
        if other.shape != one.shape:
            raise ConicVarError(f"first has shape {one.shape}, but second has {other.shape}")
        other = other[matched(row_labels(second), rows, "second", "assignments")]
        seen = np.hstack([one, other[:, matched(column_labels(second), units, "second", "units")]])
    labels, weights = range(n) if units is None else units, None
    if probabilities is not None:
        weights = as_probabilities(probabilities, len(one))
        weights = weights[matched(row_labels(probabilities), rows, "probabilities", "assignments")]
    joint, count = joint_probabilities(seen, weights), seen.shape[1] // n
    for name, never in zip(_ORDINALS, joint.diagonal().reshape(count, n) == 0, strict=False):
        if never.any():
            raise ConicVarError(
                f"{never.sum()} units are never in the {name} exposure: "
                f"{preview([labels[k] for k in np.flatnonzero(never)], 10)}. No estimate can cover "
                "their outcomes there, so leave their columns out"
                + (", or use more draws" if weights is None else "")
            )
    if prior is None:
        pair = np.array([[1, CORRELATION], [CORRELATION, 1]])[:count, :count]
        within_units = Explicit(sparse.csr_array(sparse.kron(pair, sparse.eye_array(n))))
        prior = Point(sigma=within_units + COMMON_MEAN * cluster(Ids(np.arange(count * n) // n)))
    listed = (
        None
        if weights is None
        else {row.tobytes() for row in np.packbits(seen[weights > 0], axis=1)}
    )
    notes = on_draws(joint, len(seen)) if weights is None else []
    return ExposureDesign(prior, tuple(notes), units, count, joint, listed, budget)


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
    """A randomisation, and one or two exposures. Make it with `exposure_design`.

    Attributes:
        prior: The second moment of the outcomes for which the bound is best.
        notes: What a reader of any estimate should know.
    """

    prior: Prior
    notes: tuple[str, ...]
    #: The units' labels, if the exposures came in DataFrames.
    _units: Any
    _exposures: int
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
        budget = replace(self._budget, started=time.monotonic())
        size = len(self._joint)
        subject = f"the optimal bound for {len(self._labels):,} units"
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
        self,
        y: Any,
        first_now: Any,
        second_now: Any = None,
        *,
        method: str = "optimal",
        estimator: str | None = None,
    ) -> ExposureEffect:
        """The effect and its standard error, from the outcomes and the exposures that came about.

        Args:
            y: Each unit's outcome. That of a unit in neither exposure is not used, and may be
                missing.
            first_now: Whether each unit is in the first exposure.
            second_now: Whether it is in the second, if the design has one.
            method: The bound: "optimal" or "aronow_samii".
            estimator: "hajek", the default for two exposures, divides each one's sum by the sum of
                its weights, so that a common mean drops out. Both it and its variance rest on a
                large sample. "horvitz_thompson", the default for a sample, is unbiased, and so is
                the estimate of its bound; but it is noisy unless the outcomes are centred.

        Returns:
            The estimate, with its standard error and interval.

        Raises:
            ConicVarError: If an outcome is missing, or the design rules this assignment out.
        """
        n, name = len(self._labels), name_of(y, "y")
        if estimator is None:
            estimator = HAJEK if self._exposures == 2 else HORVITZ_THOMPSON
        estimator = as_choice(estimator, "estimator", TITLES)
        method = as_choice(method, "method", BOUNDS)
        now = {"first_now": first_now} | ({} if second_now is None else {"second_now": second_now})
        if len(now) != self._exposures:
            raise ConicVarError(
                f"the design has {counted(self._exposures, 'exposure')}, but {len(now)} came with y"
            )
        if self._units is None:
            require_one_index({"y": y} | now)
        y = self._by_unit(y, "y")
        seen = np.concatenate([as_exposures(self._by_unit(x, k), k, 1) for k, x in now.items()])
        exposed = seen.reshape(-1, n).any(axis=0)
        absent = np.flatnonzero(exposed & pd.isna(y))
        if len(absent):
            raise ConicVarError(
                f"y is missing for the exposed units {preview(self._labels[k] for k in absent)}; "
                "without them the estimate would be biased"
            )
        self._require_possible(seen)
        entries = np.flatnonzero(seen)
        values = as_array(np.where(exposed, y, 0), "y")[entries % n]
        joint, signs = self._joint[np.ix_(entries, entries)], self._signs[entries]
        observed = Observed(entries, values, joint, signs, self._exposures, self.design.weights)

        def value_by(bound: str) -> Value:
            return observed.by(estimator, self.bound(bound))

        value = value_by(method)
        term = "effect" if self._exposures == 2 else "mean"
        notes = [*self.notes, *_on_the_variance(value)]
        return ExposureEffect(term, estimator, method, value, n, name, value_by, tuple(notes))

    @property
    def _labels(self) -> Any:
        return range(len(self._joint) // self._exposures) if self._units is None else self._units

    @property
    def _signs(self) -> Array:
        n = len(self._labels)
        return np.repeat(np.array([1 / n, -1 / n])[: self._exposures], n)

    @cached_property
    def _aronow_samii(self) -> Operator:
        return Explicit(aronow_samii(self.design.weights._dense(), self.support))

    def _by_unit(self, values: Any, name: str) -> Array:
        if np.shape(values) != (len(self._labels),):
            raise ConicVarError(
                f"{name} has shape {np.shape(values)}, but there are {len(self._labels)} units"
            )
        return np.asarray(values)[matched(row_labels(values), self._units, name, "units")]

    def _require_possible(self, seen: Array) -> None:
        entries, n = np.flatnonzero(seen), len(self._labels)
        pairs = entries[np.argwhere(self._joint[np.ix_(entries, entries)] == 0)]
        fault = "it is none of those listed"
        if len(pairs):
            one, other = (
                f"unit {self._labels[k % n]} in the {_ORDINALS[k // n]}" for k in pairs[0]
            )
            fault = f"no assignment has {one} exposure and {other}"
        if self._listed is not None and np.packbits(seen).tobytes() not in self._listed:
            raise ConicVarError(f"the design rules out the observed assignment: {fault}")
        if len(pairs):
            raise ConicVarError(
                f"the design seems to rule out the observed assignment: {fault}. Either it is not "
                "from this design, or the draws are too few"
            )

    def _table(self) -> Table:
        p = self._joint.diagonal()
        rows = [
            ("units", len(self._labels)),
            ("probabilities of exposure", f"{p.min():.3g} to {p.max():.3g}"),
            ("pairs never seen together", np.count_nonzero(self._joint == 0) // 2),
        ]
        return Table("Exposure design", rows, notes=self.notes)


def _on_the_variance(value: Value) -> list[str]:
    if value.variance >= 0:
        return []
    cause = "the estimate of the bound is negative, as it can be if pairs are rarely seen together"
    if np.isnan(value.variance):
        cause = (
            "the units that were seen come together, as in a systematic sample or a single "
            "cluster, so their residuals cannot show the variance of Hájek's estimate (that of "
            "estimator='horvitz_thompson' needs none)"
        )
    return [warned(f"{cause}, so the standard error is NaN.")]
