"""Everything that a solve or a comparison needs, in one object."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from conicvar._claims.optimality import compare
from conicvar._claims.standings import Comparison
from conicvar._design.design import Design
from conicvar._design.priors import Prior
from conicvar._matrices.operators.base import Operator
from conicvar._programs.criteria.registry import CRITERIA
from conicvar._programs.solve.solution import Solution
from conicvar._programs.solve.solve import solve
from conicvar._support.errors import ConicVarError


@dataclass(frozen=True, eq=False)
class Problem:
    """The contents of a problem file, or a design from `regression_design`.

    Attributes:
        title: The problem's name.
        design: The mean space M, the covariance cone S and the weights W.
        criterion: The criterion, or None if the file names none.
        prior: The prior, or None if the file has none.
        constraints: The side constraints, as arguments of `solve` and `compare`.
        estimators: The candidates for `check` and `compare`, by name; the plug-in if the file names
            none.
        theory: The claims that ``conicvar check`` reports on. They have no effect on any result.
        safeguard: The priors under which `solve` must do no worse than ET.
    """

    title: str
    design: Design
    criterion: str | None
    prior: Prior | None
    constraints: Mapping[str, Any]
    estimators: Mapping[str, Operator]
    theory: Mapping[str, Any]
    safeguard: tuple[Prior, ...] = ()
    #: The rows' "unit" and "time" labels, for figures.
    _ids: Mapping[str, Any] = field(default_factory=dict, repr=False)
    #: The arguments of `coverage`, if the file has an [interval] table.
    _interval: Mapping[str, Any] | None = field(default=None, repr=False)

    def solve(self, *, criterion: str | None = None, **options: Any) -> Solution:
        """Solve the problem under its own prior and side constraints.

        Args:
            criterion: A criterion in place of the problem's own.
            **options: Further arguments of `conicvar.solve`.

        Returns:
            The verified solution.

        Raises:
            InfeasibleError: If no conservative estimator meets the side constraints.
            SolverError: If no answer could be verified.
            TooLargeError: If the work would pass a limit on size or memory.
        """
        options = {"safeguard": self.safeguard, **self.constraints, **options}
        criterion = criterion or ("level" if options.get("coverage") else None)
        return solve(self.design, criterion_of(self, criterion), self.prior, **options)

    def compare(self, **options: Any) -> Comparison:
        """Set the estimators against the optimum by the problem's own criterion, if it has one.

        Args:
            **options: Further arguments of `conicvar.compare`.

        Returns:
            Each estimator's verdict and standing.

        Raises:
            InfeasibleError: If no conservative estimator meets the side constraints.
            SolverError: If no answer could be verified.
            TooLargeError: If the work would pass a limit on size or memory.
        """
        options = {**self.constraints, **options}
        options.setdefault("criteria", None if options.get("coverage") else self.criterion)
        return compare(self.design, self.estimators, self.prior, **options)


def criterion_of(problem: Problem, given: str | None) -> str:
    if (criterion := given or problem.criterion) is None:
        raise ConicVarError(
            'the problem names no criterion; add a line such as criterion = "mse". Choose '
            f"from {', '.join(CRITERIA)}"
        )
    return criterion


def with_coverage(problem: Problem, coverage: float | None) -> Problem:
    """The problem of the shortest interval at that level, in place of its own."""
    if coverage is None:
        return problem
    constraints = {**problem.constraints, "coverage": coverage}
    return replace(problem, criterion="level", constraints=constraints, _interval=None)


def interval_of(problem: Problem) -> Mapping[str, Any] | None:
    """The arguments of `coverage`, if the problem is about intervals."""
    level = problem.constraints.get("coverage")
    return problem._interval or (level and {"level": level})


def row_labels(problem: Problem) -> Mapping[str, Any]:
    return problem._ids
