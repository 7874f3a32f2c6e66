"""The design for a coefficient's variance, and the usual estimators of it."""

import json

import numpy as np
import pandas as pd
import pytest
import reference as ref
import statsmodels.api as sm
from numpy.testing import assert_allclose

import conicvar as cv

X, IDS = ref.regressors(40, 6)
Y = np.random.default_rng(1).standard_normal(40) + X.sum(axis=1)


def test_the_estimators_follow_their_definitions():
    estimators = cv.regression_design(X, coefficient=2, clusters=IDS).estimators
    fit = sm.OLS(Y, X).fit()
    expected = {f"hc{k}": getattr(fit, f"cov_HC{k}")[2, 2] for k in (0, 2, 3)}
    c, maker = np.linalg.pinv(X)[2], np.eye(40) - X @ np.linalg.pinv(X)
    expected |= dict.fromkeys(["cr0", "cr2", "cr3", "leave_out"], 0.0)
    for rows in (g == IDS for g in np.unique(IDS)):
        without = np.linalg.lstsq(X[~rows], Y[~rows], rcond=None)[0]
        adjusted = np.linalg.solve(ref.root(maker[np.ix_(rows, rows)]), fit.resid[rows])
        expected["cr0"] += (c[rows] @ fit.resid[rows]) ** 2
        expected["cr2"] += (c[rows] @ adjusted) ** 2
        expected["cr3"] += (without[2] - fit.params[2]) ** 2
        expected["leave_out"] += c[rows] @ Y[rows] * (c[rows] @ (Y[rows] - X[rows] @ without))
    assert {name: a.estimate(Y) for name, a in estimators.items()} == pytest.approx(expected)


@pytest.mark.parametrize("clusters", [None, IDS])
def test_compare_says_which_are_conservative(clusters):
    problem = cv.regression_design(X, coefficient=1, clusters=clusters)
    result, kind = problem.compare(), "hc" if clusters is None else "cr"
    verdicts = [
        result.validity[name].conservative
        for name in (f"{kind}0", f"{kind}2", f"{kind}3", "leave_out")
    ]
    assert verdicts == [False, False, True, True]
    assert result.standings[f"{kind}3"]["mse"].gap > 0.01


@pytest.mark.parametrize(("clusters", "effects"), [(0, False), (9, False), (9, True)])
def test_the_route_for_clusters_agrees_with_the_general_one(clusters, effects):
    x, ids = ref.regressors(70, clusters)
    sigma = np.diag(1 + x[:, 1]) + (0 if ids is None else ref.same(ids))
    x = np.column_stack([x, pd.get_dummies(ids)]).astype(float) if effects else x
    prior = cv.priors.Gaussian(sigma=sigma, mean_cov=3.0, mean=x[:, 2])
    problem = cv.regression_design(x, coefficient=1, clusters=ids, prior=prior)
    fast, general = problem.solve(), problem.solve(route="sdp")
    assert (fast.route, fast.certified, general.certified) == ("reduced_sdp", True, True)
    for name in ("value", "et_value", "et_feasible", "degrees_of_freedom"):
        assert getattr(fast, name) == pytest.approx(
            getattr(general, name), rel=1e-2 if "deg" in name else 2e-5
        )
    a = np.asarray(fast.matrix)
    assert_allclose(a @ x, 0, atol=1e-12)
    assert cv.risk(problem.design, a, prior).mse == pytest.approx(fast.value)
    assert cv.check(problem.design, a).conservative


def test_beyond_dense_sizes_the_answer_is_checked_and_saved(tmp_path):
    x, ids = ref.regressors(6100, 1500)
    problem = cv.regression_design(x, contrast=[0, 1, -1, 0, 0], clusters=ids)
    cv.save_solution(problem.solve(), tmp_path / "s.npz")
    solution = cv.load_solution(tmp_path / "s.npz")
    assert solution.certified
    assert cv.check(problem.design, solution).conservative
    assert cv.check(problem.design, problem.estimators["cr2"]).conservative is False


def test_a_problem_file_reads_its_regressors_by_name(cli, tmp_path):
    pd.DataFrame(X[:, 1:], columns=list("abcd")).assign(g=IDS).to_csv(tmp_path / "d.csv")
    (tmp_path / "p.toml").write_text(
        'format = 1\n[regression]\nx = { file = "d.csv", columns = ["a", "b", "c", "d"] }\n'
        'intercept = true\ncoefficient = "b"\nclusters = { file = "d.csv", column = "g" }'
    )
    expected = cv.regression_design(X, coefficient=2, clusters=IDS).solve().value
    assert json.loads(cli("solve", tmp_path / "p.toml", "--json")[1])["value"] == pytest.approx(
        expected, rel=2e-5
    )


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X, {}, "either a coefficient or a contrast"),
        (X, {"coefficient": 5}, "columns 0 to 4"),
        (X, {"contrast": [1, 2]}, "needs 5 numbers"),
        (X[:, [0, 1, 1]], {"coefficient": 1}, "collinear"),
        (X, {"coefficient": 1, "clusters": [1, 2]}, "2 labels"),
        (pd.DataFrame(X, columns=list("vwxyz")), {"coefficient": "X"}, "Did you mean 'x'"),
    ],
)
def test_bad_input_names_its_cause(x, options, message):
    with pytest.raises(cv.ConicVarError, match=message):
        cv.regression_design(x, **options)
