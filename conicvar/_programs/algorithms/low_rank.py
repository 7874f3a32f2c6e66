"""The least level on the PSD cone with a known mean and a support, as for a variance bound.

Then A = W + FF', and the program is to minimise tr(ΨFF') with (FF')_ij = -W_ij on the pairs that
the support leaves out. After Burer and Monteiro (2003), F has few columns, and an augmented
Lagrangian is minimised over it by L-BFGS. Its multipliers Λ live on those pairs, and Ψ + Λ is the
dual point.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.units import diagonal_of
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import DENSE_LIMIT, TOLERANCE, symmetrize
from conicvar._numerics.solvers.costs import eigh_seconds
from conicvar._programs.algorithms.base import Algorithm, Cost, Run
from conicvar._programs.algorithms.verification import Iterate, Submissions
from conicvar._programs.certificates.bounds import Evidence
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.restrictions.support import Support
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.whitening import SINGULAR
from conicvar._support import progress
from conicvar._support.inputs import Array, Sparse
from conicvar._support.threads import ONE_BLAS_THREAD

#: The columns of F. They double whenever the gap has stopped closing, up to the second number.
FIRST_RANK, LAST_RANK = 24, 200
#: The weight of the penalty, relative to the curvature of the level.
PENALTY = 4.0
#: Steps of L-BFGS between updates of the multipliers, and the most updates.
INNER_STEPS, ROUNDS = 40, 400
#: The gap has stopped closing if this many rounds have not cut it by a third.
PATIENCE = 12
#: Its cost in units of one `eigh`, and its memory in arrays of the size of A.
EIGHS, ARRAYS = 40, 40
#: The least time that it takes.
LEAST_SECONDS = 1.0
#: Up to this size, dense linear algebra costs nothing.
SMALL = 100
#: Each row of F starts with at least this share of the longest one's length, and a new column with
#: this share of its row's.
SHORTEST_ROW, NEW_COLUMN = 1e-3, 1e-2
#: Between verifications, the least eigenvalue is needed only to this relative accuracy.
ROUGH_EIGENVALUE = 1e-4


class LowRank(Algorithm):
    solver = "low_rank"

    def applies(self, criterion: Criterion, *, is_requested: bool) -> bool:
        return _has_the_form(criterion) and criterion.problem.symmetry.is_trivial

    def refusal(self, criterion: Criterion) -> str:
        return (
            "low_rank takes the level on the PSD cone, with a known mean, a support and no "
            "symmetry (route='sdp')"
        )

    def cost(self, criterion: Criterion) -> Cost:
        sizes = criterion.problem.symmetry.packing.sizes
        seconds = max(EIGHS * eigh_seconds(sizes), LEAST_SECONDS)
        return Cost(seconds, 8 * ARRAYS * float(sizes[0]) ** 2 / 1e9)

    def run(self, criterion: Criterion, cost: Cost) -> Run[Submissions]:
        def run(search: Submissions, allowance: float) -> str:
            problem, budget = criterion.problem, search.budget
            program, space = FactorisedProgram(problem), Space(problem)
            for iterate in program.iterates(budget.enough):
                timed_out = budget.remaining == 0
                if timed_out or iterate is not None:
                    search.submit_step(space, iterate or program.read())
                if search.gap <= budget.enough:
                    search.finish()
                if search.gap <= budget.enough or timed_out:
                    break
            return "inaccurate"

        return run


def _has_the_form(criterion: Criterion) -> bool:
    problem, constraints = criterion.problem, criterion.problem.restrictions
    support = constraints.find(Support)
    if not criterion.is_trace or len(constraints) != 1 or support is None:
        return False
    has_diagonal = diagonal_of(support.mask).all()
    return bool(has_diagonal and problem.has_full_cone and not problem.design.means.dimension)


def outweighs_symmetry(criterion: Criterion) -> bool:
    """Whether to give up a symmetry that leaves large blocks, since this takes none."""
    symmetry = criterion.problem.symmetry
    has_large_blocks = SMALL < symmetry.packing.sizes.max() < symmetry.n <= DENSE_LIMIT
    return has_large_blocks and _has_the_form(criterion)


class FactorisedProgram:
    """Rows are scaled so that Ψ has a unit diagonal."""

    def __init__(self, problem: Reduced) -> None:
        support = problem.restrictions.find(Support)
        assert support is not None
        self._problem, (w,), (psi,) = problem, problem.weights.blocks, problem.psi.blocks
        self._scales = (
            np.sqrt(np.maximum(psi.diagonal(), SINGULAR * psi.max()))
            if psi.any()
            else np.ones(len(psi))
        )
        self._i, self._j = i, j = np.nonzero(np.triu(support.mask._dense() == 0))
        self._wanted = -w[i, j] * self._scales[i] * self._scales[j]
        self._psi = psi / self._scales / self._scales[:, None]
        is_sparse = np.count_nonzero(psi) < psi.size / 20
        self._by_psi = sparse.csr_array(self._psi) if is_sparse else self._psi
        self._plug_in = float(np.vdot(w, psi))
        # Aronow and Samii's bound shows how long each row of F will be.
        lengths = np.sqrt(self._on_pairs(np.abs(self._wanted)).sum(axis=1))
        self._lengths = np.maximum(lengths, SHORTEST_ROW * lengths.max(initial=0) or 1.0)
        self._penalties = PENALTY / (self._lengths[i] * self._lengths[j])

    def iterates(self, target: float) -> Iterator[Iterate | None]:
        """After each round, an iterate if it may have reached the `target` gap or is the last."""
        rng, n = np.random.default_rng(0), len(self._lengths)
        rank = min(FIRST_RANK, n)
        f = rng.standard_normal((n, rank)) * self._lengths[:, None] / np.sqrt(rank)
        multipliers, gaps = np.zeros(len(self._i)), list[float]()
        for number in range(1, ROUNDS + 1):
            f = self._minimised(f, multipliers)
            misses = self._products(f) - self._wanted
            multipliers = multipliers + self._penalties * misses
            value = (
                self._plug_in
                + np.vdot(f, self._by_psi @ f)
                + 2 * np.abs(misses) @ (1 - np.sign(misses) * self._psi[self._i, self._j])
            )
            share = self._feasible_share(multipliers)
            gaps.append(
                1 - (self._plug_in - 2 * share * multipliers @ self._wanted) / (value or 1.0)
            )
            stalled = len(gaps) > PATIENCE and min(gaps[-PATIENCE:]) > min(gaps[:-PATIENCE]) / 1.5
            is_last = number == ROUNDS or (stalled and f.shape[1] >= min(LAST_RANK, n))
            progress.report(f"round {number}, rank {f.shape[1]}, gap about {gaps[-1]:.1e}")
            self._last = f, multipliers
            yield self.read() if gaps[-1] <= 0.9 * target or is_last else None
            if is_last:
                return
            if stalled:
                more = (
                    NEW_COLUMN
                    * rng.standard_normal(f.shape)
                    * self._lengths[:, None]
                    / np.sqrt(f.shape[1])
                )
                f, gaps = np.hstack([f, more])[:, :n], []

    def read(self) -> Iterate:
        """What F misses on a pair is moved to the diagonal, which keeps A - W PSD."""
        (f, multipliers), problem, i, j = self._last, self._problem, self._i, self._j
        misses = self._products(f) - self._wanted
        unscaled = f / self._scales[:, None]
        a = symmetrize(unscaled @ unscaled.T) + problem.weights.blocks[0]
        a[i, j] = a[j, i] = 0
        a[np.diag_indices(len(a))] += self._on_pairs(np.abs(misses)).sum(axis=1) / self._scales**2
        share = self._feasible_share(multipliers, exactly=True)
        change = self._on_pairs(share * multipliers * self._scales[i] * self._scales[j]).toarray()
        sigma = problem.psi.plus(Blocks(problem.symmetry, (change,)))
        point = DualPoint(problem.pieces, [problem.pieces[0].coordinates(sigma)], sigma.times(0))
        return Iterate(Candidate(Blocks(problem.symmetry, (a,)), [None]), Evidence(point))

    def _minimised(self, f: Array, multipliers: Array) -> Array:
        from scipy.optimize import minimize

        unit = float(self._lengths @ self._lengths)

        def lagrangian(x: Array) -> tuple[float, Array]:
            g = x.reshape(f.shape) * np.sqrt(unit)
            misses, image = self._products(g) - self._wanted, self._by_psi @ g
            value = np.vdot(g, image) + (2 * multipliers + self._penalties * misses) @ misses
            slope = 2 * (image + self._on_pairs(multipliers + self._penalties * misses) @ g)
            return float(value) / unit, slope.ravel() / np.sqrt(unit)

        options = {"maxiter": INNER_STEPS, "maxcor": 5, "ftol": 0, "gtol": 0}
        with ONE_BLAS_THREAD:  # On long thin arrays, threads only get in each other's way.
            found = minimize(
                lagrangian, f.ravel() / np.sqrt(unit), jac=True, method="L-BFGS-B", options=options
            )
        return np.asarray(found.x.reshape(f.shape) * np.sqrt(unit))

    def _feasible_share(self, multipliers: Array, *, exactly: bool = False) -> float:
        """The largest θ ≤ 1 for which Ψ + θΛ is PSD; zero if Ψ is singular."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        change = self._on_pairs(multipliers)
        whitener = self._whitener
        if whitener is None or not multipliers.any():
            return 0.0
        if exactly or len(self._psi) < SMALL:
            lowest = np.linalg.eigvalsh(whitener @ (whitener @ change.toarray()).T)[0]
        else:
            product = LinearOperator(
                change.shape, lambda x: whitener @ (change @ (whitener.T @ x)), dtype=float
            )
            start = np.random.default_rng(0).standard_normal(len(self._psi))
            lowest = eigsh(
                product, 1, which="SA", v0=start, tol=ROUGH_EIGENVALUE, return_eigenvectors=False
            )[0]
        return float((1 - TOLERANCE) / max(-lowest, 1.0))

    @cached_property
    def _whitener(self) -> Any:
        from scipy.linalg import solve_triangular

        try:
            inverse = solve_triangular(
                np.linalg.cholesky(self._psi), np.eye(len(self._psi)), lower=True
            )
        except np.linalg.LinAlgError:
            return None
        return (
            sparse.csr_array(inverse) if np.count_nonzero(inverse) < inverse.size / 20 else inverse
        )

    def _products(self, f: Array) -> Array:
        if len(self._i) > len(f) ** 2 / 50:
            return np.asarray((f @ f.T)[self._i, self._j])
        return np.asarray(np.einsum("ij,ij->i", f[self._i], f[self._j]))

    def _on_pairs(self, values: Array) -> Sparse:
        """The symmetric matrix with these values on the pairs."""
        layout = self._layout
        return sparse.csr_array(
            (values[layout.data - 1], layout.indices, layout.indptr), layout.shape
        )

    @cached_property
    def _layout(self) -> Sparse:
        upper = sparse.csr_array((1 + np.arange(len(self._i)), (self._i, self._j)), self._psi.shape)
        return sparse.csr_array(upper + upper.T)
