"""Ids stay distinct, and periods fall in time order."""

import datetime

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose

import conicvar as cv

w = cv.weights


@pytest.mark.parametrize(
    ("ids", "groups"),
    [
        (["007", "7", "007"], [0, 1, 0]),
        ([1, "1", 1], [0, 1, 0]),
        ([("a-b", "c"), ("a", "b-c"), ("a-b", "c")], [0, 1, 0]),
        (pd.DataFrame({"a": ["a-b", "a", "a-b"], "b": ["c", "b-c", "c"]}), [0, 1, 0]),
        (pd.Categorical(["x", "y", "x"], categories=["z", "y", "x"]), [0, 1, 0]),
        (np.array([[-128], [127], [-128]], dtype=np.int8), [0, 1, 0]),
        (np.array([2**63 + 1, 2**63 + 2, 2**63 + 1], dtype=np.uint64), [0, 1, 0]),
    ],
)
def test_ids_of_any_type_stay_distinct(ids, groups):
    assert_allclose(np.asarray(w.cluster(ids)), ref.same(groups))


@pytest.mark.parametrize(
    "labels",
    [
        ["2000m2", "2000m10", "2001m1"],
        ["Feb 2000", "Apr 2000", "Jan 2001"],
        ["2000Q4", "2001Q1", "2001Q2"],
        ["Q4 2000", "Q1 2001", "Q2 2001"],
        ["2000-9", "2000-10", "2001-1"],
        ["31/01/2000", "01/02/2000", "01/01/2001"],
        ["01/31/2000", "02/01/2000", "01/01/2001"],
        ["01feb2000", "01apr2000", "01jan2001"],
        ["Dec-99", "Jan-00", "Feb-00"],
        ["9", "10", "11"],
        ["wave 9", "wave 10", "wave 11"],
        ["January", "February", "March"],
        [(2000, 9), (2000, 10), (2001, 1)],
        [datetime.date(2000, 2, 1), datetime.date(2000, 10, 1), datetime.date(2001, 1, 1)],
        pd.Categorical(
            ["pre", "during", "after"], categories=["pre", "during", "after"], ordered=True
        ),
        pd.Categorical(["2000m2", "2000m10", "2001m1"]),
        pd.period_range("2000-11", periods=3, freq="M"),
    ],
)
def test_periods_are_ordered_as_time(labels):
    order = [2, 0, 1]
    shuffled = [labels[k] for k in order] if isinstance(labels, list) else labels[order]
    assert_allclose(np.asarray(w.hac(3, lags=1, time=shuffled)), ref.bartlett(order, 1))
