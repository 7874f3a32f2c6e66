"""Columns and periods whose types could be misread."""

import datetime

import numpy as np
import pandas as pd
import pytest
import reference as ref

import conicvar as cv

pytestmark = ref.allows("on average")


@pytest.fixture
def data():
    unit, t = np.divmod(np.arange(240), 6)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(240, 2)), columns=["x", "y"])
    return frame.assign(unit=unit, t=t, treat=1.0 * (unit < 20), state=unit // 2)


@pytest.mark.parametrize("storage", ["timedelta64[s]", "timedelta64[ns]", object])
@pytest.mark.parametrize("term", ["wait", "wait:x", "I(wait + wait - wait)"])
def test_a_duration_is_counted_in_days(data, storage, term):
    fit = cv.regress(f"y ~ {term}", data.assign(wait=pd.to_timedelta(data.t, "D").astype(storage)))
    assert fit.params.tolist() == pytest.approx(
        cv.regress(f"y ~ {term}", data.assign(wait=data.t)).params.tolist()
    )


def test_an_infinite_category_is_the_last(data):
    fit = cv.regress("y ~ C(rel)", data.assign(rel=np.where(data.treat, data.t - 2, np.inf)))
    assert fit.params.index[-1] == "C(rel)[T.inf]"
    assert fit.params["Intercept"] == pytest.approx(data.query("treat == 1 and t == 0").y.mean())


@pytest.mark.parametrize(
    "factor",
    ["C(t, contr.treatment(2))", "C(t, Treatment(reference=2))", "C(t, levels=[2, 0, 1, 3, 4, 5])"],
)
def test_an_event_study_keeps_the_chosen_reference(data, factor):
    gaps = np.diff(data.y.to_numpy().reshape(2, 20, 6).mean(axis=1)[::-1], axis=0)[0]
    with pytest.warns(cv.ConicVarWarning, match=r"\[2\]:treat.*reference"):
        fit = cv.regress(f"y ~ {factor}:treat | unit + t", data, unit="unit")
    assert fit.params.tolist() == pytest.approx(np.delete(gaps - gaps[2], 2))


def test_interactions_multiply_the_columns_that_the_limit_counts():
    a, b, c = np.random.default_rng(0).integers(60, size=(3, 5000))
    with pytest.raises(cv.TooLargeError, match="absorb"):
        cv.regress(
            "y ~ C(a):C(b + 1):c",
            {"y": 1.0 * a, "a": a, "b": b, "c": c.astype(str).astype(object) + "x"},
        )


def test_lags_follow_the_panel_while_errors_cluster_on_states(data):
    by_hand = cv.regress(
        "y ~ before", data.assign(before=data.groupby("unit").x.shift()), unit="state"
    )
    fit = cv.regress("y ~ lag(x)", data[::-1], unit="state", panel=("unit", "t"))
    assert fit.std_errors.tolist() == pytest.approx(by_hand.std_errors.tolist())


MONTHS = pd.date_range("2000-09-01", periods=6, freq="MS")


@pytest.mark.parametrize(
    "labels",
    [
        *(MONTHS.strftime(form) for form in ("%m%d%Y", "%d%m%Y", "%m%Y", "%m%d%y")),
        MONTHS.strftime("%m%d%Y").astype(int),
        list(zip(MONTHS.month, MONTHS.year, strict=True)),
        pd.IntervalIndex.from_breaks([-np.inf, 2, 4, 8, 10, 20, 100]),
        pd.interval_range(pd.Timestamp("2000-01-01"), periods=6),
        [datetime.time(hour) for hour in range(8, 14)],
    ],
)
def test_periods_of_any_type_are_put_in_order(labels):
    weights = cv.weights.hac(6, lags=1, time=pd.Series(list(labels)))
    assert np.array_equal(weights, ref.bartlett(np.arange(6), 1))


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2, np.inf],
        [1j, 2j, 3j],
        [pd.Interval(0, k) for k in (1, 2, 3)],
        [1022000, 3052000, 9042001],
    ],
)
def test_periods_with_no_clear_order_are_refused(labels):
    with pytest.raises(cv.ConicVarError, match=r"time order|ambiguous"):
        cv.weights.hac(3, lags=1, time=labels)


@pytest.mark.parametrize("west", ["3.5W", "W 3.5°", "3,5° w", "−3.5°", "3°30'W", "3° 30′ 00″ W"])
def test_an_angle_may_be_written_in_any_usual_way(west):
    written = cv.weights.spatial(
        ["1°S", "1N", "50"], [west, "3W", "0"], cutoff=500, kernel="bartlett"
    )
    plain = cv.weights.spatial([-1, 1, 50], [-3.5, -3, 0], cutoff=500, kernel="bartlett")
    assert np.array_equal(written, plain)


@pytest.mark.parametrize(
    ("text", "message"), [("3W", "swapped"), ("-3S", "no angle"), ("3°75'N", "no angle")]
)
def test_a_doubtful_angle_is_refused(text, message):
    with pytest.raises(cv.ConicVarError, match=message):
        cv.weights.spatial([text, "1"], [0, 0], cutoff=1)
