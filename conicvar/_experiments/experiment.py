"""From a data frame to an interval, for any arms, blocks and clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._claims.problem import Problem
from conicvar._design.cones.patterns import Diagonal
from conicvar._design.design import Design
from conicvar._design.means import Unrestricted
from conicvar._experiments.adjustment.covariates import read_covariates
from conicvar._experiments.analysis import (
    ADJUSTMENTS,
    Analysis,
    adjusted,
    analyse,
    named,
)
from conicvar._experiments.arms import label_text
from conicvar._experiments.assignment import Assignment, read_assignment
from conicvar._experiments.blocks import block_design
from conicvar._experiments.estimator import BlockEstimator, estimator_for
from conicvar._experiments.moderators import read_moderators
from conicvar._experiments.rivals import standard_variances
from conicvar._intervals.inference.estimates import Fitted, roots
from conicvar._intervals.inference.hypotheses import read_hypotheses
from conicvar._intervals.inference.joint import Hypothesis
from conicvar._intervals.inference.reference import Reference, with_freedom
from conicvar._intervals.inference.results import (
    SINGULAR,
    Contrast,
    WaldTest,
    contrast_of,
    on_too_many,
    reported,
)
from conicvar._matrices.operators.base import Explicit, Operator
from conicvar._matrices.operators.residuals import block_diagonal
from conicvar._numerics.linalg import ROUNDING
from conicvar._programs.solve.solution import Solution
from conicvar._regression.fit import rounding_of
from conicvar._regression.formulas.frames import as_frame
from conicvar._support.errors import ConicVarError, warned
from conicvar._support.inputs import Array, as_choice
from conicvar._support.reports import Table


def experiment(
    formula: str,
    data: Any,
    *,
    blocks: Any = None,
    clusters: Any = None,
    moderators: Any = None,
    control: Any = None,
    covariates: Any = None,
    adjustment: str | None = None,
    weights: None = None,
) -> "Experiment":
    """Estimate average effects, with a variance that the randomisation alone makes conservative.

    The estimate is each block's difference in means, weighted by the blocks' sizes. With the
    blocks' effects τ and their own variance estimates v, its variance is τ'Aτ + Σ dₖvₖ, for the A
    and d of least mean squared error that are conservative whatever the effects are. That is
    Neyman's (1923) estimator where every block has two units in each arm.

    Args:
        formula: "outcome ~ treatment". The treatment has a code or a label for each arm.
        data: A pandas or polars frame.
        blocks: The column of the blocks or pairs within which treatment was randomised.
        clusters: The column of the clusters, if they were assigned as wholes.
        moderators: Columns, numeric or categorical, that the effect may vary with. They shape the
            prior alone, so neither the estimate nor the guarantee depends on them.
        control: The control arm's label. By default it is a plain label such as "control", the
            first category of an ordered categorical, or the lowest code. If there is no such label,
            it must be given.
        covariates: Baseline columns or formula terms to adjust for, such as "age", "C(district)"
            or "log(sales)". The variance is then only approximately conservative.
        adjustment: "within_blocks", the default with blocks, fits the slopes without each unit or
            its small block, and shrinks weak ones. That is nearly unbiased. "across_blocks" fits
            them without each block in turn, which is exactly unbiased but can be far noisier. With
            no blocks it is the default, and is the regression of Lin (2013).
        weights: Sampling weights are not supported, and are refused with advice.

    Returns:
        The effect of each arm against the control, with its standard error and interval.

    Raises:
        ConicVarError: If the formula or the assignment is not that of such an experiment, if no
            variance estimate can be conservative, or if the covariates are too many or give the arm
            away.

    Examples:
        >>> trial = {"y": [3, 1, 5, 2, 4, 4, 7, 3], "cash": [1, 0] * 4, "pair": [*"aabbccdd"]}
        >>> fit = cv.experiment("y ~ cash", trial, blocks="pair")
        >>> print(fit.method, fit.params["cash"], round(fit.std_errors["cash"], 3))
        paired 2.25 0.854
    """
    if weights is not None:
        raise ConicVarError(
            "experiment takes no sampling weights: its guarantee is for the units in the data. For "
            "a population's effect, use regress with weights="
        )
    if adjustment is not None:
        adjustment = as_choice(adjustment, "adjustment", ADJUSTMENTS)
    frame = as_frame(data)
    assigned = read_assignment(formula, frame, blocks, clusters, control)
    places, count, on_moderators = read_moderators(moderators, frame, assigned)
    baseline, on_covariates = read_covariates(covariates, frame, assigned)
    estimator = estimator_for(block_design(assigned, places, count))
    if baseline is None:
        analysis = analyse(assigned, estimator, assigned.y)
    else:
        analysis = adjusted(assigned, estimator, baseline, adjustment)
    notes = [*assigned.notes, *on_moderators, *on_covariates, *analysis.notes]
    if count and not estimator.groups:
        notes.append("every block has a variance estimate of its own, so moderators are not used.")
    solutions = [group.solution for group in estimator.groups if group.solution]
    if gaps := [solution.gap or 0 for solution in solutions if not solution.certified]:
        notes.append(
            warned(
                f"the variance is conservative, but the gap to its lower bound is {max(gaps):.1e}."
            )
        )
    is_flat = analysis.covariance.diagonal() <= rounding_of(assigned.y) ** 2 / len(assigned.y)
    if is_flat.any():
        covariance = np.where(is_flat | is_flat[:, None], np.nan, analysis.covariance)
        analysis = replace(analysis, covariance=covariance)
        notes.append(warned("the outcomes show no variation to measure, so the variance is NaN."))
    adjusted_for = tuple(baseline.names) if baseline else ()
    dropped = len(frame) - len(assigned.y)
    return Experiment(formula, dropped, adjusted_for, assigned, estimator, analysis, tuple(notes))


@dataclass(frozen=True, repr=False, eq=False)
class Experiment(Fitted):
    """Each arm's effect against the control, with its standard error. `experiment` returns it.

    Attributes:
        formula: The formula as it was given.
        dropped: The number of rows that were left out.
        covariates: The names of the covariates that were adjusted for.
    """

    formula: str
    dropped: int
    covariates: tuple[str, ...]
    _assigned: Assignment
    _estimator: BlockEstimator
    _analysis: Analysis
    _remarks: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimates. With two arms the label is the treatment's column, and else the arm."""
        return pd.Series(self._analysis.effects, self._terms, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates, which is conservative in every direction."""
        return pd.DataFrame(self._analysis.covariance, self._terms, self._terms, copy=True)

    @property
    def method(self) -> str:
        """The variance estimator, such as "neyman", "paired", "optimal" or Lin's "hc2"."""
        return self._analysis.method

    @property
    def nobs(self) -> int:
        """The number of rows that were used."""
        return len(self._assigned.y)

    @property
    def control(self) -> Any:
        """The label of the control arm."""
        return self._assigned.arms[0]

    @property
    def blocks(self) -> pd.DataFrame:
        """Each block's "weight" and "effect", and the share "own" of its own variance estimate.

        With several arms there is a column "effect of ..." for each.
        """
        names = (
            [f"effect of {term}" for term in self._terms] if len(self._terms) > 1 else ["effect"]
        )
        columns = {
            "weight": self._estimator.design.weights,
            **dict(zip(names, self._analysis.blocks.effects.T, strict=True)),
            "own": self._estimator.own_shares,
        }
        return pd.DataFrame(columns, list(self._assigned.block_labels), copy=True)

    @property
    def design(self) -> Design:
        """The design for the blocks' effects. Its target is what their own estimates leave."""
        left = self._estimator.design.uncovered
        return Design(Unrestricted(len(left)), Diagonal(len(left)), sparse.diags_array(left))

    @property
    def matrix(self) -> Operator:
        """The matrix A that is applied to the blocks' effects, for `check`."""
        groups, count = self._estimator.groups, self._assigned.blocks.count
        if len(groups) == 1 and len(groups[0].blocks) == count:
            return groups[0].matrix
        parts = (block_diagonal([g.blocks[None]], [g.matrix._dense()[None]], count) for g in groups)
        return Explicit(sum(parts, sparse.csr_array((count, count))))

    @property
    def problems(self) -> tuple[Problem, ...]:
        """What the solver was given. A standard design has none, and many blocks have several."""
        return tuple(g.problem for g in self._estimator.groups if g.problem is not None)

    @property
    def solutions(self) -> tuple[Solution, ...]:
        """Their solutions, with the certificates."""
        return tuple(g.solution for g in self._estimator.groups if g.solution is not None)

    @property
    def notes(self) -> tuple[str, ...]:
        """What is guaranteed, what is approximate, and what was dropped."""
        clusters, design = self._assigned.clusters, self._estimator.design
        blocks = self._assigned.block_of
        unequal = blocks.first(clusters.sizes)[blocks.codes] != clusters.sizes
        promise = (
            "over the randomisation, the variance estimate is on average at least the truth, "
            "however the effects differ."
        )
        if design.is_large[blocks.codes[unequal]].any():
            promise = (
                "the clusters differ in size, so the variance estimate is conservative if their "
                "means are independent, and only roughly so over the randomisation."
            )
        bias = (
            " The estimate can be biased, since the clusters differ in size."
            if unequal.any()
            else ""
        )
        if self.covariates:
            promise = "with covariates, the variance estimate is only approximately conservative."
            if not bias and self._analysis.has_small_bias:
                bias = " The adjustment has a small bias, which vanishes as the sample grows."
        return (*self._remarks, promise, f"the interval's coverage is approximate.{bias}")

    def contrast(self, combinations: Any) -> Contrast:
        """Estimates and intervals for linear combinations of the arms' effects.

        Args:
            combinations: Text such as "cash - loan", several separated by commas or in a list, or
                a matrix with a row for each.

        Returns:
            One row for each combination.

        Raises:
            ConicVarError: If the text cannot be read, or names no arm.
        """
        matrix, values, labels = read_hypotheses(combinations, 0.0, self._terms)
        estimates = pd.Series(matrix @ self._analysis.effects - values, labels, name="estimate")
        causes = "its outcomes show no variation to measure, or it is zero by construction"
        return contrast_of(estimates, *self._along(matrix), self._errors(), causes)

    def wald_test(self, restrictions: Any = None, *, values: Any = 0.0) -> WaldTest:
        """An F test of linear restrictions on the effects, with Hotelling's correction.

        Args:
            restrictions: Text such as "cash = loan = 0", a list of such, or the matrix R of
                Rβ = r. By default, that no arm has an effect.
            values: With a matrix, the r of Rβ = r.

        Returns:
            The statistic, its degrees of freedom and its p-value.

        Raises:
            ConicVarError: If the restrictions cannot be read, are redundant, or are too many.
        """
        given = np.eye(len(self._terms)) if restrictions is None else restrictions
        matrix, values, _ = read_hypotheses(given, values, self._terms)
        covariance = matrix @ self._analysis.covariance @ matrix.T
        errors = roots(covariance.diagonal())
        if (
            not np.all(errors > 0)
            or np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] < SINGULAR
        ):
            raise ConicVarError(
                "the restrictions' covariance is not positive definite: they are redundant, or "
                "too many for the blocks, or the outcomes do not vary"
            )
        hypothesis = Hypothesis(matrix, matrix @ self._analysis.effects - values, covariance)
        test = hypothesis.hotelling_test(self._analysis.df(matrix))
        return reported(test, list(map(warned, on_too_many(test, "units"))))

    def compare(self) -> pd.DataFrame:
        """Standard errors by each standard estimator that is defined for the design, and ours.

        Returns:
            Arms by estimators. With covariates, "unadjusted" is ours without them.
        """
        design, rows = self._estimator.design, []
        y = self._assigned.y
        plain = analyse(self._assigned, self._estimator, y) if self.covariates else None
        is_lin = plain is not None and len(design.sizes) == 1
        for k in range(len(self._terms)):
            rivals = () if is_lin else standard_variances(design, self._analysis.blocks, k + 1)
            row = {} if plain is None else {"unadjusted": plain.covariance[k, k]}
            row |= {named(name, self._assigned): variance for name, variance in rivals}
            rows.append(row | {self.method: self._analysis.covariance[k, k]})
        return np.sqrt(pd.DataFrame(rows, self._terms))

    @cached_property
    def _terms(self) -> list[str]:
        """An arm that is a number goes with its column's name, so that a contrast can name it."""
        name = self._assigned.treatment
        labels = list(map(label_text, self._assigned.arms[1:]))
        if len(labels) == 1:
            return [name]
        has_numbers = pd.to_numeric(pd.Series(labels), errors="coerce").notna().any()
        return [f"{name}[{label}]" for label in labels] if has_numbers else labels

    def _along(self, directions: Array) -> tuple[Array, Sequence[Reference]]:
        covariance = self._analysis.covariance
        variances = np.einsum("ij,ij->i", directions @ np.nan_to_num(covariance), directions)
        variances[directions[:, np.isnan(covariance.diagonal())].any(axis=1)] = np.nan
        freedoms = np.array([float(self._analysis.df(row[None])) for row in directions])
        scales = directions**2 @ np.nan_to_num(covariance.diagonal())
        variances[(variances <= ROUNDING * scales) | np.isnan(freedoms)] = np.nan
        return variances, list(map(with_freedom, freedoms))

    @cached_property
    def _variances_and_references(self) -> tuple[Array, Sequence[Reference]]:
        return self._along(np.eye(len(self._terms)))

    @property
    def __maketables_depvar__(self) -> str:
        return self._assigned.outcome

    def _setting(self) -> str:
        """The design that was found, in a line."""
        assigned, design = self._assigned, self._estimator.design
        units, count = assigned.block_of.sizes, len(design.sizes)
        noun = "clusters" if assigned.is_clustered else "units"
        found = f"complete randomisation of {units.sum()} {noun}"
        if count > 1:
            sizes = " to ".join(map(str, dict.fromkeys([units.min(), units.max()])))
            found = (
                f"{count} pairs of {noun}" if sizes == "2" else f"{count} blocks of {sizes} {noun}"
            )
        if units.max() > 2 and (small := np.sum(~design.is_large)):
            found += f", {small} of them with only one in an arm"
        solved = ""
        if solutions := self.solutions:
            solved = "certified" if all(s.certified for s in solutions) else "not certified"
            solved = f" The variance estimator is {solved} optimal"
            solved += (
                f" within each of {len(solutions)} groups of similar blocks."
                if len(solutions) > 1
                else "."
            )
        control, *others = map(label_text, assigned.arms)
        effect = f"The effect is of {others[0]}" if len(others) == 1 else "Each effect is"
        covariates = f" It is adjusted for {', '.join(self.covariates)}." if self.covariates else ""
        return f"Design: {found}. {effect} against the control, {control}.{covariates}{solved}"

    def _table(self) -> Table:
        title = f"{self.formula}: {self.nobs} rows, {self.method} standard error"
        return self._tabulated(title, self.notes, self._setting())
