"""Regressions with rows of high leverage, and their least MSE by a route that shares nothing."""

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls


def outlier_design(seed, sizes=(20, 300), distances=(2, 3.7)):
    """Regressors with up to three values far out, on any scale, and clusters or None."""
    rng = np.random.default_rng(seed)
    n, k = rng.integers(*sizes), rng.integers(1, 4)
    x = rng.standard_normal((n, k))
    for column in range(rng.integers(1, k + 1)):
        x[rng.integers(n), column] = rng.choice([-1, 1]) * 10 ** rng.uniform(*distances)
    x = np.column_stack([x * 10.0 ** rng.integers(-4, 5, k), np.ones(n)])
    return x, rng.integers(n // 3, size=n) if rng.random() < 0.4 else None


def influence(x):
    q, r = np.linalg.qr(x)
    return q @ np.linalg.inv(r)[0]


def least_mse(x, ids):
    """For the first coefficient under iid errors. A = NBN' for a basis N of the residuals."""
    c, basis = influence(x), null_space((x / np.abs(x).max(axis=0)).T)
    if ids is None:
        return _by_nonnegative_least_squares(basis, c)
    groups = [np.linalg.svd(basis[ids == g], full_matrices=False) for g in np.unique(ids)]
    needs = [u.T @ c[ids == g] / s for g, (u, s, _) in zip(np.unique(ids), groups, strict=True)]
    unit, b = sum(need @ need for need in needs), cp.Variable((basis.shape[1],) * 2, symmetric=True)
    covers = [
        v @ b @ v.T >> np.outer(need, need) / unit
        for (_, _, v), need in zip(groups, needs, strict=True)
    ]
    errors = cp.hstack([cp.trace(b) - c @ c / unit, np.sqrt(2) * cp.vec(b, "C")])
    program = cp.Problem(cp.Minimize(cp.sum_squares(errors)), covers)
    program.solve("CLARABEL")
    assert program.status in ("optimal", "optimal_inaccurate")
    return program.value * unit**2


def _by_nonnegative_least_squares(basis, c):
    """The dual: with B's best response put in, it is a concave quadratic in n multipliers."""
    lengths, target, rank = np.linalg.norm(basis, axis=1), c @ c, basis.shape[1]
    rows = basis / lengths[:, None]
    curvature = (rows @ rows.T) ** 2 / 4 - 1 / (8 + 4 * rank)
    slope = (c / lengths) ** 2 - target / (2 + rank)
    root, size = np.linalg.cholesky(curvature), np.abs(slope).max()
    s = size * nnls(root.T, np.linalg.solve(root, slope / size), maxiter=100 * len(c))[0]
    return 2 * target**2 / (2 + rank) + slope @ s - s @ curvature @ s / 2
