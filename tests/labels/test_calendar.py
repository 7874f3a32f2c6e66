"""Whatever the calendar, a lag is the row that the user means."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose

import conicvar as cv

T = 60


def weeks_with_holidays():
    fridays = pd.date_range("2019-01-04", periods=T, freq="7D")
    return fridays - pd.to_timedelta(1 * (np.arange(T) % 13 == 5), "D")


def trading_days():
    return pd.bdate_range("2020-12-01", periods=T + 3).delete([18, 23, 34])


def statas_weeks():
    years, weeks = np.divmod(np.arange(20, 20 + T), 52)
    starts = pd.to_datetime([f"{2003 + year}-01-01" for year in years])
    return starts + pd.to_timedelta(7 * weeks, "D")


CALENDARS = {
    "weeks with holidays": weeks_with_holidays(),
    "trading days": trading_days(),
    "month ends": pd.date_range("2015-01-31", periods=T, freq="ME"),
    "last working days": pd.date_range("2015-01-01", periods=T, freq="BME"),
    "quarter ends": pd.date_range("1990-03-31", periods=T, freq="QE"),
    "Stata's weeks": statas_weeks(),
    "days over a change of clocks": pd.date_range("2021-03-01", periods=T, tz="Europe/Paris"),
    "hours over a change of clocks": pd.date_range(
        "2021-10-30", periods=T, freq="h", tz="Europe/Paris"
    ),
    "durations past a day": pd.to_timedelta(np.arange(T), "h"),
    "every fifth year": 1700 + 5 * np.arange(T),
    "school years": [f"{year}-{(year + 1) % 100:02}" for year in range(1960, 1960 + T)],
    "quarters after colons": [f"{1990 + k // 4}:{k % 4 + 1}" for k in range(T)],
    "years with their codes": [f"{year} [YR{year}]" for year in range(1960, 1960 + T)],
}


def panel(labels, units=12):
    unit, step = np.divmod(np.arange(units * T), T)
    x, y = np.random.default_rng(0).normal(size=(2, len(unit)))
    return pd.DataFrame(
        {"unit": unit, "step": step, "date": pd.Index(labels)[step], "x": x, "y": y}
    )


def fitted(data, time, formula="y ~ lag(x, 7) + diff(x)"):
    options = {"lags": 2, "spacing": "real", "method": "chs"}
    if pd.api.types.is_integer_dtype(data[time]):
        options["spacing"] = "observed" if time == "date" else "real"
    fit = cv.regress(formula, data, unit="unit", time=time, **options)
    return [fit.nobs, *fit.params, *fit.std_errors]


@pytest.mark.parametrize("name", CALENDARS)
def test_lags_and_errors_agree_with_periods_counted_by_hand(name):
    data = panel(CALENDARS[name]).sample(frac=0.9, random_state=0)
    assert_allclose(fitted(data, "date"), fitted(data, "step"))


@given(
    st.sampled_from(["weeks with holidays", "month ends", "quarter ends"]), st.integers(2, T - 3)
)
def test_a_period_that_nobody_has_is_a_gap(name, absent):
    data = panel(CALENDARS[name], units=3).query("step != @absent")
    assert_allclose(fitted(data, "date"), fitted(data, "step"))


@given(st.integers(0, 12 * T - 1), st.integers(1, 20))
def test_one_stray_date_keeps_its_month(row, days_early):
    data = panel(CALENDARS["month ends"])
    data.loc[row, "date"] -= pd.Timedelta(days=days_early)
    assert_allclose(fitted(data, "date"), fitted(data, "step"))


def test_a_lag_needs_periods():
    with pytest.raises(cv.ConicVarError, match="time"):
        cv.regress("y ~ lag(x)", panel(range(T)), unit="unit")
