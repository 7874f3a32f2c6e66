"""Random small problems of the kinds that people bring: holes, odd scales and side constraints."""

import contextlib

import numpy as np
import reference as ref
from scipy.linalg import null_space, orth

import conicvar as cv

PRIORS = ["plain", "mixture", "mean", "diffuse", "large mean", "graded", "singular", "float32"]


def awkward_problem(seed, kinds=PRIORS):
    """A literal problem, its declaration, its side constraints, and a description."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(rng.permutation(12)[: rng.integers(6, 11)], 4)
    n, lags = len(unit), rng.integers(2)
    time = np.unique(time, return_inverse=True)[1]
    x = np.column_stack([np.ones(n), rng.lognormal(size=n) * 10.0 ** rng.integers(5)])
    c = np.linalg.pinv(x)[1]
    w = [ref.chs(unit, time, lags), np.outer(c, c), ref.same(unit)][rng.integers(3)]
    means = rng.choice(["any", "any", "span", "constant", "sum zero"])
    v = {"any": np.eye(n), "span": orth(x), "constant": orth(x[:, :1])}.get(means)
    dense = ref.Dense(w, null_space(x[:, :1].T) if v is None else v)
    cone = rng.choice(["panel", "block", "diagonal", "generated", "sum"])
    masks = {"panel": ref.chs(unit, time, lags) > 0, "diagonal": np.eye(n)}
    if cone != "generated":
        dense.masks.append(1.0 * masks.get(cone, ref.same(unit)))
    if cone in ("generated", "sum"):
        dense.generators += [np.eye(n), ref.same(time), ref.same(unit)]
    kind = rng.choice(kinds)
    dense.prior = _prior(dense, kind, rng)
    sides = {}
    if rng.random() < 0.5:
        sides["annihilate"] = x[:, : rng.integers(1, 3)]
    if rng.random() < 0.25:
        mask = np.triu(rng.random((n, n)) < 0.85, 1)
        sides["support"] = mask + mask.T + np.eye(n)
    design, prior = dense.declare()
    if kind == "float32":
        _, mean, sigma, mean_cov = (np.float32(part) for part in dense.prior[0])
        prior = cv.priors.Gaussian(mean=mean, sigma=sigma, mean_cov=mean_cov)
    return dense, design, prior, sides, f"{means}, {cone}, {kind}, {sorted(sides)}"


def _prior(dense, kind, rng):
    v, n, sigma = dense.v, len(dense.w), dense.draw_sigma(rng)
    none, mean, mean_cov = np.zeros(n), v @ rng.standard_normal(v.shape[1]), v @ v.T
    if kind == "mixture":
        return [(0.3, none, sigma, mean_cov), (0.7, mean, dense.draw_sigma(rng), 0 * mean_cov)]
    if kind in ("graded", "singular") and dense.masks:
        scales = rng.permutation(np.logspace(-2, 2, n)) if kind == "graded" else np.arange(n) > 1
        sigma = ref.Dense(dense.w, v, dense.masks).draw_sigma(rng) * np.outer(scales, scales)
    elif kind == "singular":
        sigma = dense.generators[1]
    moments = {
        "mean": (mean, 0 * mean_cov),
        "float32": (mean, mean_cov),
        "diffuse": (none, 10.0 ** rng.integers(3, 9) * mean_cov),
        "large mean": (1e3 * mean, 0 * mean_cov),
        "graded": (none, 0 * mean_cov),
        "singular": (mean * rng.integers(2), 0 * mean_cov),
    }
    mean, mean_cov = moments.get(kind, (none, mean_cov))
    return [(1.0, mean, sigma, mean_cov)]


def independent_value(dense, criterion, sides):
    """The criterion at the literal program's matrix, and the slack that its inaccuracy needs."""
    size, noise = np.abs(dense.w).max(), np.abs(dense.prior[0][2]).max() or 1.0
    scaled = dense.scaled(1 / size, 1 / noise)
    for goal in (criterion, "minimal_correction"):  # Any conservative matrix is a rival.
        literal = scaled.program(goal, **sides)
        with contextlib.suppress(AssertionError):
            if ref.optimum(literal, steps=5000) < np.inf:
                break
    a = size * next(v for v in literal.variables() if v.attributes["symmetric"]).value
    if (short := -dense.least_bias(a)) > 0:
        a = a + short * np.eye(len(a))
    if "annihilate" in sides and np.abs(a @ orth(sides["annihilate"])).max() > 1e-5 * size:
        return np.inf, 0.0  # The solver or that repair broke AX = 0, which leaves no rival.
    if criterion == "minimal_correction":
        return np.linalg.eigvalsh(dense.v.T @ (a - dense.w) @ dense.v)[-1], 2e-5 * size
    if criterion == "level":
        value = sum(p * np.sum(a * (s + o + np.outer(m, m))) for p, m, s, o in dense.prior)
        return value, 2e-5 * max(abs(value), size * noise)
    value = sum(p * ref.mse(a, dense.w, *moments) for p, *moments in dense.prior)
    return value, 2e-5 * max(value, (size * noise) ** 2)
