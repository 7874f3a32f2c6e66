"""The least favourable pair of the level program, on every route."""

import json

import numpy as np
import pytest
import reference as ref
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import conicvar as cv

UNIT, TIME = ref.balanced(3, 4)
W = np.asarray(cv.weights.two_way(UNIT, TIME))
AR, SCALES = 0.3 ** ref.distance(np.arange(12)), np.geomspace(1e-3, 1e3, 12)
ANY, CONSTANT = cv.means.Unrestricted(12), cv.means.Constant(12)
CASES = {
    "ET": (cv.Design(ANY, cv.cones.TwoWay(UNIT, TIME).enlarged(W), W), np.eye(12), np.eye(12)),
    "PSD cone": (cv.Design(ANY, cv.cones.PSD(12), W), AR, np.eye(12)),
    "plug-in": (cv.Design(cv.means.Zero(12), cv.cones.PSD(12), W), AR, np.zeros((12, 12))),
    "reduced SDP": (cv.Design(ANY, cv.cones.TwoWay(UNIT, TIME), W), np.eye(12), np.eye(12)),
    "curve": (cv.Design(CONSTANT, cv.cones.AR1(12, high=0.6), W), AR, np.ones((12, 12))),
    "units": (
        cv.Design(ANY, cv.cones.Band(12, bandwidth=1), W / np.outer(SCALES, SCALES)),
        np.diag(SCALES**2),
        AR * np.outer(SCALES, SCALES),
    ),
}


@pytest.mark.parametrize("case", CASES)
@ref.allows("degenerate")
def test_the_pair_splits_the_second_moment_and_the_optimum_is_unbiased_there(case, tmp_path):
    design, sigma, mean_cov = CASES[case]
    best = cv.solve(design, "level", cv.priors.Gaussian(sigma=sigma, mean_cov=mean_cov))
    assert (best.route == "closed_form") == (case in ("ET", "PSD cone", "plug-in"))
    cv.save_solution(best, tmp_path / "best.npz")
    best = cv.load_solution(tmp_path / "best.npz")
    a, w, hidden, means = map(
        np.asarray, (best.matrix, design.weights, best.dual_sigma, best.dual_mean_cov)
    )
    sizes = np.outer(*[np.sqrt(np.diag(sigma))] * 2)
    assert_allclose((hidden + means) / sizes, (sigma + mean_cov) / sizes, atol=1e-9)
    assert design.cone.contains(hidden)
    assert np.linalg.eigvalsh(means / sizes)[0] >= -1e-9
    assert_allclose(np.asarray(design.means.projector) @ means / sizes, means / sizes, atol=1e-9)
    assert np.vdot(w, hidden) == pytest.approx(best.value, rel=1e-5)
    assert_allclose([np.vdot(a - w, hidden), np.vdot(a, means)], 0, atol=1e-5 * best.value)


def test_the_plot_shows_complementary_slackness():
    design = CASES["ET"][0]
    best = cv.solve(design, "level", ref.UNIT_PRIOR)
    axes = cv.plots.certificate(design, best, axes=Figure().subplots(2, 2))
    shown = [ax.images[0].get_array() for ax in axes]
    assert_allclose(shown[0] + shown[2], 2 * np.eye(12), atol=1e-12)
    assert_allclose(shown[3] - shown[1], W, atol=1e-12)
    assert [ax.get_title()[-3:] for ax in axes[1::2]] == ["= 0", "= 0"]
    with pytest.raises(cv.ConicVarError, match="least favourable"):
        cv.plots.certificate(design, cv.solve(design, "mse", ref.UNIT_PRIOR))


@pytest.mark.parametrize("level", [0, 1.5])
def test_a_saved_interval_with_a_damaged_level_is_refused(level, tmp_path):
    design = cv.Design(cv.means.Constant(6), cv.cones.IID(6), cv.weights.contrast(np.ones(6) / 6))
    best = cv.solve(
        design, "level", cv.priors.Point(sigma=1.0), annihilate=np.ones(6), coverage=0.9
    )
    cv.save_solution(best, path := tmp_path / "best.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    description = json.loads(str(arrays["description"]))
    description["solution"]["coverage"] = level
    np.savez(path, **arrays | {"description": np.array(json.dumps(description))})
    with pytest.raises(cv.ConicVarError, match="damaged"):
        cv.load_solution(path)
