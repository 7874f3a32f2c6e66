"""Independent answers: the paper's formulas and programs, written as literally as possible.

Nothing here uses conicvar's own numerics.
"""

import contextlib
import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import null_space, orth

import conicvar as cv


@contextlib.contextmanager
def tolerating(*patterns):
    """Allow the warnings that a random input may rightly draw. Any other is still an error."""
    with warnings.catch_warnings():
        for pattern in patterns:
            warnings.filterwarnings("ignore", f".*{pattern}", cv.ConicVarWarning)
        yield


def allows(*patterns):
    """The same for a whole test."""
    filters = (f"ignore:.*{pattern}:conicvar.ConicVarWarning" for pattern in patterns)
    return pytest.mark.filterwarnings(*filters)


def optimum(program, steps=100_000):
    """The value of a literal program, or infinity if it is infeasible. A failure fails the test."""
    for solver, options in (("CLARABEL", {}), ("SCS", {"eps": 1e-8, "max_iters": steps})):
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            program.solve(solver, **options)
        if program.status in ("optimal", "infeasible"):
            return program.value
    raise AssertionError(f"the reference program is {program.status}")


def positive_part(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def same(ids):
    return np.equal.outer(ids, ids).astype(float)


def distance(time):
    return np.abs(np.subtract.outer(time, time))


def bartlett(time, lags):
    return np.maximum(1 - distance(time) / (lags + 1), 0)


def chs(unit, time, lags):
    return np.where(same(unit), 1.0, bartlett(time, lags))


def balanced(units, periods, seed=None):
    rows = np.arange(units * periods)
    return np.divmod(
        rows if seed is None else np.random.default_rng(seed).permutation(rows), periods
    )


def mse(a, w, mean, sigma, mean_cov):
    spread = sigma + mean_cov
    bias = np.trace(a @ (spread + np.outer(mean, mean))) - np.trace(w @ sigma)
    return bias**2 + 2 * np.trace(a @ spread @ a @ spread) + 4 * mean @ a @ spread @ a @ mean


@dataclass
class Dense:
    """A problem as plain arrays. The cone is a sum of zero patterns and of generators."""

    w: np.ndarray
    v: np.ndarray
    masks: list = field(default_factory=list)
    generators: list = field(default_factory=list)
    #: (probability, mean, sigma, mean_cov) for each component.
    prior: list = field(default_factory=list)

    def program(self, criterion, annihilate=None, support=None, basis=None):
        n, w, v = len(self.w), self.w, self.v
        a = cp.Variable((n, n), symmetric=True)
        constraints = [v.T @ a @ v >> 0] if v.size else []
        for mask in self.masks:
            p = cp.Variable((n, n), PSD=True)
            constraints.append((a - w - p)[np.nonzero(np.triu(mask))] == 0)
        constraints += [cp.sum(cp.multiply(a - w, g)) >= 0 for g in self.generators]
        if annihilate is not None:
            constraints.append(a @ annihilate == 0)
        if support is not None:
            constraints.append(cp.multiply(1 - support, a) == 0)
        if basis is not None:
            constraints.append(a == basis @ cp.diag(cp.Variable(n)) @ basis.T)
        objective = cp.Constant(0)
        if criterion == "minimal_correction" and v.size:
            objective = cp.Variable()
            constraints.append(objective * np.eye(v.shape[1]) - v.T @ (a - w) @ v >> 0)
        for p, mean, sigma, mean_cov in self.prior if criterion != "minimal_correction" else []:
            level = cp.sum(cp.multiply(a, sigma + mean_cov + np.outer(mean, mean)))
            r = root(sigma + mean_cov)
            variance = 2 * cp.sum_squares(r @ a @ r)
            variance += 4 * cp.sum_squares(r @ a @ mean) if mean.any() else 0
            objective += p * (
                level if criterion == "level" else cp.square(level - np.trace(w @ sigma)) + variance
            )
        return cp.Problem(cp.Minimize(objective), constraints)

    def solve(self, criterion, solver="CLARABEL", **sides):
        return self.program(criterion, **sides).solve(solver)

    def least_bias(self, a):
        """The smaller of the margins of (C1) and (C2)."""
        b = a - self.w
        margins = [np.trace(b @ g) / np.trace(g) for g in self.generators]
        for mask in self.masks:
            sigma = cp.Variable(b.shape, PSD=True)
            constraints = [cp.multiply(1 - mask, sigma) == 0, cp.trace(sigma) == 1]
            margins.append(
                cp.Problem(cp.Minimize(cp.sum(cp.multiply(b, sigma))), constraints).solve(
                    "CLARABEL"
                )
            )
        return min([*margins, *np.linalg.eigvalsh(self.v.T @ a @ self.v)])

    def draw_sigma(self, rng):
        sigma = sum((rng.exponential() * g for g in self.generators), np.zeros(self.w.shape))
        for mask in self.masks:
            x = rng.standard_normal(mask.shape)
            x = mask * (x @ x.T)
            sigma += x + (0.2 * rng.random() - np.linalg.eigvalsh(x)[0]) * np.eye(len(x))
        return sigma

    def scaled(self, weights=1.0, prior=1.0):
        parts = [(p, prior**0.5 * m, prior * s, prior * o) for p, m, s, o in self.prior]
        return Dense(weights * self.w, self.v, self.masks, self.generators, parts)

    def permuted(self, order):
        def both(x):
            return x[np.ix_(order, order)]

        parts = [(p, m[order], both(s), both(o)) for p, m, s, o in self.prior]
        return Dense(
            both(self.w),
            self.v[order],
            [*map(both, self.masks)],
            [*map(both, self.generators)],
            parts,
        )

    def declare(self):
        """The same design and prior in conicvar's terms."""
        cones = [cv.cones.Pattern(mask) for mask in self.masks]
        cones += [cv.cones.Generated(self.generators)] if self.generators else []
        means = cv.means.Span(self.v) if self.v.size else cv.means.Zero(len(self.w))
        parts = [cv.priors.Gaussian(mean=m, sigma=s, mean_cov=o) for _, m, s, o in self.prior]
        prior = cv.priors.Mixture(parts, probabilities=[p for p, *_ in self.prior])
        return cv.Design(means, sum(cones[1:], cones[0]), self.w), prior


def random_problem(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    w, x = rng.standard_normal((n, n)), rng.standard_normal((n, rng.integers(1, n)))
    v = [np.eye(n), np.eye(n), orth(x), null_space(x.T), np.empty((n, 0))][rng.integers(5)]
    problem, kind = Dense(w + w.T, v), rng.integers(4)
    for _ in range([1, 2, 1, 0][kind]):
        mask = np.triu(rng.random((n, n)) < rng.random(), 1)
        problem.masks.append(mask + mask.T + np.eye(n))
    if kind >= 2:
        factors = [rng.standard_normal((n, rank)) for rank in (n + 2, 1, 2)]
        problem.generators += [f @ f.T for f in factors]
    count = rng.integers(1, 3)
    for p in rng.dirichlet(np.ones(count)):
        mean = v @ rng.standard_normal(v.shape[1]) * rng.integers(2)
        factor = v @ rng.standard_normal((v.shape[1], v.shape[1] + 1)) * rng.integers(2)
        problem.prior.append((p, mean, problem.draw_sigma(rng), factor @ factor.T))
    return problem


def band_problem(n, width=2):
    """The band design of the benchmarks: literally, and as a user would declare it."""
    d = distance(np.arange(n))
    sigma, mean_cov = np.eye(n) + 0.3 * (d == 1), 0.9**d
    dense = Dense(
        1.0 * (d <= width),
        np.eye(n),
        [1.0 * (d <= width)],
        prior=[(1, np.zeros(n), sigma, mean_cov)],
    )
    weights = cv.weights.hac(n, lags=width, kernel="uniform")
    design = cv.Design(cv.means.Unrestricted(n), cv.cones.Band(n, bandwidth=width), weights)
    return dense, design, cv.priors.Gaussian(sigma=sigma, mean_cov=mean_cov)


def panel_problem(units, periods, lags, seed=None):
    """CHS's weights on the panel cone, with unit effects, period effects and noise as the prior."""
    return panel_problem_on(*balanced(units, periods, seed), lags)


def panel_problem_on(unit, time, lags):
    n, w = len(unit), cv.weights
    design = cv.Design(
        cv.means.Unrestricted(n),
        cv.cones.Panel(unit, time, lags=lags),
        w.chs(unit, time, lags=lags),
    )
    sigma = w.identity(n) + w.cluster(unit) + w.hac(n, lags=lags, time=time)
    return design, cv.priors.Gaussian(sigma=sigma, mean_cov=1.0)


def two_way_design(units, periods, seed=None):
    unit, time = balanced(units, periods, seed)
    return cv.Design(
        cv.means.Unrestricted(len(unit)),
        cv.cones.TwoWay(unit, time),
        cv.weights.two_way(unit, time),
    )


CRITERIA = ["minimal_correction", "level", "mse"]
UNIT_PRIOR = cv.priors.Gaussian(sigma=1.0, mean_cov=1.0)


def holes(units, periods, share=0.15, seed=0):
    """The ids of a panel, listed by unit, that lacks a share of its rows at random."""
    kept = np.random.default_rng(seed).random(units * periods) >= share
    return np.divmod(np.flatnonzero(kept), periods)


def regressors(n, clusters, seed=0):
    """A constant and four skewed regressors, with unequal clusters (or None) in shuffled rows."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.lognormal(size=(n, 4))])
    return x, rng.choice(clusters, n, p=rng.dirichlet(np.ones(clusters))) if clusters else None


def long_run_program(sigma, criterion, rules):
    """For the long-run variance with any means and A1 = 0. `rules` states (C1) for A - W."""
    import cvxpy as cp

    n = len(sigma)
    a, half = cp.Variable((n, n), PSD=True), root(sigma)
    objective = cp.sum(cp.multiply(a, sigma))
    if criterion == "mse":
        objective = cp.square(objective - sigma.sum() / n) + 2 * cp.sum_squares(half @ a @ half)
    return cp.Problem(cp.Minimize(objective), [cp.sum(a, axis=0) == 0, *rules(a - 1 / n)])


def stationary_program(sigma, criterion, bandwidth, bound=None):
    """A - W has the lag sums of a PSD matrix, after the bounds' multipliers are taken off."""
    import cvxpy as cp

    n = len(sigma)
    lag, psd = distance(np.arange(n)), cp.Variable((n, n), PSD=True)

    def rules(excess):
        sums = [cp.sum(cp.multiply(lag == k, excess - psd)) for k in range(bandwidth + 1)]
        if bound is None:
            return [cp.hstack(sums) == 0]
        return [sums[0] >= cp.norm1(cp.multiply(bound, cp.hstack(sums[1:])))]

    return long_run_program(sigma, criterion, rules)


def exact_size(c, a, sigma, critical_value=1.959963984540054):
    """P((c'Y)² > z² Y'AY) at a zero mean, for a PSD A. SciPy integrates Craig's formula."""
    from scipy.integrate import quad

    half = root(sigma)
    values = np.linalg.eigvalsh(
        half.T @ (np.outer(c, c) - critical_value**2 * np.asarray(a)) @ half
    )
    if values[-1] <= 1e-12 * np.abs(values).max():
        return 0.0
    ratios = np.maximum(-values[:-1] / values[-1], 0)

    def integrand(angle):
        return np.exp(-np.log1p(ratios / np.sin(angle) ** 2).sum() / 2)

    return 2 / np.pi * quad(integrand, 0, np.pi / 2, epsabs=1e-11, limit=200)[0]
