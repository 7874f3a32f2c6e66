"""Covariates as formula terms, in any coding and any file; and the adjustment within blocks."""

import json

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose
from randomised import assignments, block_ids

import conicvar as cv

WITHIN = {"adjustment": "within_blocks"}


def trial(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"sales": rng.lognormal(size=n), "age": rng.integers(20, 60, n)})
    data = data.assign(district=rng.integers(1, 5, n), z=np.arange(n) % 2, block=np.arange(n) // 20)
    return data.assign(y=np.log(data.sales) + (data.district == 2) + data.z + rng.normal(size=n))


def results(data, covariates, **options):
    return cv.experiment("y ~ z", data, covariates=covariates, **options).to_frame()


@pytest.mark.parametrize("options", [{}, {"blocks": "block"}, {"blocks": "block", **WITHIN}])
def test_terms_are_the_columns_that_they_spell(options):
    data = trial()
    data.loc[:5, "sales"] = np.nan
    columns = {"a": np.log(data.sales), "b": data.age**2, "c": data.district.map("d{}".format)}
    product = data.age * np.log(data.sales.fillna(data.sales.mean()))
    spelt = data.assign(**columns, d=product).rename(columns={"b": "b + 1"})
    terms = ["C(district)", "age * log(sales) + I(age**2)"]
    assert_allclose(
        results(data, terms, **options), results(spelt, ["a", "b + 1", "c", "d", "age"], **options)
    )
    assert_allclose(
        results(data, "poly(age, 2)", **options), results(spelt, ["age", "b + 1"], **options)
    )


@pytest.mark.parametrize("options", [{}, {"blocks": "block"}, {"blocks": "block", **WITHIN}])
def test_recoding_changes_nothing(options):
    data = trial().assign(twin=lambda d: 1.0 * d.index.isin([1, 3, 5]), born=lambda d: d.age - 40)
    data.loc[8, "twin"] = np.nan
    other = data.assign(twin=2 - data.twin, born=data.born + 1990, sales=1e-9 * data.sales + 1e-3)
    terms = ["twin", "sales", "born + I(born**2) + I(born**3)"]
    assert_allclose(results(other, terms, **options), results(data, terms, **options), rtol=1e-6)


@pytest.mark.parametrize(
    ("covariates", "options", "named"),
    [(["age", "months"], {}, "months"), (["age", "C(block)"], {"blocks": "block"}, "C(block)")],
)
def test_a_covariate_that_adds_nothing_is_named(covariates, options, named):
    data = trial().assign(months=lambda d: 12 * d.age + 3)
    notes = cv.experiment("y ~ z", data, covariates=covariates, **options).notes
    assert any(note.startswith(f"{named}: collinear") for note in notes)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("log(age - 20)", r"covariate log\(age - 20\).*infinite"),
        ("log(agee)", "'agee', which is not a column"),
        ("age:z", "cannot be a covariate"),
        ("lag(age)", "no ~, |, lags"),
        ("lonely", "can be told from lonely"),
    ],
)
def test_an_error_names_its_covariate(term, message):
    data = trial().assign(lonely=lambda d: 3.0 * d.z)
    data.loc[0, "age"] = 20
    with pytest.raises(cv.ConicVarError, match=message):
        results(data, ["sales", term])


def test_an_interaction_with_one_missing_value_shares_a_slope():
    data = trial().assign(big=lambda d: d.age > 40)
    data.loc[7, "district"] = np.nan
    found, whole = (results(d, "C(district) * big") for d in (data, data.dropna()))
    assert_allclose(found.iloc[0, :2], whole.iloc[0, :2], rtol=0.02)
    with pytest.raises(cv.ConicVarError, match=r"I\("):
        results(data, "age**2")


def test_many_arms_and_covariates_are_refused_before_their_products():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 101))).add_prefix("v")
    with pytest.raises(cv.ConicVarError, match="too many for its rows"):
        results(data.assign(y=data.v100, z=data.index % 30), list(data)[:100])


