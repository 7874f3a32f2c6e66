"""The audit looks for shocks that mix two kinds of link, which no jackknife leaves out."""

from itertools import combinations

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import reference as ref

import conicvar as cv
from conicvar._regression.diagnostics import audit

RNG = np.random.default_rng(0)
UNIT, TIME = np.divmod(np.arange(120), 10)
PAIRS = np.array(list(combinations(range(16), 2)))
PLACES = RNG.uniform(0, 6, (120, 2))
DISTANCES = np.linalg.norm(PLACES[:, None] - PLACES, axis=2)
DATA = pd.DataFrame({"unit": UNIT, "time": TIME, "y": RNG.normal(size=120)})
DATA["x"] = 1.0 * (RNG.integers(2, 12, 12)[UNIT] <= TIME)
CASES = {
    "panel": ({"unit": "unit", "time": "time", "lags": 2}, ref.chs(UNIT, TIME, 2) > 0),
    "dyads": (
        {"dependence": cv.dependence.Dyadic(*PAIRS.T)},
        (PAIRS[:, None, :, None] == PAIRS[None, :, None, :]).any(axis=(2, 3)),
    ),
    "map": (
        {"dependence": cv.dependence.Spatial(*PLACES.T, cutoff=1.0, distance="planar")},
        DISTANCES <= 1,
    ),
}


def least_by_every_clique(fit, linked):
    a = fit._covariance.estimate.form(np.ones(1)).dense(fit._sample.makers)
    c = fit._sample.fit.influence(np.ones((1, 1)))[:, 0]
    cliques = nx.find_cliques(nx.from_numpy_array(np.triu(linked, 1)))
    ridge = 1e-12 * np.abs(a).max() * np.eye(len(a))
    return min(1 / (c[s] @ np.linalg.solve((a + ridge)[np.ix_(s, s)], c[s])) for s in cliques)


@pytest.mark.parametrize("method", ["cr3", "et"])
@pytest.mark.parametrize("case", CASES)
@ref.allows(".")
def test_least_is_the_least_over_all_cliques(case, method):
    options, linked = CASES[case]
    fit = cv.regress(
        "y ~ x | unit" if case == "panel" else "y ~ 0 + x", DATA, method=method, **options
    )
    assert fit.audit()["least"]["x"] == pytest.approx(least_by_every_clique(fit, linked), 1e-3)


@ref.allows(".")
def test_a_large_sample_is_searched_for_mixed_cliques_too(monkeypatch):
    fit = cv.regress("y ~ x | unit + time", DATA, method="cr3", **CASES["panel"][0])
    least = least_by_every_clique(fit, CASES["panel"][1])
    monkeypatch.setattr(audit, "EXACT_ROWS", 0)
    assert least * 0.999 <= fit.audit()["least"]["x"] < 0.9
