"""Adjusting for covariates: Lin's regression, and leaving out each block."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose
from randomised import assignments, block_ids

import conicvar as cv


def trial(n=120, arms=2, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.lognormal(size=n), "site": rng.choice(list("abc"), n)})
    data["school"] = rng.permutation(n) % 30
    return data.assign(
        arm=data.school % arms, y=data.age * (1 + data.school % 2) + rng.normal(size=n)
    )


@pytest.mark.parametrize("clusters", [None, "school"])
@pytest.mark.parametrize("arms", [2, 3])
def test_without_blocks_it_is_the_fully_interacted_regression(clusters, arms):
    data = trial(arms=arms)
    fit = cv.experiment("y ~ arm", data, clusters=clusters, covariates=["age", "site"])
    centred = pd.get_dummies(data[["age", "site"]], drop_first=True, dtype=float)
    data = data[["y", "arm", "school"]].join(centred - centred.mean())
    options = {"unit": clusters, "method": fit.method, "inference": "satterthwaite"}
    other = cv.regress("y ~ C(arm) * (age + site_b + site_c)", data, **options)
    terms = other.params.index[1:arms]
    assert_allclose(fit.params, other.params[terms])
    assert_allclose(fit.cov, other.cov.loc[terms, terms])
    assert_allclose(fit.df, other.df[terms])
    assert "approximately conservative" in repr(fit)
    assert (fit.compare().unadjusted > 0).all()


def test_estimatrs_lm_lin(data_folder):
    awards, npk = (pd.read_csv(data_folder / f"{name}.csv") for name in ("awards", "npk"))
    fit = cv.experiment("yield ~ N", npk, covariates=["P", "K"])
    assert_allclose([fit.params, fit.std_errors], [[5.616666667], [2.21330851169]], 1e-9)
    options = {"clusters": "school_id", "covariates": ["lagscore", "sex"]}
    fit = cv.experiment("Bagrut_status ~ treated", awards, **options)
    assert_allclose(fit.params, [0.04903674793], 1e-9)
    assert fit.std_errors.item() > 0.04467192513  # That is CR2's, and the schools are unequal.


def test_with_unequal_clusters_lins_variance_is_the_jackknife():
    data = trial().iloc[:100]
    fit = cv.experiment("y ~ arm", data, clusters="school", covariates="age")
    age = data.age - data.age.mean()
    x = np.column_stack([np.ones(100), data.arm, age, age * data.arm])
    refits = [np.linalg.lstsq(x[data.school != g], data.y[data.school != g])[0] for g in range(30)]
    changes = np.array(refits)[:, 1] - fit.params.item()
    assert fit.std_errors.item() == pytest.approx(np.linalg.norm(changes))


@ref.allows("are many for these", "times the unadjusted one")
def test_across_blocks_the_estimate_is_exactly_unbiased():
    blocks, rng = [(2, 1)] * 3 + [(3, 1)] * 2 + [(3, 2)], np.random.default_rng(0)
    block, x = block_ids(blocks), rng.lognormal(size=15)
    outcomes = np.array([x**2 + rng.normal(size=15), x * block])
    x[3] = np.nan
    fits = [
        cv.experiment(
            "y ~ z",
            {"y": np.where(z, *outcomes), "z": z, "x": x, "block": block},
            blocks="block",
            covariates="x",
            adjustment="across_blocks",
        )
        for z in assignments(blocks)
    ]
    assert np.mean([fit.params.item() for fit in fits]) == pytest.approx(
        np.mean(outcomes[0] - outcomes[1])
    )
    assert fits[0].nobs == 15


def pairs(count, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(2 * count, 3)), columns=["a", "b", "y"])
    data["pair"], data["z"] = data.index // 2, data.index % 2
    return data.assign(y=data.y + 2 * data.a + data.z)


def test_in_pairs_each_slope_is_fitted_without_its_pair():
    data = pairs(15)
    gaps = data[["a", "b", "y"]].diff().iloc[1::2].to_numpy()
    x, adjusted = np.column_stack([np.ones(15), gaps[:, :2]]), []
    for k in range(15):
        slopes = np.linalg.lstsq(np.delete(x, k, 0), np.delete(gaps[:, 2], k))[0][1:]
        adjusted.append(gaps[k, 2] - gaps[k, :2] @ slopes)
    fit = cv.experiment(
        "y ~ z",
        data.sample(frac=1, random_state=0),
        blocks="pair",
        covariates=["a", "b"],
        adjustment="across_blocks",
    )
    assert_allclose(
        [fit.params.item(), fit.std_errors.item()], [np.mean(adjusted), pd.Series(adjusted).sem()]
    )
    both = cv.experiment(
        "y ~ z",
        data,
        blocks="pair",
        covariates=["a", "b"],
        adjustment="across_blocks",
        moderators="b",
    )
    assert (both.method, both.params.item()) == ("optimal", pytest.approx(fit.params.item()))


def test_missing_values_and_rare_categories_lose_no_row():
    data = trial()
    data.loc[:8, "age"], data.loc[9, "site"], data.loc[10, "site"] = np.nan, None, "rare"
    fit = cv.experiment("y ~ arm", data, covariates=["age", "site"])
    assert (fit.nobs, np.isfinite(fit.std_errors.item())) == (120, True)
    assert "site[rare], site missing: too rare" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            pairs(6),
            {"blocks": "pair", "covariates": ["a", "b"], "adjustment": "across_blocks"},
            "these 6 blocks.*at most 1",
        ),
        (pairs(3), {"covariates": ["a", "b"]}, "too many for its rows"),
        (pairs(9).assign(c=lambda d: 3.0 * d.z), {"covariates": "c"}, "can be told from c"),
        (pairs(9), {"covariates": "y"}, "cannot be a covariate"),
        (pairs(9).assign(a=["1,5", "2"] * 9), {"covariates": "a"}, "looks numeric"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(cv.ConicVarError, match=message):
        cv.experiment("y ~ z", data, **options)


def test_covariates_that_are_constant_within_blocks_change_nothing():
    data = pairs(20).assign(c=lambda d: d.pair**2)
    fit = cv.experiment("y ~ z", data, blocks="pair", covariates="c")
    assert_allclose(fit.to_frame(), cv.experiment("y ~ z", data, blocks="pair").to_frame())
    assert any("adjusts for nothing more" in note for note in fit.notes)


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "c"},
        {"covariates": "c", "blocks": "block", "adjustment": "across_blocks"},
        {"moderators": "c", "blocks": "block"},
    ],
)
def test_categories_are_never_written_out_for_every_row(options):
    data = pairs(20_000).assign(
        block=lambda d: d.pair // 10, c=lambda d: pd.Categorical(d.index % 149)
    )
    tracemalloc.start()
    cv.experiment("y ~ z", data, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(data) * 149


def test_the_command_line(cli, tmp_path):
    (data := pairs(15)).to_csv(tmp_path / "t.csv", index=False)
    fit = cv.experiment("y ~ z", data, blocks="pair", covariates=["a", "b"])
    flags = "--blocks", "pair", "--covariates", "a", "b", "--compare", "--latex"
    out = cli("experiment", tmp_path / "t.csv", "--formula", "y ~ z", *flags)[1]
    assert f"{fit.params.item():.5g}" in out
    assert "& unadjusted &" in out


def test_a_date_adjusts_as_its_count_of_days():
    data = trial().assign(days=lambda d: (10 * d.age).round())
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.days, unit="D")
    by_date, by_days = (cv.experiment("y ~ arm", data, covariates=[c]) for c in ("date", "days"))
    assert_allclose(by_date.to_frame(), by_days.to_frame())


def test_outcomes_with_no_variation_give_no_standard_error():
    with pytest.warns(cv.ConicVarWarning, match="no variation"):
        fit = cv.experiment("y ~ arm", trial().assign(y=lambda d: 0.1 + d.arm))
    assert (fit.params.item(), np.isnan(fit.std_errors.item())) == (pytest.approx(1), True)


def test_slopes_between_clusters_are_weighted_by_their_sizes():
    """Each block is adjusted by weighted least squares on the other blocks' cluster means."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(24), rng.integers(1, 30, 24))
    data = pd.DataFrame({"cluster": cluster, "block": cluster // 4, "z": cluster % 2})
    data["x"] = rng.normal(size=24)[cluster] + rng.normal(size=len(data))
    data["y"] = data.x * rng.normal(1, 1, 24)[cluster] + rng.normal(size=len(data))
    means, adjusted = data.groupby("cluster").mean(), data.y.copy()
    for block in range(6):
        rest = means[means.block != block]
        x = np.column_stack([rest.x, rest.z, pd.get_dummies(rest.block)]).astype(float)
        roots = np.sqrt(np.bincount(cluster)[rest.index])
        slope = np.linalg.lstsq(x * roots[:, None], rest.y * roots)[0][0]
        adjusted -= slope * data.x * (data.block == block)
    design = {"blocks": "block", "clusters": "cluster"}
    fit = cv.experiment("y ~ z", data, covariates="x", adjustment="across_blocks", **design)
    assert_allclose(fit.params, cv.experiment("y ~ z", data.assign(y=adjusted), **design).params)
