"""Validates the arguments of a solve, and reduces its problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from conicvar._model.cones.patterns import as_mask
from conicvar._model.design import Design, as_design
from conicvar._model.means import Complement
from conicvar._model.priors import Component, Prior, components_of
from conicvar._operators.base import Operator
from conicvar._reduced import alignment
from conicvar._reduced.admission import admissible, as_seen
from conicvar._reduced.criteria import CRITERIA, Criterion
from conicvar._reduced.reduction import Reduced, Restrictions, reduce_problem
from conicvar._solve.budget import Budget
from conicvar._solve.closed_forms import may_have_closed_form
from conicvar._solve.plans import make_plans
from conicvar._solve.search import Search
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice, as_columns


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
        budget: Budget | None = None,
    ) -> "Task":
        """Given a `budget`, a search that could not fit it is refused before any cubic work."""
        n, kind = as_design(design).size, CRITERIA[as_choice(criterion, "criterion", CRITERIA)]
        components = components_of(prior, design.means)
        _require_prior(kind, components)
        if kind.is_linear:  # Only the MSE sees the shape of the noise.
            components = [replace(component, noise=None) for component in components]
        basis, contained = None, False
        if spectral:
            basis, contained = alignment.spectral_basis(design, [c.sigma for c in components])
        restrictions = Restrictions(
            basis,
            None if annihilate is None else _residuals(annihilate, n),
            None if support is None else as_mask(support, "support", n),
        )
        problem = reduce_problem(
            design, components, restrictions, extras=extras, unreduced=unreduced
        )
        if budget is not None and not may_have_closed_form(kind(problem)):
            make_plans(kind(problem), budget.solver, budget.memory_limit)  # Refuses if too large.
        return Task(kind(admissible(problem, components)), components, contained)

    def under(self, criterion: str) -> "Task":
        """The same problem by another criterion."""
        kind, problem = CRITERIA[criterion], self.problem
        _require_prior(kind, self.components)
        if not kind.is_linear or all(component.noise is None for component in self.components):
            return replace(self, criterion=kind(problem))
        # Without the shape of the noise, the problem may have a symmetry again.
        plain = [replace(component, noise=None) for component in self.components]
        problem = admissible(reduce_problem(problem.design, plain, problem.restrictions), plain)
        return Task(kind(problem), plain, self.contained)

    def search(self, budget: Budget) -> Search:
        plans = make_plans(self.criterion, budget.solver, budget.memory_limit)
        visible = type(self.criterion)(as_seen(self.problem))
        return Search(visible, budget, self.problem.et_feasible).run(plans)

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
        return replace(self, criterion=type(self.criterion)(admissible(whole, self.components)))


def _residuals(annihilate: Any, n: int) -> Complement:
    as_columns(annihilate, "annihilate", n)
    return Complement(annihilate)


def _require_prior(kind: type[Criterion], components: Sequence[Component]) -> None:
    if kind.needs_prior and not components:
        raise ConicVarError(
            f"the {kind.name} criterion needs a prior over the means and covariances, such as "
            "priors.Gaussian(sigma=1.0, mean_cov=1.0)"
        )
