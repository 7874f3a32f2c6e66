"""The route for any problem: in the blocks of its symmetry, by any of the algorithms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from conicvar._design.cones.base import caveats
from conicvar._design.cones.patterns import clusters_of
from conicvar._design.cones.pieces import Covered
from conicvar._design.means import vectors_of
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.display import formula_of
from conicvar._matrices.operators.residuals import jackknife
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import DENSE_LIMIT, EPSILON, ROUNDING, symmetrize
from conicvar._programs.algorithms.base import Run
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.registry import Plan, make_plans
from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.algorithms.verification import BlockVerifier, Proposal, Submissions
from conicvar._programs.certificates.bounds import GAP_TOLERANCE, Bound
from conicvar._programs.certificates.infeasibility import refuse_a_hidden_ray
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced import alignment
from conicvar._programs.reduced.admission import projected
from conicvar._programs.reduced.moments import chance_of_negative, degrees_of_freedom
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.whitening import SINGULAR
from conicvar._programs.solve.route import Attempt, Baseline, Description, Reported
from conicvar._support.errors import InfeasibleError


class GeneralRoute(Reported):
    def __init__(self, criterion: Criterion) -> None:
        self.criterion, self.problem = criterion, criterion.problem
        self.criterion_name, self.criterion_title = criterion.name, criterion.title
        self.is_constrained = bool(self.problem.restrictions)
        self.is_tight = criterion.is_certifiable()

    @cached_property
    def verifier(self) -> BlockVerifier:
        """Verifies the criterion that algorithms get, without the means that AX = 0 hides."""
        criterion = type(self.criterion)(projected(self.problem))
        return BlockVerifier(criterion, self, self._is_known_feasible, is_tight=self.is_tight)

    @cached_property
    def scale(self) -> float:
        return self.verifier.criterion.scale()

    @cached_property
    def et(self) -> Baseline:
        et, psi = self.problem.et, self.problem.psi
        return Baseline(
            self.criterion.value(et), self.problem.et_feasible, degrees_of_freedom(et, psi)
        )

    @property
    def rounding_tolerance(self) -> float:
        """How much of the prior's noise is rounded away when it is added to far larger means."""
        if not (noise := self.problem.sigma.frobenius()):
            return 0.0
        return min(EPSILON * self.problem.psi.frobenius() / noise, GAP_TOLERANCE)

    def floor(self) -> Bound:
        return self.verifier.criterion.floor()

    def known(self) -> Iterator[Answer]:
        if self.et.feasible:
            known = self.verifier.known(Candidate(self.problem.et, ()), "ET")
            yield replace(known, value=self.et.value)  # The report must show one number for it.
        if self._jackknife is not None:
            yield self._jackknife

    @cached_property
    def _jackknife(self) -> Answer | None:
        """HC3 or CR3, if the problem is one of a regression's clusters and admits it."""
        problem = self.verifier.criterion.problem
        clusters = clusters_of(self.problem.design.cone)
        residuals = problem.restrictions.residuals
        if residuals is None or clusters is None:
            return None
        if np.sum(clusters.sizes.astype(float) ** 2) > DENSE_LIMIT**2:
            return None
        leverage = vectors_of(residuals).leverage(clusters)
        a = problem.symmetry.read(jackknife(leverage, problem.design.weights)).map(symmetrize)
        if not problem.meets_restrictions(a := a.compress(problem.residual_projector)):
            return None
        found = next(self.verifier.repaired(Proposal(Space(problem), Candidate(a, [None]))), None)
        return None if found is None else self.verifier.known(found, "the jackknife")

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        self.refuse_if_plainly_infeasible()
        plans = make_plans(self.criterion, budget.solver, budget.memory_limit)
        return [self.attempt(p, p.algorithm.run(self.verifier.criterion, p.cost)) for p in plans]

    def attempt(self, plan: Plan, run: Run[Submissions]) -> Attempt:
        """The algorithm never sees the search, so it can reach it only through the verifier."""
        solver = plan.algorithm.solver

        def verified(search: SearchState, allowance: float) -> str:
            return run(Submissions(self.verifier, search, solver), allowance)

        return Attempt(solver, plan.cost.seconds, verified, plan.cost.is_firm)

    def describe(self, point: Candidate) -> Description:
        problem, notes = self.problem, []
        if self.criterion.needs_prior and problem.psi.lowest() <= SINGULAR * problem.psi.norm():
            notes.append(
                "the prior's second moment is singular, so the infimum may not be attained."
            )
        route = "sdp" if problem.symmetry.is_trivial else "reduced_sdp"
        return self.describe_blocks(point.with_evidence(), route, notes)

    def describe_blocks(self, a: Blocks, route: str, notes: Sequence[str] = ()) -> Description:
        problem, symmetry = self.problem, self.problem.symmetry
        if problem.spectral is not None and not problem.spectral.contained:
            distinct = sum(1 for _ in alignment.eigenspaces(problem.weights))
            if distinct < symmetry.packing.sizes.sum():
                notes = [
                    *notes,
                    "W has repeated eigenvalues, so the spectral class rests on its default basis.",
                ]
        reduction = None if symmetry.is_trivial else symmetry.describe()
        shown = self._for_user(a)
        freedom = degrees_of_freedom(a, problem.psi)
        formula = formula_of(shown, problem.design.weights)
        target = problem.weights.inner(problem.sigma) if problem.prior else 0.0
        has_target = target > ROUNDING * problem.weights.frobenius() * problem.sigma.frobenius()
        ratio = a.inner(problem.psi) / target if has_target else None
        notes = [*notes, *caveats(problem.design.cone)]
        negative = chance_of_negative(a, problem.psi) if problem.prior else 0.0
        return Description(shown, freedom, route, reduction, formula, notes, ratio, negative)

    def dual_pair(self, sigma: Operator) -> tuple[Operator, Operator | None]:
        blocks = self.problem.symmetry.read(sigma)
        back = self.problem.covariance_for_user
        omega = self.criterion.dual_mean_cov(blocks)
        return back(blocks), None if omega is None else back(omega)

    def _for_user(self, a: Blocks) -> Blocks:
        back = self.problem.form_for_user
        proofs = tuple(replace(p, psd=back(p.psd)) for p in getattr(a, "completions", ()))
        return Covered(a.symmetry, back(a).blocks, proofs) if isinstance(a, Covered) else back(a)

    def refuse_if_plainly_infeasible(self) -> None:
        if self._is_known_feasible():
            return
        for constraint in self.problem.restrictions:
            if cause := constraint.conflict(self.problem):
                raise InfeasibleError(cause)
        refuse_a_hidden_ray(self.problem)

    def _is_known_feasible(self) -> bool:
        return self.problem.et_feasible or self._jackknife is not None
