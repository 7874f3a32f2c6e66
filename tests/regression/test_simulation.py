"""The Monte Carlo experiments."""

import joblib
import numpy as np
import pytest
import reference as ref
from distributed import Client
from pandas.testing import assert_frame_equal

import conicvar as cv

SMALL = cv.PanelScenario(units=10, periods=12, delta=0.8)


def test_a_seed_gives_one_result_at_any_number_of_workers():
    done = []
    alone = cv.simulate(SMALL, replications=60, seed=3, progress=done.append)
    assert sum(done) == 60
    assert_frame_equal(
        cv.simulate(SMALL, replications=60, seed=3, workers=2).rejection_rates,
        alone.rejection_rates,
    )
    assert not cv.simulate(SMALL, replications=60, seed=4).rejection_rates.equals(
        alone.rejection_rates
    )


def test_a_dask_cluster_can_take_over():
    local = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with Client(**local) as client, joblib.parallel_config("dask"):
        shared = cv.simulate(SMALL, replications=60, workers=2)
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] > 0
    assert_frame_equal(shared.rejection_rates, cv.simulate(SMALL, replications=60).rejection_rates)


def test_the_first_row_of_table_1_is_near_the_printed_one():
    result = cv.simulate(cv.PanelScenario(rho=0.25), replications=400, methods=["ehw", "cgm", "et"])
    printed = np.array([0.477, 0.075, 0.055])
    noise = np.sqrt(printed * (1 - printed) * (1 / 400 + 1 / 1000))
    assert np.all(np.abs(result.rejection_rates.iloc[0] - printed) < 3 * noise)


def test_with_fixed_means_chs_falls_short_and_et_does_not():
    scenario = cv.FixedMeansScenario(units=6, periods=16, amplitude=0.3)
    ratios = cv.simulate(
        scenario, replications=600, methods=["chs", "et"]
    ).variance_ratios.droplevel(0)
    unit, time = ref.balanced(6, 16)
    sigma = 0.15**2 * (ref.same(unit) + np.eye(96)) + 0.2**2 * ref.same(time)
    mean, w = 0.3 * (-1.0) ** (unit + time // 4), ref.chs(unit, time, 2)
    exact = [
        (np.trace(a @ sigma) + mean @ a @ mean) / sigma.sum() for a in (w, ref.positive_part(w))
    ]
    assert list(ratios.estimand) == pytest.approx(exact)
    assert exact[0] < 1 < exact[1]
    assert np.all(np.abs(ratios["mean"] - exact) < 4 * ratios.standard_error)
