"""The route for `coverage=`: the shortest interval whose coverage is verified over the cone."""

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from conicvar._design.cones.base import as_covariance, caveats, listed_generators
from conicvar._design.cones.members import Continuum, Member, unlisted
from conicvar._design.means import vectors_of
from conicvar._intervals.centre import centre_of, degrees_of_freedom, length_ratio, second_moment
from conicvar._intervals.size.bound import exact_size, given_the_estimate, joint_covariance
from conicvar._intervals.size.program import Feasible, ShortestProgram
from conicvar._intervals.size.sandwiches import sandwiches
from conicvar._intervals.size.search import WHOLE_SPACE, Round, first_members, rounds
from conicvar._matrices.operators.base import Gram
from conicvar._matrices.operators.units import diagonal_of
from conicvar._numerics.linalg import ROUNDING, TOLERANCE, require_dense
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.state import Answer, SearchState
from conicvar._programs.certificates.bounds import Bound
from conicvar._programs.criteria.level import Level
from conicvar._programs.reduced.restrictions.annihilation import Annihilation
from conicvar._programs.solve.reporting import report_search
from conicvar._programs.solve.route import Attempt, Baseline, Description, Reported
from conicvar._programs.solve.search import INTERRUPTED, Search
from conicvar._programs.solve.solution import COVERAGE_GAP, SIGN_IN_DOUBT, Solution
from conicvar._programs.solve.task import Task
from conicvar._support import progress
from conicvar._support.errors import ConicVarError, InfeasibleError, SolverError
from conicvar._support.inputs import Array
from conicvar._support.limits import require_memory

SOLVER = "L-BFGS on a factor of A"
#: In a small problem, where digits are cheap, the search aims at this share of the default gap.
FINER = 0.1
#: Where the bound covers vertices that it does not list, it has slack that no search can close. The
#: search then has so many rounds, up to so many rows.
SLACK_ROUNDS, SLACK_ROWS = 12, 100
#: The solve holds about this many n x n arrays at once; the second, if its factor has full rank.
ARRAYS, FULL_RANK_ARRAYS = 9, 28
#: The exact coverage is worked out under so many of the generators with the largest bounds.
WORST_CASES = 40
UNBOOSTED = "the lower bound is for all the intervals that the bound verifies without a boost."
BOOSTED = (
    "the lower bound is for the intervals that the bound verifies with this solution's boost. The "
    "search over boosts is not convex, so another boost might verify a shorter one."
)


def solve_shortest(task: Task, budget: Budget, safeguard: object) -> Solution:
    _refuse_what_it_cannot_take(task, budget, safeguard)
    route = ShortestRoute(task.equilibrated, has_tolerance=budget.tolerance is not None)
    budget = replace(budget, tolerance=budget.tolerance or COVERAGE_GAP)
    search = Search(route, budget).run()
    assert search.answer is not None
    if route.may_boost and budget.remaining != 0 and INTERRUPTED not in search.notes:
        route.boosted_from = search.answer.point
        boosted = Search(route, budget).run()
        # The certificate without a boost says more, so a boost must gain enough to give that up.
        needed = FINER if boosted.best.gap <= budget.enough else 1.0
        if boosted.best.value < (1 - needed * budget.enough) * search.answer.value:
            search = boosted
    solution = report_search(search, "a coverage constraint has no closed form")
    assert search.answer is not None
    centre, found = centre_of(task.design.weights), search.answer.point
    signs = np.ones(found.loadings.shape[1])
    z = route.program.critical_value
    sizes = [(0.0, "any member")]
    for seen in found.worst.places[:WORST_CASES]:
        if (joint := joint_covariance(seen.member.sigma, route.c, found.loadings)) is not None:
            sizes.append((exact_size(joint, signs, z), seen.member.name))
    notes = [*solution.notes, BOOSTED if found.candidate.shift.any() else UNBOOSTED]
    if centre.is_sign_in_doubt:
        notes.append(SIGN_IN_DOUBT)
    return replace(
        solution,
        coverage=task.coverage,
        contrast=centre.c,
        worst_coverage=1 - max(sizes)[0],
        worst_case=max(sizes)[1],
        length_ratio=length_ratio(route.task.components, route.c, found.loadings),
        notes=tuple(notes),
    )


