"""The arguments of a solve, validated; and its problem, reduced when that is first needed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from conicvar._design.design import Design, as_design
from conicvar._design.priors import Component
from conicvar._design.units import design_in_units, prior_in_units, units_of_prior
from conicvar._intervals.centre import LEAST_COVERAGE, MOST_COVERAGE, as_coverage
from conicvar._matrices.operators.base import Operator, as_operator
from conicvar._matrices.operators.units import Units
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.registry import make_plans
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.criteria.mixtures import WorstCaseCriterion
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.criteria.registry import as_criterion
from conicvar._programs.reduced.admission import admissible
from conicvar._programs.reduced.reduction import Reduced, reduce_problem
from conicvar._programs.reduced.restrictions.registry import Restrictions


@dataclass(frozen=True)
class Task:
    design: Design
    kind: type[Criterion]
    components: list[Component]
    restrictions: Restrictions
    #: Further matrices that the symmetry must fix.
    extras: Sequence[Operator] = ()
    baseline: Operator | None = None
    unreduced: bool = False
    #: How the rows have been rescaled from the user's units.
    units: Units = field(default_factory=Units)
    #: The level that the normal interval must hold. It takes the place of (C1) and (C2).
    coverage: float | None = None

    @staticmethod
    def of(
        design: Design,
        criterion: str,
        prior: Any,
        constraints: Mapping[str, Any],
        baseline: Any = None,
        **options: Any,
    ) -> "Task":
        """`constraints` are the side constraints, by their keywords in `solve`."""
        design, kind = as_design(design), as_criterion(criterion)
        components = kind.components(prior, design)
        if baseline is not None:
            if not kind.is_over_a_family:
                raise kind.lacks("baseline")
            options["baseline"] = as_operator(baseline, "baseline", design.size)
        if (coverage := constraints.get("coverage")) is not None:
            options["coverage"] = as_coverage(coverage, "coverage", LEAST_COVERAGE, MOST_COVERAGE)
        return Task(
            design, kind, components, Restrictions.read(constraints, design, components), **options
        )

    @cached_property
    def equilibrated(self) -> "Task":
        """The task in units in which the rows are alike, if its criterion is the same in all."""
        if self.units or not self.kind.is_unit_free:
            return self
        if not (units := units_of_prior(self.design, self.components)):
            return self
        return replace(
            self,
            design=design_in_units(self.design, units),
            components=prior_in_units(self.components, units),
            restrictions=self.restrictions.in_units(units),
            extras=list(map(units.form, self.extras)),
            baseline=self.baseline and units.form(self.baseline),
            units=units,
        )

    @cached_property
    def _reduced(self) -> Reduced:
        return reduce_problem(
            self.design,
            self.components,
            self.restrictions,
            extras=self.extras,
            baseline=self.baseline,
            unreduced=self.unreduced,
            units=self.units,
        )

    @cached_property
    def criterion(self) -> Criterion:
        return self.kind(admissible(self._reduced, self.components))

    @property
    def problem(self) -> Reduced:
        return self.criterion.problem

    def under(self, kind: type[Criterion], prior: Any) -> "Task":
        """The equilibrated problem by another criterion. It shares the reduction if it can."""
        task = replace(self, kind=kind, components=kind.components(prior, self.design))
        own = self.equilibrated
        if own.units and not kind.is_unit_free:  # The prior was admitted in the other units.
            task = replace(task, components=[])
        task = task.equilibrated
        is_gaussian = not any(c.noise for c in (*task.components, *own.components))
        if is_gaussian and bool(task.units) == bool(own.units):
            vars(task).update(_reduced=own._reduced, criterion=kind(own.problem))
        return task

    def refuse_if_too_large(self, budget: Budget) -> None:
        """A search that could not fit the budget is refused before any cubic work."""
        kind = MeanSquaredError if issubclass(self.kind, WorstCaseCriterion) else self.kind
        criterion = kind(self._reduced)
        if not criterion.may_have_closed_form():
            make_plans(criterion, budget.solver, budget.memory_limit)
