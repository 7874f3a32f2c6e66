"""`method="shortest"`, against cones that are written out here as dense matrices."""

import json

import numpy as np
import pandas as pd
import pytest
import reference as ref
from dense import Dense, panel
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import conicvar as cv

pytestmark = ref.allows("fewer than", "no agent occurs")


def spherical(data, reach):
    u = np.minimum(cdist(*[data[["east", "north"]]] * 2) / reach, 1)
    return 1 - 1.5 * u + 0.5 * u**3


def wendland(data, reach):
    u = np.minimum(cdist(*[data[["east", "north"]]] * 2) / reach, 1)
    return (1 - u) ** 4 * (1 + 4 * u)


def hump(time, weights):
    """The covariance of a moving average with these weights."""
    products = np.correlate(weights, weights, "full")[len(weights) - 1 :]
    return np.append(products, np.zeros(time.max()))[np.abs(time[:, None] - time)]


def located(seed):
    data = panel(seed, units=16, periods=7, treated=7)
    places = np.random.default_rng(seed).uniform(0, 6, (16, 2))
    return data.assign(east=places[data.unit, 0], north=places[data.unit, 1])


def declarations(data):
    """For each kind of dependence, the options and some of the correlations that it declares."""
    unit, time = data.unit.to_numpy(), data.time.to_numpy()
    near = cv.dependence.Spatial("east", "north", cutoff=2, distance="planar")
    ring = np.roll(np.eye(16), 1, axis=0)
    balls = (ring + ring.T + np.eye(16))[unit]
    agents = np.eye(30)[unit] + np.eye(30)[16 + time]
    network = cv.dependence.Network(ring, hops=2, nodes="unit")
    return {
        "clusters": ({"unit": "unit"}, [ref.same(unit)]),
        "lags": (
            {"unit": "unit", "time": "time", "lags": 1},
            [ref.same(unit), ref.same(time), ref.bartlett(time, 1)],
        ),
        "smooth": (
            {"unit": "unit", "time": "time", "lags": 2},
            [ref.bartlett(time, 1), ref.bartlett(time, 2), hump(time, [1, 2, 1])],
        ),
        "ways": (
            {"dependence": cv.dependence.Multiway("region", "time")},
            [ref.same(data.region.to_numpy()), ref.same(time)],
        ),
        "map": ({"dependence": near}, [spherical(data, 2), spherical(data, 1), wendland(data, 2)]),
        "map and time": (
            {"dependence": near, "time": "time", "lags": 1},
            [spherical(data, 2) * ref.bartlett(time, 1), spherical(data, 1) * ref.same(time)],
        ),
        "dyads": ({"dependence": cv.dependence.Dyadic("unit", "partner")}, [agents @ agents.T]),
        "network": ({"dependence": network}, [balls @ balls.T]),
        "network and time": (
            {"dependence": network, "time": "time", "lags": 1},
            [balls @ balls.T * ref.same(time), ref.same(unit) * ref.bartlett(time, 1)],
        ),
    }


def rejections(a, c, sigma, critical):
    return [ref.exact_size(c, a, sigma, z) for z in critical]


@pytest.mark.parametrize("kind", list(declarations(located(0))))
def test_every_level_holds_under_the_declared_shocks(kind):
    data = located(1).assign(partner=lambda d: 16 + d.time)
    options, shapes = declarations(data)[kind]
    fit = cv.regress("y ~ x + law", data, method="shortest", **options)
    a, c, x = np.asarray(fit.estimator("x")), Dense(data, ["x", "law"]).c["x"], data.x.to_numpy()
    floor = cv.regress("y ~ x + law", data, method="et", **options).cov.loc["x", "x"]
    assert max(data.y @ a @ data.y, floor) == pytest.approx(fit.std_errors["x"] ** 2)
    levels = np.array([0.8, 0.95, 0.99])
    widths = [np.ptp(fit.conf_int(level=level).loc["x"]) for level in levels]
    critical = np.array(widths) / 2 / fit.std_errors["x"]
    assert critical[1] == pytest.approx(stats.norm.ppf(0.975), rel=1e-9)
    members = [s * np.outer(v, v) for s in [np.eye(len(c)), *shapes] for v in (x**0, x, c)]
    members.append(sum(member / (c @ member @ c) for member in members))
    sizes = np.array([rejections(a, c, member, critical) for member in members])
    assert np.all(sizes <= 1 - levels + 1e-9)
    assert sizes[:, 1].max() > 0.03  # The boosted bound is nearly sharp.


def test_weights_effects_and_contrasts_can_be_checked_by_anyone():
    data = located(2)
    fit = cv.regress("y ~ x + law | unit", data, unit="unit", weights="w", method="shortest")
    c = Dense(data, ["x", "law"], ["unit"], "w").c["x"] * np.sqrt(data.w.to_numpy())
    slopes = ref.same(data.unit.to_numpy()) * np.outer(data.x, data.x)
    cone = cv.cones.Generated([np.eye(len(c)), np.diag(1 / data.w), slopes])
    design = cv.Design(cv.means.Span(data[["x", "law"]]), cone, cv.weights.contrast(c))
    assert cv.coverage(design, fit.estimator("x")).holds
    both = fit.contrast("x + law")
    assert both.std_errors.iloc[0] > 0
    assert both.conf_int(level=1 - both.p_values.iloc[0]).abs().min(axis=None) < 1e-6


