import json

import numpy as np
import pandas as pd
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st
from randomised import assignments, block_ids, drawn
from scipy import stats

import conicvar as cv

DESIGNS = {
    "complete": [(5, 2)],
    "pairs": [(2, 1)] * 4,
    "unequal small": [(2, 1), (3, 1), (3, 2), (2, 1)],
    "small beside large": [(2, 1), (3, 1), (4, 2)],
    "one small": [(2, 1), (5, 2)],
    "half the units": [(2, 1), (2, 1), (4, 1)],
    "two unequal": [(2, 1), (6, 1)],
}


def fitted(data, **options):
    return cv.experiment("y ~ treated", data, **{"blocks": "block"} | options)


def excess(blocks, **options):
    """The form in both potential outcomes that gives E(estimate of variance) - variance.

    Each assignment's variance estimate is a quadratic form in the outcomes that are seen. It is
    rebuilt from the fit's matrix and shares, and compared with the number that the fit reports.
    """
    ids, rng, forms, contrasts = block_ids(blocks), np.random.default_rng(0), [], []
    member = np.eye(len(blocks))[ids].T
    for treated in assignments(blocks):
        y = rng.normal(size=len(ids))
        fit = fitted(
            pd.DataFrame({"block": ids, "treated": treated, "y": y, "z": ids**2.0}), **options
        )
        arms = [member * treated, member * ~treated]
        effects = np.subtract(*(arm / arm.sum(axis=1, keepdims=True) for arm in arms))
        form = effects.T @ np.asarray(fit.matrix) @ effects
        for share, rows in zip(np.tile(fit.blocks["own"], 2), np.vstack(arms), strict=True):
            if share:
                m = rows.sum()
                form += share * (np.diag(rows) - np.outer(rows, rows) / m) / (m * (m - 1))
        contrast = member.mean(axis=1) @ effects
        assert (fit.params.item(), fit.cov.iloc[0, 0]) == pytest.approx(
            (contrast @ y, y @ form @ y)
        )
        seen = np.hstack([np.diag(1.0 * treated), np.diag(1.0 * ~treated)])
        forms.append(seen.T @ form @ seen)
        contrasts.append(contrast @ seen)
    assert np.mean(contrasts, axis=0) == pytest.approx(np.repeat([1, -1], len(ids)) / len(ids))
    return np.mean(forms, axis=0) - np.cov(np.transpose(contrasts), ddof=0)


@pytest.mark.parametrize("name", DESIGNS)
def test_no_outcomes_at_all_make_the_estimate_fall_short(name):
    assert np.linalg.eigvalsh(excess(DESIGNS[name]))[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["pairs", "unequal small", "small beside large"])
def test_moderators_keep_the_guarantee(name):
    assert np.linalg.eigvalsh(excess(DESIGNS[name], moderators=["z"]))[0] > -1e-9


@pytest.mark.parametrize("moderators", [None, "z"])
def test_small_blocks_of_unequal_clusters_keep_the_guarantee(moderators):
    blocks, sizes = [(3, 1), (2, 1), (3, 2)], np.array([1, 2, 20, 4, 1, 30, 1, 2])
    ids, cluster = block_ids(blocks), np.repeat(range(len(sizes)), sizes)
    data = pd.DataFrame({"block": ids[cluster], "cluster": cluster, "z": ids[cluster] ** 2})
    member, forms, contrasts = np.eye(len(blocks))[ids].T * sizes, [], []
    for treated in assignments(blocks):
        y = np.random.default_rng(0).normal(size=len(sizes))
        trial = data.assign(treated=treated[cluster], y=y[cluster])
        fit = fitted(trial, clusters="cluster", moderators=moderators)
        arms = [arm / arm.sum(axis=1)[:, None] for arm in (member * treated, member * ~treated)]
        effects, a = np.hstack([arms[0], -arms[1]]), np.asarray(fit.matrix)
        forms.append(effects.T @ a @ effects)
        contrasts.append(member.sum(axis=1) / sizes.sum() @ effects)
        assert fit.cov.iloc[0, 0] == pytest.approx(np.tile(y, 2) @ forms[-1] @ np.tile(y, 2))
    gap = np.mean(forms, axis=0) - np.cov(np.transpose(contrasts), ddof=0)
    assert np.linalg.eigvalsh(gap)[0] > -1e-9


@settings(max_examples=12)
@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 3)), min_size=2, max_size=9))
def test_any_mixture_is_certified_and_ignores_the_order_of_rows(arms):
    data = drawn([(a + b, b) for a, b in arms], np.random.default_rng(0))
    fit, again = fitted(data), fitted(data.sample(frac=1, random_state=0))
    assert all(solution.certified for solution in fit.solutions)
    assert cv.check(fit.design, fit.matrix).conservative
    assert again.to_frame().to_numpy() == pytest.approx(fit.to_frame().to_numpy())
    assert fitted(data.assign(y=data.y + 1e3 * data.treated)).std_errors.item() == pytest.approx(
        fit.std_errors.item()
    )


