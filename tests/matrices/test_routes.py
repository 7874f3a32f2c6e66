"""Every route to W⁺, through the public call and against `eigh`.

A route that is meant for large samples is reached by lowering its threshold, so that the dense
answer stays quick.
"""

import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import sparse

import conicvar as cv
from conicvar._matrices.truncation import (
    balanced,
    cells,
    lanczos,
    panels,
    pooling,
    truncation,
    unbalanced,
)

#: What each route calls, and no other.
MARKS = {
    "closed form": (balanced.BalancedTruncation, "_split"),
    "pooled by count": (pooling, "by_count"),
    "pooled by eigenvalue": (pooling, "by_eigenvalue"),
    "resolvents": (unbalanced.UnbalancedPanel, "form"),
    "banded": (cells, "banded_positive_part"),
    "lanczos": (lanczos.Lanczos, "form"),
    "eigh on the cells": (cells, "positive_part"),
}
NO_EIGH = [(cells.IterativeTruncation, "_prefers_eigh", lambda *_: False)]
POOLING_PAYS = [(panels.PanelTruncation, "_dense_cells", 0), (pooling, "flops", lambda _: 0)]


@pytest.fixture
def routes(monkeypatch):
    """The names of the routes that have been taken."""
    taken = set()

    def spy(name, function):
        return lambda *args, **options: taken.add(name) or function(*args, **options)

    for name, (owner, attribute) in MARKS.items():
        monkeypatch.setattr(owner, attribute, spy(name, getattr(owner, attribute)))
    return taken


def repeated(ids):
    rows = np.random.default_rng(0).integers(len(ids[0]), size=len(ids[0]))
    return [column[rows] for column in ids]


@pytest.mark.parametrize(
    ("route", "ids", "lags", "patches"),
    [
        ("closed form", ref.balanced(30, 12, seed=0), 2, []),
        ("eigh on the cells", ref.holes(20, 12), 2, []),
        ("pooled by count", ref.holes(50, 12), 0, []),
        ("pooled by count", ref.holes(12, 50), 0, []),
        ("resolvents", ref.holes(50, 12), 2, []),
        ("resolvents", repeated(ref.holes(70, 12)), 0, []),
        ("pooled by eigenvalue", ref.holes(50, 12), 3, POOLING_PAYS),
        ("pooled by eigenvalue", repeated(ref.holes(70, 12)), 1, POOLING_PAYS),
        ("lanczos", ref.holes(30, 20), 0, [*NO_EIGH, (panels, "FEW_PERIODS", 5)]),
        ("lanczos", repeated(ref.holes(30, 20)), 1, [*NO_EIGH, (panels, "FEW_PERIODS", 5)]),
    ],
)
def test_panels(routes, monkeypatch, route, ids, lags, patches):
    for patch in patches:
        monkeypatch.setattr(*patch)
    scores = np.random.default_rng(1).normal(size=(len(ids[0]), 2))
    found = cv.meat(scores, unit=ids[0], time=ids[1], lags=lags, accuracy=1e-5)
    expected = scores.T @ ref.positive_part(ref.chs(*ids, lags)) @ scores
    assert routes == {route}
    assert_allclose(found, expected, atol=(2e-5 if route == "lanczos" else 1e-6) * expected.max())


def test_one_long_series(routes, monkeypatch):
    monkeypatch.setattr(truncation, "DENSE_CELLS", 0)
    time = np.random.default_rng(0).permutation(400) // 2
    scores = np.random.default_rng(1).normal(size=(400, 2))
    found = cv.meat(scores, time=time, lags=3, kernel="uniform")
    assert routes == {"banded"}
    weights = ref.positive_part(1.0 * (ref.distance(time) <= 3))
    assert_allclose(found, scores.T @ weights @ scores, rtol=1e-6)


@pytest.mark.parametrize(("route", "patches"), [("eigh on the cells", []), ("lanczos", NO_EIGH)])
def test_other_links(routes, monkeypatch, route, patches):
    for patch in patches:
        monkeypatch.setattr(*patch)
    rng = np.random.default_rng(0)
    ids, scores = rng.integers(12, size=(3, 500)), rng.normal(size=(500, 2))
    found = cv.meat(scores, dependence=cv.dependence.Multiway(*ids), accuracy=1e-3)
    weights = ref.positive_part(np.max([ref.same(column) for column in ids], axis=0))
    excess = found - scores.T @ weights @ scores
    assert routes == {route}
    assert (
        np.linalg.eigvalsh(excess)[0] >= -1e-9 * found.max()
    )  # It errs upward in every direction.
    assert np.all(np.diag(excess) <= 1e-3 * np.diag(found))


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_the_error_of_a_rule_bounds_its_effect_on_the_form(scale):
    """A rule that is off by e(1 + |λ|) at each eigenvalue λ moves y'W⁺y by that, for λ > 0."""
    y, error = np.array([[3.0], [4.0]]), 1e-8
    form = scale * y.T @ y
    assert cells.by_rule(form, y, error)[1] >= error * (1 + scale) * 25 / form.item()


@pytest.mark.parametrize("scale", [1, 3])
def test_a_product_by_lanczos(monkeypatch, scale):
    monkeypatch.setattr(*NO_EIGH[0])
    rng = np.random.default_rng(0)
    w, y = (
        cv.weights.spatial(*rng.random((2, 400)), cutoff=0.1, distance="planar"),
        rng.normal(size=(400, 2)),
    )
    expected = scale * ref.positive_part(np.asarray(w)) @ y
    assert np.linalg.norm(cv.truncate(scale * w) @ y - expected) < 1e-4 * np.linalg.norm(expected)


def test_lanczos_encloses_the_form_when_its_first_steps_differ_in_scale(monkeypatch):
    """The start is orthogonal to its own image, so the first diagonal block is zero."""
    monkeypatch.setattr(*NO_EIGH[0])
    w, y = 1.0 * (ref.distance(np.arange(300)) == 1), 1.0 * (np.arange(300) % 4 == 0)
    expected = y @ ref.positive_part(w) @ y
    assert 1 - 1e-9 < cv.truncate(sparse.csr_array(w)).estimate(y) / expected < 1 + 1e-4


@pytest.mark.parametrize("accuracy", [0, 2, "fine"])
def test_an_accuracy_is_a_small_positive_number(accuracy):
    with pytest.raises(cv.ConicVarError, match="accuracy"):
        cv.truncate(np.diag([1.0, -1.0]), accuracy=accuracy)