@pytest.mark.parametrize("kind", ["lags", "map"])
def test_the_estimator_ignores_the_outcome_and_the_order_of_the_rows(kind):
    data = located(3).reset_index(drop=True)
    options = declarations(data)[kind][0] | {"method": "shortest"}
    shuffled = data.sample(frac=1, random_state=0).assign(y=lambda d: d.y**2)
    first, second = (
        np.asarray(cv.regress("y ~ x", frame, **options).estimator("x"))
        for frame in (data, shuffled)
    )
    order = shuffled.index.to_numpy()
    assert_allclose(second, first[np.ix_(order, order)], atol=1e-7 * np.abs(first).max())


def test_one_treated_cluster_has_no_interval():
    data = located(5).assign(law=lambda d: 1.0 * (d.unit == 0))
    with pytest.warns(cv.ConicVarWarning, match="law is not identified"):
        errors = cv.regress("y ~ law", data, unit="unit", method="shortest").std_errors
    assert np.isnan(errors["law"])


def test_two_clusters_leave_a_trace_that_is_too_faint_to_verify():
    data = located(5).query("unit < 2")
    with pytest.warns(cv.ConicVarWarning, match="no interval can be verified for x"):
        errors = cv.regress("y ~ x", data, unit="unit", method="shortest").std_errors
    assert np.isnan(errors["x"])


def test_the_dummies_of_periods_share_one_warning():
    data = cv.PanelScenario(units=8, periods=5).panel(seed=0)
    fit = cv.regress("y ~ x + C(year)", data, unit="firm", time="year", lags=0, method="shortest")
    with pytest.warns(cv.ConicVarWarning, match="are not identified") as caught:
        errors = fit.std_errors
    assert len(caught) == 1
    assert list(errors.dropna().index) == ["x"]


def test_a_perfect_fit_says_why_it_has_no_errors():
    with pytest.warns(cv.ConicVarWarning, match="zero by construction"):
        fit = cv.regress("I(2 * x) ~ x", located(5), unit="unit", method="shortest")
    assert fit.std_errors.isna().all()


def test_automatic_lags_are_disclosed():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 2)), columns=["x", "y"])
    fit = cv.regress("y ~ x", data.assign(t=range(80)), time="t", method="shortest")
    assert "chosen from the residuals" in " ".join(str(fit).split())


def test_the_command_line_agrees(cli, tmp_path):
    data = located(6)
    data.to_csv(path := tmp_path / "panel.csv", index=False)
    options = ["--unit", "unit", "--method", "shortest", "--json"]
    status, out, _ = cli("regress", path, "--formula", "y ~ x", *options)
    fit = cv.regress("y ~ x", data, unit="unit", method="shortest")
    assert status == 0
    assert json.loads(out)["std_errors"]["x"] == pytest.approx(fit.std_errors["x"], rel=1e-2)
    assert fit.audit().loc["x", "expected"] > 1
    assert fit.compare().loc["x", "et"] < fit.std_errors["x"]


@ref.allows("on average", "times")
@pytest.mark.parametrize("method", ["et", "cgm", "chs", "ehw", "hc2", "cr3", "driscoll_kraay"])
def test_every_quadratic_form_gives_its_matrix(method):
    data = located(7)
    options = {"unit": "unit", "time": "time", "lags": 1, "weights": "w", "method": method}
    with ref.tolerating("no effect"):
        a = cv.regress("y ~ x | unit", data, **options).estimator("x")
        other = data.assign(y=np.random.default_rng(0).normal(size=len(data)) * data.x)
        error = cv.regress("y ~ x | unit", other, **options).std_errors["x"]
    assert a.estimate(other.y) == pytest.approx(error**2, rel=1e-6)


def test_shocks_that_last_longer_than_was_declared_get_their_leeway_and_no_more_caution():
    periods, lags = 120, 2
    fit = cv.regress(
        "y ~ 1", {"y": np.cos(np.arange(periods)), "t": range(periods)}, time="t", lags=lags
    )
    c, a = np.ones(periods) / periods, np.asarray(fit.estimator("Intercept"))
    declared, twice, far = (
        ref.exact_size(c, a, ref.bartlett(np.arange(periods), times * lags)) for times in (1, 2, 8)
    )
    # The longest shocks are held in steps of several periods, and so only about to their leeway.
    assert max(declared / 0.05, twice / 0.07, far / 0.125) <= 1
    assert max(declared / 0.05, twice / 0.07, far / 0.12) > 0.9


def test_periods_that_are_no_whole_numbers_apart_are_covered():
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.choice([1.0, 0.4], 90))
    data = {"y": rng.normal(size=90), "t": time}
    fit = cv.regress("y ~ 1", data, time="t", lags=3, spacing="real")
    sigma = np.maximum(1 - np.abs(time[:, None] - time) / 4, 0)
    size = ref.exact_size(np.ones(90) / 90, np.asarray(fit.estimator("Intercept")), sigma)
    assert 0.03 < size <= 0.05