def test_equal_pairs_give_the_paired_t_test():
    from scipy import stats

    data = drawn([(2, 1)] * 9, np.random.default_rng(1))
    fit, test = fitted(data), stats.ttest_rel(data.y[data.treated], data.y[~data.treated])
    assert (fit.method, fit.df.item(), fit.p_values.item()) == (
        "paired",
        pytest.approx(8),
        pytest.approx(test.pvalue),
    )


def test_a_heavy_block_does_not_leave_one_degree_of_freedom():
    fit = fitted(drawn([(2, 1)] * 12 + [(24, 1)], np.random.default_rng(0)))
    assert fit.df.item() > 1.5
    assert "pashley_miratrix" not in fit.compare()


def test_moderators_take_the_effects_variation_out_of_the_error():
    data = drawn([(2, 1)] * 40, np.random.default_rng(0))
    data["z"], data["kind"] = data.block / 10, np.where(data.block < 20, "a", "b")
    data["y"] += 8 * data.treated * (data.z > 1.95)
    plain = fitted(data)
    for column in ("z", "kind"):
        fit = fitted(data, moderators=[column])
        assert fit.params.item() == plain.params.item()
        assert fit.std_errors.item() < 0.6 * plain.std_errors.item()


def test_many_blocks_are_solved_in_groups():
    rng = np.random.default_rng(0)
    data = drawn([(2, 1), (3, 1)] * 110, rng)
    fit = fitted(data.assign(z=rng.normal(size=len(data))), moderators="z")
    a, weights = np.asarray(fit.matrix), fit.blocks["weight"].to_numpy()
    assert len(fit.solutions) > 1
    assert np.linalg.eigvalsh(a)[0] > -1e-15
    assert (a.diagonal() >= weights**2 * (1 - 1e-9)).all()


def test_the_solved_design_can_be_proved():
    (problem,) = fitted(drawn(DESIGNS["unequal small"], np.random.default_rng(0))).problems
    proof = cv.prove(problem.design, problem.criterion, problem.prior, **problem.constraints)
    assert float(proof.lower) == pytest.approx(problem.solve().value, rel=1e-4)


def test_public_experiments_match_estimatr(data_folder):
    npk, awards = (pd.read_csv(data_folder / f"{name}.csv") for name in ("npk", "awards"))
    fit = cv.experiment("yield ~ N", npk, blocks="block")
    assert (fit.params["N"], fit.std_errors["N"]) == pytest.approx((5.616666667, 1.845678135))
    assert cv.experiment("yield ~ N", npk[1:], blocks="block").solutions[0].certified
    fit = cv.experiment("Bagrut_status ~ treated", awards, clusters="school_id")
    assert fit.params["treated"] == pytest.approx(0.04725966203)
    # The schools are unequal, so this is not estimatr's CR2, but Hartley, Rao and Kiefer's formula.
    variance = 0
    for _, arm in awards.groupby("treated"):
        schools = arm.groupby("school_id").Bagrut_status
        p, e = schools.size() / len(arm), schools.mean() - arm.Bagrut_status.mean()
        variance += np.sum(p**2 * e**2 / (1 - 2 * p)) / (1 + np.sum(p**2 / (1 - 2 * p)))
    assert fit.std_errors["treated"] == pytest.approx(variance**0.5)
    fit = cv.experiment("Bagrut_status ~ treated", awards, blocks="pair", clusters="school_id")
    assert fit.params["treated"] == pytest.approx(0.0374791292)
    assert "can be biased" in repr(fit).replace("\n ", "")


def test_equal_clusters_without_blocks_give_cr2():
    rng = np.random.default_rng(0)
    school = rng.permutation(90) % 10
    data = pd.DataFrame({"school": school, "treated": 1 * (school < 4), "y": rng.normal(size=90)})
    fit = fitted(data, blocks=None, clusters="school")
    cr2 = cv.regress("y ~ treated", data, unit="school", method="cr2", inference="satterthwaite")
    assert fit.to_frame().loc["treated"].tolist() == pytest.approx(
        cr2.to_frame().loc["treated"].tolist()
    )


@pytest.mark.parametrize(
    ("control", "other"), [(0, 1), ("placebo", "drug"), ("Control", "Treated")]
)
def test_the_control_is_found_and_named(control, other):
    data = drawn(DESIGNS["pairs"], np.random.default_rng(0))
    named = data.assign(treated=np.where(data.treated, other, control))
    fit = fitted(named)
    assert (
        fit.params.item()
        == fitted(data).params.item()
        == -fitted(named, control=other).params.item()
    )
    assert f"the control, {control}" in repr(fit).replace("\n", " ")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(treated=[2, *d.treated[1:] * 1]), {}, "3 arms.*2 in row 0"),
        (lambda d: d, {"clusters": "block"}, r"cluster 0 has both arms \(2 rows: 0, 1\)"),
        (lambda d: d, {"clusters": "treated"}, "lies in several blocks"),
        (lambda d: d.assign(treated=1), {}, "nothing to compare"),
        (lambda d: d[:2], {}, "no variance estimate is conservative"),
        (lambda d: d, {"moderators": ["y"]}, "cannot be a moderator"),
    ],
)
def test_a_faulty_design_is_refused_with_its_rows(change, options, message):
    with pytest.raises(cv.ConicVarError, match=message):
        fitted(change(drawn(DESIGNS["pairs"], np.random.default_rng(0))), **options)