@pytest.mark.parametrize("share", [1.0, 0.9])
@pytest.mark.parametrize("adjustment", ["across_blocks", "within_blocks"])
def test_a_covariate_that_reveals_the_arm_is_refused(adjustment, share):
    data = trial()
    data["intake"] = data.sales.mask((data.z == 0) & (data.index < share * 120))
    with pytest.raises(cv.ConicVarError, match="told from intake far better"):
        results(data, ["age", "intake"], blocks="block", adjustment=adjustment)


@pytest.mark.parametrize("options", [{}, {"blocks": "block"}])
def test_an_outlier_is_not_sent_to_an_adjustment_that_it_harms_too(options):
    data = trial()
    data.loc[0, "sales"] = 1e5
    with pytest.warns(cv.ConicVarWarning, match="Look for outliers"):
        results(data, "sales", **options)


def test_the_default_gains_where_slopes_do_not_carry_over_between_blocks():
    data = trial(400).sort_values("sales", ignore_index=True).assign(block=np.arange(400) // 200)
    default = results(data, "sales", blocks="block")
    assert default.equals(results(data, "sales", blocks="block", **WITHIN))
    assert default.iloc[0, 1] < results(data, None, blocks="block").iloc[0, 1]


@pytest.mark.parametrize("size", [1, 3])
def test_within_blocks_is_a_refit_without_each_unit_or_small_block(size):
    data = trial(60).assign(unit=lambda d: d.index // size)
    data = data.assign(z=data.unit % 2, block=np.where(data.unit < 4, data.unit // 2, 2))
    data["block"] += data.unit >= 12
    adjusted = data.y.copy()
    for _, out in data.groupby(np.where(data.block < 2, -1 - data.block, data.unit)):
        rest = data.drop(out.index)
        x = np.column_stack([rest[["sales", "age", "z"]], pd.get_dummies(rest.block)]).astype(float)
        (slopes, (full,), *_), (_, (bare,), *_) = (
            np.linalg.lstsq(x[:, k:], rest.y) for k in (0, 2)
        )
        f = (bare - full) / 2 / (full / (len(x) - x.shape[1]))
        centred = (data - data.groupby("block").transform("mean")).loc[out.index, ["sales", "age"]]
        adjusted[out.index] -= max(0, 1 - 1 / f) * (centred @ slopes[:2])
    design = {"blocks": "block", "clusters": "unit"}
    found = results(data.sample(frac=1, random_state=0), ["sales", "age"], **design, **WITHIN)
    assert_allclose(found, results(data.assign(y=adjusted), None, **design), rtol=1e-5)


@ref.allows("times the unadjusted one", "far better than chance")
def test_within_small_blocks_it_is_unbiased():
    blocks, rng = [(2, 1)] * 4 + [(3, 1)] * 2, np.random.default_rng(0)
    data = pd.DataFrame({"block": block_ids(blocks), "x": rng.lognormal(size=14)})
    outcomes = np.array([data.x**2 + rng.normal(size=14), 3 * data.x])
    drawn = (data.assign(z=z, y=np.where(z, *outcomes)) for z in assignments(blocks))
    estimates = [results(each, "x", blocks="block", **WITHIN).iloc[0, 0] for each in drawn]
    assert np.mean(estimates) == pytest.approx(np.mean(outcomes[0] - outcomes[1]), rel=1e-5)


def from_file(cli, path, *flags, formula="y ~ z"):
    status, out, said = cli("experiment", path, "--formula", formula, *flags, "--json")
    assert status == 0, said
    return json.loads(out), said


@pytest.mark.parametrize("kind", ["csv", "us.csv", "xlsx", "parquet", "dta", "sav"])
def test_a_column_has_one_type_in_every_format(cli, tmp_path, kind):
    import pyreadstat

    data, path, names = trial(), tmp_path / f"t.{kind}", dict(enumerate("abcd", 1))
    data["day"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(data.age, "D")
    spelt = data.assign(district=data.district.map(names))
    {
        "csv": lambda: spelt.to_csv(path, index=False),
        "us.csv": lambda: spelt.to_csv(path, index=False, date_format="%m/%d/%Y"),
        "xlsx": lambda: spelt.to_excel(path, index=False),
        "parquet": lambda: spelt.to_parquet(path),
        "dta": lambda: data.to_stata(path, value_labels={"district": names}),
        "sav": lambda: pyreadstat.write_sav(data, path, variable_value_labels={"district": names}),
    }[kind]()
    found, _ = from_file(cli, path, "--covariates", "day", "district", "log(sales)")
    expected = results(data, ["age", "C(district)", "log(sales)"])
    assert found["std_errors"]["z"] == pytest.approx(expected.iloc[0, 1])


def test_a_nominal_variable_with_no_labels_is_the_number_that_other_formats_hold(cli, tmp_path):
    import pyreadstat

    pyreadstat.write_sav(trial(), tmp_path / "t.sav", variable_measure={"district": "nominal"})
    trial().to_csv(tmp_path / "t.csv", index=False)
    spss, text = (
        from_file(cli, tmp_path / f"t.{kind}", "--covariates", "district")[0]
        for kind in ("sav", "csv")
    )
    assert spss["std_errors"] == pytest.approx(text["std_errors"])


@pytest.mark.parametrize("arms", [("$0", "$50"), ("None", "Cash"), ("NA", "1"), ("0%", "5%")])
def test_the_control_is_named_as_the_file_spells_it(cli, tmp_path, arms):
    (data := trial()).assign(z=np.array(arms)[data.z]).to_csv(tmp_path / "t.csv", index=False)
    found, _ = from_file(cli, tmp_path / "t.csv", "--control", arms[0])
    assert found["params"]["z"] == pytest.approx(results(data, None).iloc[0, 0])


def test_text_that_is_only_nearly_dates_is_not_taken_in_silence():
    data = trial().assign(day=lambda d: "2023-01-" + (10 + d.district).astype(str))
    assert_allclose(results(data, "day"), results(data, "district"))
    bands = data.district.map(lambda k: f"{k}0 to {k}9")
    assert_allclose(results(data.assign(bands=bands), "bands"), results(data, "C(district)"))
    data.loc[0, "day"] = "unknown"
    with pytest.raises(cv.ConicVarError, match="looks like dates"):
        results(data, "day")


@pytest.mark.parametrize("term", ["enrolled*size", "region*size", "enrolled + I(enrolled**2)"])
def test_a_column_keeps_its_type_inside_a_term(term, cli, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": np.arange(200) % 2, "region": rng.integers(3, size=200)})
    data["enrolled"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(90, size=200), "D")
    data[["size", "y"]] = rng.normal(size=(200, 2))
    data.loc[:3, "enrolled"], names = pd.NaT, {0: "coast", 1: "hills", 2: "plain"}
    spelt = data.assign(region=data.region.map(names))
    spelt.to_csv(tmp_path / "t.csv", index=False)
    spelt.to_excel(tmp_path / "t.xlsx", index=False)
    data.to_stata(
        tmp_path / "t.dta", value_labels={"region": names}, convert_dates={"enrolled": "td"}
    )
    expected = cv.experiment("y ~ arm", spelt, covariates=term).params["arm"]
    for path in tmp_path.iterdir():
        found, _ = from_file(cli, path, "--covariates", term, formula="y ~ arm")
        assert found["params"]["arm"] == pytest.approx(expected), path.name


@pytest.mark.parametrize("term", ["age*sales", "C(district)*age", "age*log(sales) + I(age**2)"])
def test_shifting_a_covariate_with_holes_changes_no_interaction(term):
    data = trial().assign(age=lambda d: d.age.mask(d.index % 9 == 0))
    assert_allclose(results(data.assign(age=2000 - 3 * data.age), term), results(data, term), 1e-6)