def _refuse_what_it_cannot_take(task: Task, budget: Budget, safeguard: object) -> None:
    if task.kind is not Level:
        raise ConicVarError(
            f"coverage goes with the criterion 'level', which is then the interval's mean squared "
            f"length, and not with {task.kind.name!r}"
        )
    others = [each.keyword for each in task.restrictions if not isinstance(each, Annihilation)]
    given = {"safeguard": safeguard, "solver": budget.solver, "route='sdp'": task.unreduced}
    if others := others + [name for name, value in given.items() if value]:
        raise ConicVarError(
            f"coverage cannot be combined with {' or '.join(others)}. It has an algorithm of its "
            "own, whose only side constraint is annihilate"
        )
    require_dense(n := task.design.size, "the shortest interval")
    arrays = FULL_RANK_ARRAYS if unlisted(listed_generators(task.design.cone)[0]) else ARRAYS
    require_memory(arrays * n**2, f"the shortest interval on {n:,} rows")


class ShortestRoute(Reported):
    criterion_name, criterion_title = Level.name, Level.title
    is_constrained = may_mislead_an_interval = False

    def __init__(self, task: Task, *, has_tolerance: bool) -> None:
        self.task, self._has_tolerance = task, has_tolerance
        self.c = centre_of(task.design.weights).c
        task.restrictions.refuse_if_impossible(task.design, task.units)
        self._generators, others = listed_generators(task.design.cone)
        if others:
            raise ConicVarError(
                f"no shortest interval can be found on {others[0]!r}. The bound on its size is "
                "checked at each extreme ray of the cone, and here those have rank one or cannot "
                "be listed. Use cones.IID, Generated, AR1, Spatial, Parametric, Diagonal with a "
                "max_ratio and up to 1,000 rows, or a sum of those: such as "
                "Generated([1, weights.cluster(ids)]) for clusters with a common shock"
            )
        for each in task.components:
            as_covariance(each.sigma, "the prior's sigma")
            as_covariance(each.mean_cov, "the prior's mean_cov")
        self.program = self._program()
        #: The answer without a boost, once the search with one is to start from it.
        self.boosted_from: Feasible | None = None

    @property
    def may_boost(self) -> bool:
        """If F could hold c itself, the boost would find c'Y ± |c'Y|, which rejects nothing."""
        frame, residuals = self.program.frame, self.task.restrictions.residuals
        seen = np.linalg.norm(self.task.design.means.projector._apply(frame))
        fitted = 0 * self.c if residuals is None else self.c - residuals.projector @ self.c
        is_blind = seen <= TOLERANCE * np.linalg.norm(frame)
        excludes_c = np.linalg.norm(fitted) > 100 * TOLERANCE * np.linalg.norm(self.c)
        return bool(is_blind and excludes_c and not unlisted(self._generators))

    def _program(self) -> ShortestProgram:
        assert self.task.coverage is not None
        residuals = self.task.restrictions.residuals
        basis = np.eye(len(self.c))
        if residuals is not None and (fitted := vectors_of(residuals).basis).size:
            basis = np.linalg.qr(fitted, mode="complete")[0][:, fitted.shape[1] :]
        unscaled = ShortestProgram(self._generators, self.c, basis, 1 - self.task.coverage)
        if not (members := first_members(unscaled)):
            raise ConicVarError("the estimate has no variance anywhere in the cone")
        for member in members:
            self._require_something_to_see(member, basis)
        values, vectors = np.linalg.eigh(second_moment(self.task.components, basis))
        is_free = values <= ROUNDING * values.max()
        for member in members if is_free.any() else ():
            variances = member.sigma.estimate(basis @ vectors[:, is_free]).diagonal()
            if variances.max() > TOLERANCE * diagonal_of(member.sigma).max():
                raise ConicVarError(
                    f"the prior has no variance in a direction in which {member.name} has some, so "
                    "no interval is the shortest. Add a little of that member to the prior's sigma"
                )
        return replace(unscaled, frame=basis @ (vectors[:, ~is_free] / np.sqrt(values[~is_free])))

    def _require_something_to_see(self, member: Member, basis: Array) -> None:
        """Given c'Y, the residuals must still vary."""
        probes = basis @ np.random.default_rng(0).standard_normal((basis.shape[1], 4))
        joint = member.sigma.estimate(np.column_stack([self.c, probes]))
        rounding = ROUNDING * diagonal_of(member.sigma).sum() * np.sum(probes**2) / len(self.c)
        if np.trace(joint[1:, 1:]) <= rounding:
            shock = self.task.units.loadings(member.sigma @ self.c)
            raise InfeasibleError(
                f"under {member.name} the estimate varies and the residuals are zero, so no "
                "interval can cover. The error's `witness` is a shock v of that covariance, in the "
                "span of X; assume a cone that rules it out",
                shock / np.linalg.norm(shock),
            )
        if np.trace(given_the_estimate(joint / joint[0, 0])) * joint[0, 0] <= rounding:
            raise ConicVarError(
                f"no interval can be verified under {member.name}, since there the estimate "
                "settles all that the estimator sees, as with a covariance of rank one. Add some "
                "noise to that member, such as a small multiple of I"
            )

    @property
    def scale(self) -> float:
        return 0.0  # The optimum is never zero.

    @property
    def et(self) -> Baseline:
        return Baseline(
            float(second_moment(self.task.components, self.c[:, None])[0, 0]), False, 1.0
        )

    def floor(self) -> Bound:
        return Bound(0.0)

    def known(self) -> Iterable[Answer]:
        return ()

    def attempts(self, budget: Budget) -> Sequence[Attempt]:
        return [Attempt(SOLVER, 0.0, self._rounds)]

    def _rounds(self, search: SearchState, allowance: float) -> str:
        budget, best = search.budget, search.best
        has_box = any(
            isinstance(each, Continuum) and each.dimension > 1 for each in self._generators
        )
        is_cheap = not (self._has_tolerance or has_box) and len(self.c) <= WHOLE_SPACE
        aim = budget.enough * (FINER if is_cheap else 1.0)

        def is_late() -> bool:
            return budget.remaining == 0

        if self.boosted_from is not None:
            return self._boosted(search, rounds(self.program, aim, is_late, self.boosted_from))
        candidates = rounds(self.program, aim, is_late)
        if vertices := unlisted(self._generators):
            searched = islice(candidates, 2 * SLACK_ROUNDS if len(self.c) <= SLACK_ROWS else 0)
            candidates = chain(sandwiches(self.program, vertices[0], is_late), searched)
        try:
            for found in candidates:
                best.offer(Answer(float(found.feasible.level), found.feasible, self, SOLVER))
                best.offer_bounds([Bound(float(found.floor))])
                progress.report(f"the shortest interval, gap {best.gap:.1e}")
        except SolverError:  # The time limit has cut a round short.
            if best.answer is None:
                raise
        return "inaccurate"

    def _boosted(self, search: SearchState, candidates: Iterable[Round]) -> str:
        """Each lower bound is for its own candidate's boost, so the two are offered together."""
        assert self.boosted_from is not None
        found = [Round(self.boosted_from, 0.0)]
        try:
            with contextlib.suppress(SolverError):  # The time limit has cut a round short.
                for each in candidates:
                    found.append(each)
                    progress.report(f"the boosted interval, gap {each.gap:.1e}")
        finally:
            near = (1 + FINER * search.budget.enough) * min(each.feasible.level for each in found)
            best = min((each for each in found if each.feasible.level <= near), key=lambda r: r.gap)
            search.best.offer(Answer(best.feasible.level, best.feasible, self, SOLVER))
            search.best.offer_bounds([Bound(best.floor)])
        return "inaccurate"

    def describe(self, point: Feasible) -> Description:
        task = self.task
        moment = second_moment(self.task.components, point.loadings)
        target = sum(each.probability * each.sigma.estimate(self.c) for each in task.components)
        notes = caveats(task.design.cone)
        seen = task.design.means.projector @ point.loadings
        if np.linalg.norm(seen) > TOLERANCE * np.linalg.norm(point.loadings):
            notes.append(
                "the interval covers for every mean, but grows with means that the prior does not "
                "expect. `annihilate` makes it blind to them."
            )
        return Description(
            Gram(task.units.outcomes(point.loadings)),
            degrees_of_freedom(moment),
            "low_rank",
            notes=notes,
            expectation_ratio=float(np.trace(moment) / target) if target > 0 else None,
        )
