"""Which arm is the control, what a formula means, and several arms."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import conicvar as cv

Z = np.tile([0, 1], 10)
Y = 5.0 * Z + np.random.default_rng(0).normal(size=20)


def labelled(control, other):
    return np.where(Z, other, control)


def ordered(control, other, reverse=False):
    categories = [other, control] if reverse else [control, other]
    return pd.Categorical(labelled(control, other), categories, ordered=True)


def effect(column, **options):
    return cv.experiment("y ~ arm", pd.DataFrame({"y": Y, "arm": column}), **options).params.item()


@pytest.mark.parametrize(
    "column",
    [
        Z + 1,
        Z == 1,
        labelled("1", "2"),
        labelled("9", "10"),
        labelled("Control", "CBT"),
        labelled("placebo", "drug"),
        labelled("no", "yes"),
        labelled("C", "T"),
        ordered("Treatment as usual", "CBT"),
        ordered("B", "A"),
        ordered("control", "treatment", reverse=True),
        pd.Categorical(Z, categories=[1, 0]),
    ],
)
def test_what_is_declared_or_plain_decides_in_silence(column):
    assert effect(column) > 4


@pytest.mark.parametrize(
    ("column", "chosen"),
    [
        (labelled("Wait-list control", "CBT"), "Wait-list control"),
        (labelled("2. Control", "1. Treatment"), "2. Control"),
        (labelled("Treatment as usual", "CBT"), "Treatment as usual"),
        (labelled("No cash", "Cash"), "No cash"),
        (labelled("A", "C"), "A"),
        (pd.Categorical(labelled("x", "w"), ["x", "w"]), "x"),
        (ordered("CBT", "Wait list"), "CBT"),
        (ordered("2", "1"), "2"),
    ],
)
def test_any_other_control_must_be_named(column, chosen):
    with pytest.raises(cv.ConicVarError, match="control arm of arm is not plain"):
        effect(column)
    assert effect(column, control=chosen) > 4


@pytest.mark.parametrize(
    ("labels", "spelling"),
    [({0: "Treatment as usual", 1: "CBT"}, "Arm"), ({2: "Control", 1: "Treatment"}, "arm")],
)
def test_value_labels(cli, tmp_path, labels, spelling):
    data = pd.DataFrame({"y": Y, "Arm": np.array(list(labels))[Z]})
    data.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"Arm": labels})
    out = cli("experiment", tmp_path / "t.dta", "--formula", f"y ~ {spelling}", "--json")[1]
    assert json.loads(out)["params"][spelling] > 4


def test_a_formula_means_what_it_does_in_regress():
    data = pd.DataFrame({"post": Y, "pre": Z**2.0, "z": Z})
    with pytest.raises(cv.ConicVarError, match=r"write I\(post - pre\)"):
        cv.experiment("post - pre ~ z", data)
    change = cv.experiment("I(post - pre) ~ z", data).params.item()
    assert change == pytest.approx(cv.experiment("post ~ C(z)", data).params.item() - 1)


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("y ~ z + x", {}, "covariates="),
        ("y ~ z * x", {}, "that subgroup's rows"),
        ("y ~ z | x", {}, "blocks="),
        ("y ~ 0 + z", {}, "keep the intercept"),
        ("y ~ 1 | x ~ z", {}, "non-compliance"),
        ("y ~ z", {"weights": "x"}, "regress with weights="),
        ("y ~ slip", {}, "'Control'.*differ only in case"),
    ],
)
def test_what_is_left_out_is_refused_with_advice(formula, options, advice):
    data = pd.DataFrame({"y": Y, "z": Z, "x": np.arange(20), "slip": labelled("control", "cash")})
    data.loc[[0, 2], "slip"] = "Control"
    with pytest.raises(cv.ConicVarError, match=advice):
        cv.experiment(formula, data, **options)


ARMS = np.array(["none", "cash", "loan"])


@pytest.mark.parametrize(
    "blocks", [[(0, 1, 2)] * 3, [(0, 1, 2), (0, 0, 1, 2)], [(0, 0, 1, 1, 2, 2)]]
)
def test_over_every_assignment_the_matrix_is_conservative_in_every_direction(blocks):
    block = np.repeat(range(len(blocks)), list(map(len, blocks)))
    outcomes = np.random.default_rng(0).normal(size=(3, len(block))) * [[1], [3], [0.5]]
    estimates, covariances = [], []
    for parts in itertools.product(*(sorted(set(itertools.permutations(b))) for b in blocks)):
        arm = np.concatenate(parts)
        data = {"y": outcomes[arm, range(len(arm))], "arm": ARMS[arm], "block": block}
        fit = cv.experiment("y ~ arm", data, blocks="block", control="none")
        estimates.append(fit.params), covariances.append(fit.cov)
    assert list(fit.params.index) == ["cash", "loan"]
    assert_allclose(np.mean(estimates, axis=0), (outcomes[1:] - outcomes[0]).mean(axis=1))
    truth = np.cov(np.transpose(estimates), bias=True)
    assert np.linalg.eigvalsh(np.mean(covariances, axis=0) - truth)[0] >= -1e-10


def three_arms(count=12):
    rng = np.random.default_rng(1)
    arm = np.concatenate([rng.permutation(3) for _ in range(count)])
    return pd.DataFrame(
        {"arm": ARMS[arm], "block": np.arange(3 * count) // 3, "y": rng.normal(size=3 * count)}
    )


def test_in_equal_small_blocks_the_tests_are_students_and_hotellings():
    data = three_arms()
    fit = cv.experiment("y ~ arm", data, blocks="block", control="none")
    wide = data.pivot(index="block", columns="arm", values="y")
    assert fit.contrast("cash - loan").p_values.item() == pytest.approx(
        stats.ttest_rel(wide.cash, wide.loan).pvalue
    )
    gaps = wide[["cash", "loan"]].sub(wide.none, axis=0)
    t2 = 12 * gaps.mean() @ np.linalg.solve(gaps.cov(), gaps.mean())
    test = fit.wald_test("cash = loan = 0")
    assert (test.statistic, test.denominator_df) == pytest.approx((t2 * 10 / 22, 10))
    assert fit.wald_test().p_value == pytest.approx(test.p_value)
    assert_allclose(fit.compare().paired, fit.std_errors)


def test_without_blocks_they_are_those_of_hc2():
    data = three_arms().iloc[4:]
    fit = cv.experiment("y ~ arm", data, control="none")
    data = data.assign(cash=1 * (data.arm == "cash"), loan=1 * (data.arm == "loan"))
    other = cv.regress("y ~ cash + loan", data, method="hc2", inference="satterthwaite")
    assert_allclose(fit.to_frame(), other.to_frame().iloc[1:])
    assert fit.wald_test().p_value == pytest.approx(other.wald_test("cash = loan = 0").p_value)


def test_a_block_that_lacks_an_arm_is_dropped_from_every_comparison():
    data = three_arms()
    with pytest.warns(cv.ConicVarWarning, match="the blocks 0 lack an arm"):
        fit = cv.experiment("y ~ arm", data.iloc[1:], blocks="block", control="none")
    rest = cv.experiment("y ~ arm", data.iloc[3:], blocks="block", control="none")
    assert_allclose(fit.to_frame(), rest.to_frame())


@pytest.mark.parametrize("largest", [10, 30, 49, 200])
def test_unequal_clusters_get_a_variance_that_covers_a_shock_to_each(largest):
    """It is unbiased until one cluster is half of its arm."""
    cluster = np.repeat(range(12), [largest, *[10] * 11])
    fits = [
        cv.experiment("y ~ z", {"y": shock, "z": cluster % 2, "g": cluster}, clusters="g")
        for shock in np.eye(12)[cluster].T
    ]
    ratios = np.array([fit.cov.iloc[0, 0] / fit.params.item() ** 2 for fit in fits])
    assert ratios.min() >= 1 - 1e-9
    assert np.allclose(ratios, 1) == (largest < 50)
