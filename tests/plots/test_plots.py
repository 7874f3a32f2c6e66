"""The figures show the objects that they were given, on the axes that they were given."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref
from numpy.testing import assert_allclose

import conicvar as cv
from conicvar.plots._plane import FeasibleSet

DESIGN = ref.two_way_design(3, 4, seed=0)
TINY = cv.Design(cv.means.Unrestricted(2), cv.cones.PSD(2), np.diag([1.0, -1]))


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close("all")


def lines(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def test_a_slice_shows_the_cone_and_its_dual(ax):
    cone = cv.cones.Generated([[[1, 0.5], [0.5, 1]], [[1, -0.5], [-0.5, 1]]])
    assert cv.plots.cone_slice(cone, ax=ax) is ax
    assert_allclose(np.unique(ax.lines[-1].get_ydata().round(9)), [-0.5, 0.5])
    dual = ax.collections[0].get_paths()[0]
    assert list(dual.contains_points([(0, 1.9), (0, 2.1), (2.5, -1.9)])) == [True, False, True]


def test_three_dimensions_need_the_right_cone_and_axes(ax):
    solid = cv.plots.cone(cv.cones.Diagonal(2))
    assert cv.plots.feasible_set(TINY, ax=solid) is solid
    with pytest.raises(cv.ConicVarError, match="3d"):
        cv.plots.cone(TINY.cone, ax=ax)
    with pytest.raises(cv.ConicVarError, match="2 x 2"):
        cv.plots.cone_slice(DESIGN.cone, ax=ax)


def test_the_feasible_set_shows_entries_and_the_optimum_on_the_lowest_contour(ax):
    prior = cv.priors.Point(sigma=[[1, 0.8], [0.8, 1]])
    marks = lines(cv.plots.feasible_set(TINY, criterion="level", prior=prior, ax=ax))
    best = np.asarray(cv.solve(TINY, "level", prior).matrix)
    places = [marks[name][0] for name in ("W", "ET", "optimum (level)")]
    assert_allclose(places, [[0, -1], [0, 0], best[1]], atol=1e-12)
    plane = FeasibleSet(TINY, "level", prior).section()
    assert 0.6 - 1e-3 <= plane.values[np.minimum(plane.c1, plane.c2) >= 0].min() < 0.65


def test_heat_maps_are_sorted_and_labelled_by_their_ids():
    unit, time = ref.balanced(3, 4, seed=0)
    w = DESIGN.weights
    ax = cv.plots.correction(w, w, unit=np.array(list("abc"))[unit], time=time + 2000)[0]
    assert_allclose(ax.images[0].get_array(), ref.chs(*ref.balanced(3, 4), 0))
    assert ax.get_yticklabels()[5].get_text() == "b, 2001"


def test_the_spectrum_counts_multiplicities(ax):
    values, edges, _ = cv.plots.spectrum(DESIGN.weights, ax=ax).patches[0].get_data()
    assert_allclose(
        np.repeat(values, np.diff(edges).astype(int))[::-1], np.linalg.eigvalsh(DESIGN.weights)
    )


def test_the_uniform_window_is_dirichlets_kernel(ax):
    x, y = lines(cv.plots.spectral_windows(lags=2, ax=ax))["uniform"][1:].T
    assert_allclose(y, np.sin(2.5 * x) / np.sin(x / 2), atol=1e-12)


def test_heat_maps_and_the_witness_grid(ax):
    w = np.asarray(DESIGN.weights)
    images = [a.images[0].get_array() for a in cv.plots.correction(w, cv.truncate(w))]
    assert_allclose(images, [w, ref.positive_part(w), ref.positive_part(-w)], atol=1e-12)
    unit, time = ref.balanced(3, 4, seed=0)
    grid = cv.plots.witness(4.0 * unit + time, unit=unit, time=time, ax=ax).images[0].get_array()
    assert_allclose(grid, np.arange(12).reshape(3, 4))


def test_intervals_match_the_fit_and_take_any_name(ax):
    data = cv.PanelScenario(units=12, periods=12).panel().rename(columns={"x": r"$\x$"})
    fit = cv.regress(r"y ~ `$\x$`", data, unit="firm", time="year")
    segment = cv.plots.intervals(fit, ax=ax).collections[-1].get_segments()[0]
    assert_allclose(segment[:, 0], fit.conf_int().iloc[-1])


def test_invalid_estimators_are_marked_among_the_risks(ax):
    named = {"CGM": DESIGN.weights, "ET": cv.truncate(DESIGN.weights)}
    marks = lines(cv.plots.bias_against_deviation(DESIGN, named, ref.UNIT_PRIOR, ax=ax))
    assert_allclose(marks["ET (MSE 1104)"], [[24, (1104 - 24**2) ** 0.5]])
    assert any("CGM" in label and "not conservative" in label for label in marks)


def test_the_guaranteed_gain_is_that_of_each_minimax_solve():
    design, parts = ref.panel_problem(4, 5, 1)[0], {"sigma": [1.0], "mean_cov": [1.0]}
    ax = cv.plots.guaranteed_gain(design, {"$noise": cv.priors.Family(**parts)}, factors=[1, None])
    known, unknown = ax.lines[0].get_ydata()
    assert known == pytest.approx(100 * cv.solve(design, "mse", ref.UNIT_PRIOR).gain, abs=0.1)
    assert 0 <= unknown < known
