"""The MSE formula against Monte Carlo and against exact enumeration."""

import itertools

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st

import conicvar as cv


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.booleans())
def test_mse_matches_monte_carlo(seed, skewed):
    dense, rng, draws = ref.random_problem(seed), np.random.default_rng(seed), 200_000
    n, a, squares, parts = len(dense.w), ref.positive_part(dense.w) + 0.3, [], []
    noise = cv.priors.IndependentNoise(skewness=1.0, excess_kurtosis=1.5) if skewed else None
    for _, mean, sigma, mean_cov in dense.prior:
        shocks = (
            (rng.gamma(4, size=(draws, n)) - 4) / 2 if skewed else rng.standard_normal((draws, n))
        )
        y = mean + rng.standard_normal((draws, n)) @ ref.root(mean_cov) + shocks @ ref.root(sigma)
        squares.append((np.sum(y @ a * y, axis=1) - np.trace(dense.w @ sigma)) ** 2)
        parts.append(cv.priors.Gaussian(mean=mean, sigma=sigma, mean_cov=mean_cov, noise=noise))
    p = [p for p, *_ in dense.prior]
    exact, squares = (
        cv.risk(dense.declare()[0], a, cv.priors.Mixture(parts, probabilities=p)),
        p @ np.array(squares),
    )
    assert exact.mse == pytest.approx(squares.mean(), abs=4.5 * squares.std() / draws**0.5)


def discrete_noise():
    """Three mixed Bernoulli(0.2) shocks: their outcomes, and the noise in both forms."""
    flips = np.array(list(itertools.product([0, 1], repeat=3)))
    p = np.prod(np.where(flips, 0.2, 0.8), axis=1)
    loadings = np.array([[1, 0, 0], [0.5, 1, 0], [0, -0.4, 2]])
    z, sigma = (flips - 0.2) / 0.4 @ loadings.T, loadings @ loadings.T
    pairings = sum(np.einsum(s, sigma, sigma) for s in ("ij,kl", "ik,jl", "il,jk"))
    tensors = cv.priors.TensorNoise(
        third_moments=np.einsum("r,ri,rj,rk", p, z, z, z),
        fourth_cumulants=np.einsum("r,ri,rj,rk,rl", p, z, z, z, z) - pairings,
    )
    return (
        p,
        z,
        sigma,
        [
            tensors,
            cv.priors.IndependentNoise(skewness=1.5, excess_kurtosis=0.25, loadings=loadings),
        ],
    )


@pytest.mark.parametrize("form", [0, 1], ids=["tensors", "components"])
def test_the_optimum_under_discrete_noise_matches_enumeration(form):
    import cvxpy as cp

    p, z, sigma, noises = discrete_noise()
    mean, (dense, design, _) = np.array([1.0, -2.0, 0.5]), ref.band_problem(3)
    design = cv.Design(design.means, design.cone, dense.w - 0.5 * np.eye(3))
    w, a = np.asarray(design.weights), cp.Variable((3, 3), PSD=True)
    errors = cp.hstack([y @ a @ y for y in mean + z]) - np.trace(w @ sigma)
    expected = cp.Problem(cp.Minimize(p @ cp.square(errors)), [a - w >> 0]).solve("CLARABEL")
    solution = cv.solve(design, "mse", cv.priors.Point(mean=mean, sigma=sigma, noise=noises[form]))
    assert solution.certified
    assert solution.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: cv.priors.IndependentNoise(skewness=2.0), "no distribution"),
        (lambda: cv.priors.IndependentNoise(skewness=[1, 0]), "one number or 3"),
        (lambda: cv.priors.IndependentNoise(skewness=1, loadings=2 * np.eye(3)), "LL' = sigma"),
        (lambda: cv.priors.TensorNoise(fourth_cumulants=-np.ones((3,) * 4)), "negative variance"),
        (lambda: cv.priors.TensorNoise(third_moments=np.arange(27).reshape(3, 3, 3)), "permuted"),
        (lambda: cv.priors.TensorNoise(third_moments=np.zeros((41,) * 3)), "limited to n = 40"),
    ],
)
def test_impossible_moments_are_refused(noise, message):
    with pytest.raises(cv.ConicVarError, match=message):
        cv.solve(ref.band_problem(3)[1], "mse", cv.priors.Point(sigma=1.0, noise=noise()))
