"""Validates the arguments of a solve, and reduces its problem."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from conicvar._errors import ConicVarError
from conicvar._inputs import as_choice, as_columns
from conicvar._model.cones.patterns import as_mask
from conicvar._model.design import Design, as_design
from conicvar._model.means import Complement
from conicvar._model.priors import Component, Prior, components_of
from conicvar._operators.base import Operator
from conicvar._programs import alignment
from conicvar._programs.plans import make_plans
from conicvar._programs.search import Search
from conicvar._reduced.criteria import CRITERIA, Criterion
from conicvar._reduced.reduction import Reduced, Restrictions, reduce_problem, require_admissible
from conicvar._solvers.backend import as_solver


@dataclass(frozen=True)
class Budget:
    solver: str | None
    time_limit: float | None
    memory_limit: float

    @staticmethod
    def of(solver: Any, time_limit: Any, memory_limit: Any) -> "Budget":
        for name, limit in (("time_limit", time_limit), ("memory_limit", memory_limit)):
            optional = limit is None and name == "time_limit"
            if not optional and not (isinstance(limit, numbers.Real) and float(limit) > 0):
                raise ConicVarError(f"{name} must be a positive number, not {limit!r}")
        return Budget(None if solver is None else as_solver(solver), time_limit, memory_limit)

    def search(self, task: "Task") -> Search:
        plans = make_plans(task.criterion, self.solver, self.memory_limit)
        fallback = task.problem.et if task.problem.et_feasible else None
        search = Search(task.criterion, self.time_limit, fallback)
        search.run(plans)
        return search


@dataclass(frozen=True)
class Task:
    """A validated problem in reduced form."""

    criterion: Criterion
    components: list[Component]
    contained: bool  # whether containment holds in the basis of the spectral class

    @staticmethod
    def of(
        design: Design,
        criterion: str,
        prior: Prior | None,
        spectral: bool,
        annihilate: Any,
        support: Any,
        *,
        extras: Sequence[Operator] = (),
        unreduced: bool = False,
    ) -> "Task":
        n, kind = as_design(design).size, CRITERIA[as_choice(criterion, "criterion", CRITERIA)]
        components = components_of(prior, design.means)
        if kind.needs_prior and not components:
            raise ConicVarError(
                f"the {criterion} criterion needs a prior over the means and covariances, such "
                "as priors.Gaussian(sigma=1.0, mean_cov=1.0)"
            )
        if kind.is_linear:  # Only the MSE sees the shape of the noise.
            components = [replace(component, noise=None) for component in components]
        basis, contained = None, False
        if spectral:
            basis, contained = alignment.spectral_basis(design, [c.sigma for c in components])
        restrictions = Restrictions(
            basis,
            None if annihilate is None else Complement(as_columns(annihilate, "annihilate", n)),
            None if support is None else as_mask(support, "support", n),
        )
        problem = reduce_problem(
            design, components, restrictions, extras=extras, unreduced=unreduced
        )
        require_admissible(problem)
        return Task(kind(problem), components, contained)

    @property
    def problem(self) -> Reduced:
        return self.criterion.problem

    @cached_property
    def et_value(self) -> float:
        return self.criterion.value(self.problem.et)

    def unreduced(self) -> "Task":
        problem = self.problem
        whole = reduce_problem(
            problem.design, self.components, problem.restrictions, unreduced=True
        )
        return replace(self, criterion=type(self.criterion)(whole))