def test_a_missing_outcome_costs_its_pair_and_says_so():
    data = drawn(DESIGNS["pairs"], np.random.default_rng(0))
    with pytest.warns(cv.ConicVarWarning) as caught:
        fit = fitted(data.assign(y=data.y.mask(data.index == 0)))
    missing, lone = (str(warning.message) for warning in caught)
    assert "row 0" in missing
    assert "one arm only, namely 0" in lone
    assert "row 1" in lone
    assert (fit.dropped, fit.std_errors.item()) == (
        2,
        pytest.approx(fitted(data[2:]).std_errors.item()),
    )


def test_the_command_gives_the_same_numbers(cli, tmp_path):
    data = drawn(DESIGNS["unequal small"], np.random.default_rng(0)).assign(z=range(10))
    data.to_csv(tmp_path / "d.csv", index=False, sep=";", decimal=",")
    call = ["experiment", tmp_path / "d.csv", "--formula", "y ~ treated", "--blocks", "block"]
    record = json.loads(cli(*call, "--moderators", "z", "--json", "--compare")[1])
    assert record["std_errors"]["treated"] == pytest.approx(
        fitted(data, moderators=["z"]).std_errors.item()
    )
    status, out, _ = cli(*call, "--compare", "--table", tmp_path / "t.tex")
    assert (status, "4 blocks of 2 to 3 units" in out, "leave_one_out" in out) == (0, True, True)
    assert "optimal standard errors" in (tmp_path / "t.tex").read_text()


def block_effects(data):
    means = data.groupby(["block", "treated"]).y.mean().unstack()
    return (means.iloc[:, 1] - means.iloc[:, 0]).to_numpy()


def test_the_standard_estimators_for_pairs_with_a_moderator():
    data = drawn([(2, 1)] * 8, np.random.default_rng(0))
    z, effects = np.array([0, 0.1, 3, 3.1, 7, 7.1, 10, 10.1]), block_effects(data)
    x = np.column_stack([np.ones(8), z])
    m = np.eye(8) - x @ np.linalg.pinv(x)
    expected = {
        "paired": effects.var(ddof=1) / 8,
        "leave_one_out": sum(
            (np.delete(effects, k).mean() - effects.mean()) ** 2 for k in range(8)
        ),
        "pairs_of_pairs": np.sum((effects[::2] - effects[1::2]) ** 2) / 64,
        "fogarty": effects @ (m / np.sqrt(np.outer(m.diagonal(), m.diagonal()))) @ effects / 64,
    }
    fit = fitted(data.assign(z=z[data.block]), moderators="z")
    assert (fit.compare().iloc[0][list(expected)] ** 2).to_dict() == pytest.approx(expected)
    assert "is certified optimal." in " ".join(repr(fit).split())


def test_the_standard_estimators_cover_the_small_blocks_beside_a_large_one():
    data = drawn([(2, 1), (3, 1), (3, 2), (6, 3)], np.random.default_rng(0))
    w, effects = np.array([2, 3, 3]) / 8, block_effects(data)[:3]
    neyman = data[data.block == 3].groupby("treated").y.var().sum() / 3
    factors, squares = w**2 / (1 - 2 * w), (effects - w @ effects) ** 2
    between = factors @ squares / (1 + factors.sum())
    expected = (6 / 14) ** 2 * neyman + (8 / 14) ** 2 * between
    assert fitted(data).compare()["pashley_miratrix"].item() ** 2 == pytest.approx(expected)


def test_the_degrees_of_freedom_of_large_blocks_are_satterthwaites():
    sizes = np.array([[2, 2], [3, 7], [5, 15]])
    data = drawn([(sum(arms), arms[0]) for arms in sizes], np.random.default_rng(0))
    parts = (sizes.sum(axis=1, keepdims=True) / sizes.sum()) ** 2 / sizes
    assert fitted(data).df.item() == pytest.approx(
        parts.sum() ** 2 / np.sum(parts**2 / (sizes - 1))
    )


@ref.allows("missing")
def test_a_moderator_that_one_unit_of_a_pair_lacks_is_taken_from_the_other():
    data = drawn([(2, 1)] * 12, rng := np.random.default_rng(0))
    data["z"] = rng.normal(size=12)[data.block]
    holed = data.assign(z=data.z.mask(data.index % 6 == 0))
    whole, partial = (fitted(d, moderators="z").std_errors.item() for d in (data, holed))
    assert partial == pytest.approx(whole, rel=1e-5)


def test_the_expected_length_of_an_interval_is_that_of_students():
    """For normal outcomes in equal arms, the variance estimate is exactly a χ² on n - 2."""
    estimator = fitted(drawn([(8, 4)], np.random.default_rng(0)))._estimator
    root_mean = stats.chi(6).mean() / np.sqrt(6)
    variance = estimator._by_arm(estimator.design.noise)[0].mean.item()
    expected = stats.t.ppf(0.975, 6) * root_mean * np.sqrt(variance)
    assert estimator.expected_length == pytest.approx(expected)
