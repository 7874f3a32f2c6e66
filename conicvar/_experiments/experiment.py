"""From a data frame to an interval, for two arms in any blocks and clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._designs.problem import Problem
from conicvar._experiments.assignment import Assignment, read_assignment
from conicvar._experiments.blocks import BlockEstimates, summarise
from conicvar._experiments.estimator import BlockEstimator, estimator_for
from conicvar._experiments.moderators import read_moderators
from conicvar._experiments.rivals import standard_variances
from conicvar._model.cones.patterns import Diagonal
from conicvar._model.design import Design
from conicvar._model.means import Unrestricted
from conicvar._operators.base import Explicit, Operator
from conicvar._operators.residuals import block_diagonal
from conicvar._regression.fit import rounding_of
from conicvar._regression.formulas.frames import as_frame
from conicvar._regression.results.estimates import Fitted
from conicvar._solve.solution import Solution
from conicvar._support.errors import warned
from conicvar._support.inputs import Array
from conicvar._support.reports import Table


def experiment(
    formula: str,
    data: Any,
    *,
    blocks: Any = None,
    clusters: Any = None,
    moderators: Any = None,
    control: Any = None,
) -> "Experiment":
    """Estimate an average effect, with a variance that the randomisation alone makes conservative.

    Args:
        formula: "outcome ~ treatment". The treatment is 0/1, Boolean or two labels.
        data: A pandas or polars frame.
        blocks: The column of the blocks or pairs within which treatment was randomised.
        clusters: The column of the clusters, if they were assigned as wholes.
        moderators: Columns, numeric or categorical, that the effect may vary with. They shape the
            prior alone, so neither the estimate nor the guarantee depends on them.
        control: The control arm's label. By default it is one such as "control" or "placebo", and
            otherwise the first in order.
    """
    frame = as_frame(data)
    assigned = read_assignment(formula, frame, blocks, clusters, control)
    places, count, notes = read_moderators(moderators, frame, assigned)
    design, estimates = summarise(assigned, places, count)
    estimator, notes = estimator_for(design), [*assigned.notes, *notes]
    if count and not estimator.groups:
        notes.append("every block has a variance estimate of its own, so moderators are not used.")
    if gaps := [
        g.solution.gap or 0 for g in estimator.groups if g.solution and not g.solution.certified
    ]:
        notes.append(
            warned(
                f"the variance is conservative, but the gap to its lower bound is {max(gaps):.1e}."
            )
        )
    variance = estimator.variance(estimates)
    if variance <= rounding_of(assigned.y) ** 2 / len(assigned.y):
        variance = np.nan
        notes.append(warned("the outcomes show no variation to measure, so the variance is NaN."))
    return Experiment(
        formula,
        len(frame) - len(assigned.y),
        assigned,
        estimates,
        estimator,
        variance,
        tuple(notes),
    )


@dataclass(frozen=True, repr=False, eq=False)
class Experiment(Fitted):
    """The difference in means, weighted by the blocks' sizes, with its standard error."""

    formula: str
    #: The number of rows that were left out.
    dropped: int
    _assigned: Assignment
    _estimates: BlockEstimates
    _estimator: BlockEstimator
    _variance: float
    _remarks: tuple[str, ...]

    @property
    def params(self) -> pd.Series:
        """The estimate, labelled by the treatment's column."""
        effect = self._estimator.design.weights @ self._estimates.effects
        return pd.Series([effect], [self._assigned.treatment], name="estimate")

    @property
    def cov(self) -> pd.DataFrame:
        """The variance estimate, as a 1 x 1 DataFrame."""
        return pd.DataFrame([[self._variance]], self.params.index, self.params.index)

    @property
    def method(self) -> str:
        """The variance estimator: "neyman", or for clusters "cr2"; "paired"; or "optimal"."""
        return self._named(self._estimator.name)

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
        """Each block's "weight" and "effect", and the share "own" of its own variance estimate."""
        columns = {
            "weight": self._estimator.design.weights,
            "effect": self._estimates.effects,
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
        """What the solver was given: nothing for a standard design, and several for many blocks."""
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
            promise = "with clusters of unequal size in a block, CR2 is only roughly conservative."
        bias = (
            " The estimate can be biased, since the clusters differ in size."
            if unequal.any()
            else ""
        )
        return (*self._remarks, promise, f"the interval's coverage is approximate.{bias}")

    def compare(self) -> pd.DataFrame:
        """Standard errors by each standard estimator that is defined for the design, and ours."""
        rivals = standard_variances(self._estimator.design, self._estimates)
        variances = {self._named(name): v for name, v in rivals} | {self.method: self._variance}
        return pd.DataFrame([np.sqrt(list(variances.values()))], self.params.index, list(variances))

    @property
    def _variances_and_df(self) -> tuple[Array, Array]:
        df = self._estimator.spread(self._estimates.noise).df
        return np.array([self._variance]), np.array([df])

    @property
    def __maketables_depvar__(self) -> str:
        return self._assigned.outcome

    def _named(self, name: str) -> str:
        return "cr2" if name == "neyman" and self._assigned.clusters.count < self.nobs else name

    def _setting(self) -> str:
        """The design that was found, in a line."""
        assigned, design = self._assigned, self._estimator.design
        units, count = assigned.block_of.sizes, len(design.sizes)
        noun = "clusters" if assigned.clusters.count < self.nobs else "units"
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
        control, other = (f"{arm:g}" if isinstance(arm, float) else arm for arm in assigned.arms)
        return f"Design: {found}. The effect is of {other} against the control, {control}.{solved}"

    def _table(self) -> Table:
        title = f"{self.formula}: {self.nobs} rows, {self.method} standard error"
        return self._tabulated(title, self.notes, self._setting())
