"""One exposure is a sample; and Hájek's estimate, for one exposure or two."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import conicvar as cv

Y = 10 + np.random.default_rng(0).normal(size=12)


def listed(samples, probabilities=None):
    equal = np.full(len(samples), 1 / len(samples))
    return cv.exposure_design(
        samples, probabilities=equal if probabilities is None else probabilities
    )


@pytest.mark.parametrize("method", ["optimal", "aronow_samii"])
@pytest.mark.parametrize("y", [Y - 10, np.arange(12.0) % 3, np.arange(12.0)])
def test_a_systematic_sample_gets_a_conservative_variance(method, y):
    samples, p = np.arange(12) % 3 == np.arange(3)[:, None], np.array([0.2, 0.3, 0.5])
    design = listed(samples, p)
    fits = [design.estimate(np.where(s, y, np.nan), s, method=method) for s in samples]
    means = np.array([fit.params["mean"] for fit in fits])
    assert p @ means == pytest.approx(y.mean())
    assert p @ [fit.cov.iloc[0, 0] for fit in fits] >= p @ (means - y.mean()) ** 2 * (1 - 1e-9)


@pytest.mark.parametrize("method", ["optimal", "aronow_samii"])
def test_residuals_cannot_show_the_variance_of_a_systematic_sample(method):
    samples = np.arange(12) % 3 == np.arange(3)[:, None]
    with pytest.warns(cv.ConicVarWarning, match="systematic sample"):
        fit = listed(samples).estimate(Y, samples[0], method=method, estimator="hajek")
    assert (fit.params["mean"], np.isnan(fit.std_errors["mean"])) == (
        pytest.approx(Y[::3].mean()),
        1,
    )


def test_a_simple_random_sample_gets_the_textbook_interval():
    samples = np.array([np.isin(range(12), s) for s in itertools.combinations(range(12), 4)])
    fit = listed(samples).estimate(Y, samples[7], method="aronow_samii", estimator="hajek")
    seen = Y[samples[7]]
    expected = seen.mean(), np.sqrt((1 - 4 / 12) * seen.var(ddof=1) / 4), 3
    assert_allclose([fit.params["mean"], fit.std_errors["mean"], fit.df["mean"]], expected)


def test_hajek_ignores_a_common_mean_and_covers():
    rng = np.random.default_rng(0)
    treated = rng.random((20_000, 100)) < 0.3
    calm = ~(treated | np.roll(treated, 1, axis=1) | np.roll(treated, -1, axis=1))
    design, base = cv.exposure_design(treated, calm), rng.normal(size=100)

    def fit(k, mean=10, **options):
        return design.estimate(mean + base + treated[k], treated[k], calm[k], **options)

    hajek = fit(0, estimator="hajek")
    assert_allclose(hajek.to_frame(), fit(0, 0, estimator="hajek").to_frame())
    means = [np.average(base[e[0]], weights=1 / e.mean(axis=0)[e[0]]) for e in (treated, calm)]
    assert hajek.params["effect"] == pytest.approx(1 + means[0] - means[1])
    assert fit(0).to_frame().equals(hajek.to_frame())
    ends = np.array([np.ravel(fit(k, estimator="hajek").conf_int()) for k in range(400)])
    assert np.mean((ends[:, 0] < 1) & (ends[:, 1] > 1)) > 0.92


def test_the_exposures_must_be_the_designs():
    samples = np.eye(3, dtype=bool)
    with pytest.raises(cv.ConicVarError, match="has 1 exposure, but 2"):
        listed(samples).estimate([1, 2, 3], samples[0], samples[1])
