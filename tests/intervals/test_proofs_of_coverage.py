"""The bound over a family, the boost and Cauchy's floor, against exact sizes on fine grids."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import conicvar as cv
from conicvar._intervals.size.best_boost import Spectra
from conicvar._intervals.size.boost import Recentred, boosting
from conicvar._intervals.size.worst_case import bounds_at

IID = cv.priors.Point(sigma=1.0)


def slope(x, lags=0, power=0):
    """The regressors, the slope's c, and Newey and West's A with HC's `power` of the leverage."""
    x = np.column_stack([x, np.ones(len(x))])
    c, m = np.linalg.pinv(x)[0], np.eye(len(x)) - x @ np.linalg.pinv(x)
    d = c * m.diagonal() ** power
    return x, c, m @ (np.outer(d, d) * ref.bartlett(np.arange(len(x)), lags)) @ m


def design_of(x, c, cone, *, boost=True):
    means = cv.means.Span(x) if boost else cv.means.Unrestricted(len(c))
    return cv.Design(means, cone, cv.weights.contrast(c))


def assert_encloses(found, c, a, members, slack):
    least = 1 - max(ref.exact_size(c, a, sigma) for sigma in members)
    assert least - slack <= found.lower <= least + 1e-9
    assert found.upper <= least + 1e-3
    worst = max(ref.exact_size(c, a, sigma, found.critical_value) for sigma in members)
    assert worst <= 0.05 + 1e-9


def four_generators():
    x, c, hc3 = slope(np.exp(np.arange(20) / 4), power=-1)
    shapes = [np.eye(20), 0.5 ** ref.distance(np.arange(20))]
    members = [s * np.outer(v, v) for v in (x[:, 1], x[:, 0]) for s in shapes]
    return x, c, hc3, [member / (c @ member @ c) for member in members]


@pytest.mark.parametrize(
    ("boost", "lower", "value"), [(False, 0.66620, 5.1196), (True, 0.68433, 3.8755)]
)
def test_reference_values_with_and_without_a_boost(boost, lower, value):
    x, c, hc3, members = four_generators()
    design = design_of(x, c, cv.cones.Generated(members), boost=boost)
    found = cv.coverage(design, hc3)
    assert (found.lower, found.upper) == pytest.approx((lower, 0.68433), abs=1e-5)
    prior = cv.priors.Point(sigma=np.mean(members, axis=0))
    best = cv.solve(design, "level", prior, annihilate=x, coverage=0.95)
    assert best.certified
    assert best.lower_bound <= best.value == pytest.approx(value, rel=1e-3)
    assert ("not convex" in " ".join(best.notes)) == boost
    assert cv.coverage(design, np.asarray(best.matrix)).holds
    assert 1 - best.worst_coverage == pytest.approx(
        max(ref.exact_size(c, best.matrix, s) for s in members)
    )


def test_the_worst_rho_can_be_inside():
    x, c, a = slope(np.cos(np.arange(48) / 3), lags=4)
    found = cv.coverage(design_of(x, c, cv.cones.AR1(48, high=0.99), boost=False), a)
    assert 1 - found.lower == pytest.approx(0.16833, abs=1e-5)


@given(st.integers(0, 999))
@settings(max_examples=8)
def test_on_a_generated_cone_the_bounds_nearly_meet_and_hold_for_sums(seed):
    rng = np.random.default_rng(seed)
    x, c, a = slope(rng.lognormal(size=14), power=-1)
    shapes = [np.eye(14), 1.0 * ref.same(np.arange(14) // 2), 0.6 ** ref.distance(np.arange(14))]
    members = [s * np.outer(v, v) for v in (x[:, 1], x[:, 0]) for s in shapes]
    members = [member / (c @ member @ c) for member in members]
    found = cv.coverage(design_of(x, c, cv.cones.Generated(members)), a)
    sums = np.tensordot(rng.dirichlet([0.3] * 6, 10), members, 1)
    assert_encloses(found, c, a, [*members, *sums, found.witness.sigma], slack=0.01)


@given(st.integers(0, 999), st.booleans())
@settings(max_examples=6)
def test_a_narrow_peak_is_not_missed(seed, boost):
    rng = np.random.default_rng(seed)
    (x, c, a), top, lag = (
        slope(np.arange(10.0), lags=1),
        rng.uniform(0, 1),
        ref.distance(np.arange(10)),
    )

    def family(theta):
        return np.eye(10) + 4 * np.exp(-(((theta - top) / 0.04) ** 2)) * 0.8**lag

    found = cv.coverage(design_of(x, c, cv.cones.Parametric(family, low=0, high=1), boost=boost), a)
    assert_encloses(
        found, c, a, [family(theta) for theta in (top, 0, 1)], slack=0.01 if boost else 0.05
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_worst_member_in_the_middle_of_a_box(dimension):
    (x, c, a), lag = slope(np.arange(7.0), lags=1), ref.distance(np.arange(7))
    top = np.array([0.3, 0.6, 0.45])[:dimension]

    def family(theta):
        return np.eye(7) + np.prod(1 - (theta - top) ** 2) * 0.7**lag

    cone = cv.cones.Parametric(family, low=[0] * dimension, high=[1] * dimension)
    found = cv.coverage(design_of(x, c, cone), a)
    assert_encloses(found, c, a, [family(top), family(0 * top)], slack=2e-3)
    assert "only estimated" in " ".join(found.notes)


@pytest.mark.parametrize("gap", [1, 7, 2000])
def test_up_to_a_unit_root_with_gaps(gap):
    time = gap * np.arange(9) + (np.arange(9) == 8)
    x, c, a = slope(np.arange(9.0), lags=2)
    found = cv.coverage(design_of(x, c, cv.cones.AR1(9, high=1, time=time)), a)
    walk = 1.0 * np.minimum.outer(time, time)  # The limit, up to a constant that X fits.
    members = [walk, *((1 - u) ** ref.distance(time) for u in np.geomspace(1e-6, 1, 12))]
    assert_encloses(found, c, a, members, slack=5e-3)


def test_a_larger_cone_never_has_a_better_worst_case():
    x, c, a = slope(np.arange(16.0), lags=3)
    cones = [cv.cones.AR1(16, low=low, high=0.99) for low in (0, -0.99, -1)]
    found = [cv.coverage(design_of(x, c, cone), a, critical_value=3.5) for cone in cones]
    assert np.all(np.diff([[each.lower, each.upper] for each in found], axis=0) <= 1e-5)


@pytest.mark.parametrize("model", ["exponential", "gaussian", "matern", "spherical"])
def test_on_a_map(model):
    points = np.random.default_rng(0).uniform(0, 4, (12, 2))
    points[1] = points[0]
    x, c, a = slope(np.sin(3 * points[:, 0]), power=-1)
    cone = cv.cones.Spatial(*points.T, max_range=2, distance="planar", model=model)
    correlation = {
        "exponential": lambda u: np.exp(-u),
        "gaussian": lambda u: np.exp(-(u**2)),
        "matern": lambda u: (1 + u) * np.exp(-u),
        "spherical": lambda u: np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0),
    }[model]
    members = [correlation(cdist(points, points) / r) for r in np.geomspace(0.01, 2, 25)]
    assert_encloses(cv.coverage(design_of(x, c, cone), a), c, a, members, slack=0.02)


@pytest.mark.parametrize(
    "cone",
    [
        cv.cones.AR1(6, low=-0.9, high=1, time=[0, 3, 4, 20, 21, 40]),
        *(
            cv.cones.Spatial(
                [0, 1, 1.1, 3, 5, 5], [0] * 6, max_range=4, distance="planar", model=model
            )
            for model in ("gaussian", "spherical")
        ),
        cv.cones.Parametric(
            lambda t: np.eye(6) + np.exp(np.sin(9 * t)) * np.ones(6), low=0, high=1
        ),
    ],
    ids=repr,
)
def test_a_patch_encloses_its_members(cone):
    from scipy.stats import binom

    (family,) = cone._extreme_rays()
    patches = [family.enclosing(np.eye(6))]
    for _ in range(4):
        patches += [half for patch in patches[len(patches) // 2 :] for half in patch.halved()]
    for patch in patches:
        coefficients, errors = patch.enclosure
        for s in (0.03, 0.3, 0.55, 0.9):
            shares = binom.pmf(range(len(errors)), len(errors) - 1, s)
            member = np.asarray(family.at(patch.low * (1 - s) + patch.high * s).sigma)
            missed = np.linalg.norm(member - np.tensordot(shares, coefficients, 1), 2)
            assert missed <= shares @ errors * patch.yardstick[0, 0] + 1e-12


def test_a_family_under_most_of_which_the_estimate_is_constant():
    rows = np.arange(20)
    c, a = (rows < 4) / 4, (np.eye(20) - 1 / 20) / (4 * 19)

    def burst(date):
        return np.diag(np.exp(-(((rows - date) / 2) ** 2)))

    cone = cv.cones.IID(20) + cv.cones.Parametric(burst, low=0, high=19)
    found = cv.coverage(design_of(np.ones(20), c, cone), a)
    least = 1 - max(ref.exact_size(c, a, burst(date)) for date in np.linspace(0, 4, 17))
    assert found.lower <= found.upper <= least + 1e-3


def test_at_a_kink_the_bound_allows_for_the_polynomials_error():
    (x, c, a), lag = slope(np.arange(8.0)), ref.distance(np.arange(8))
    cone = cv.cones.Parametric(lambda t: (0.6 - 0.6 * abs(t - 0.4)) ** lag, low=0, high=1)
    assert 0 < cv.coverage(design_of(x, c, cone), a).lower <= 1 - ref.exact_size(c, a, 0.6**lag)


def test_a_family_that_is_constant_on_its_edges_is_accepted():
    def family(theta):
        return np.eye(4) + np.prod(np.sin(theta)) * 0.5 ** ref.distance(np.arange(4))

    assert cv.cones.Parametric(family, low=[0, 0], high=[np.pi] * 2).contains(family([1.0, 2.0]))


@given(st.integers(0, 999))
def test_a_boost_keeps_the_form_and_the_search_has_its_bound_and_gradient(seed):
    rng = np.random.default_rng(seed)
    boost, factors = rng.normal(size=4) / 2, rng.normal(size=(3, 5, 7))
    joints, signs = factors @ factors.swapaxes(1, 2), np.diag([1.0, -1, -1, -1, -1])
    assert_allclose(boosting(boost) @ signs @ boosting(boost).T, signs, atol=1e-12)
    spectra = Spectra.of(joints)
    logs, gradients = spectra.log_sizes(boost)
    assert_allclose(np.exp(logs), bounds_at(joints, boosting(boost)), rtol=1e-5)
    step = 1e-6 * rng.normal(size=4)
    change = (spectra.log_sizes(boost + step)[0] - spectra.log_sizes(boost - step)[0]) / 2
    assert_allclose(gradients @ step, change, rtol=1e-4, atol=1e-11)
    exact = ref.exact_size(np.eye(5)[0], np.diag([0.0, 1, 1, 1, 1]), joints[0], 1.0)
    assert bounds_at(joints[:1], boosting(spectra.own_boosts()[0]))[0] == pytest.approx(exact)
    loadings, again = Recentred.of(np.eye(4), boost).interval()
    assert_allclose(np.vstack([loadings, again]), np.vstack([np.eye(4), boost]), atol=1e-12)


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("power", [-1, -0.5])
def test_a_conservative_estimator_covers_as_cauchys_law_says(size, power):
    x, c, _ = slope(np.random.default_rng(1).lognormal(size=18))
    problem = cv.regression_design(x, coefficient=0, clusters=np.arange(18) // size)
    a = np.asarray(
        problem.estimators[("hc" if size == 1 else "cr") + ("3" if power == -1 else "2")]
    )
    blocks = np.arange(18).reshape(-1, size)
    ratio = min(1 / (c[g] @ np.linalg.pinv(a[np.ix_(g, g)], 1e-12) @ c[g]) for g in blocks)
    found = cv.coverage(problem.design, a, critical_value=4)
    assert found.lower == pytest.approx(2 / np.pi * np.arctan(4 * ratio**0.5), rel=1e-6)
    assert found.critical_value == pytest.approx(12.7062 / ratio**0.5, rel=1e-5)
    assert found.searched_critical_value <= found.critical_value
    assert (
        cv.coverage(problem.design, a, critical_value=0.95 * found.searched_critical_value).holds
        is False
    )
    assert cv.coverage(problem.design, a, critical_value=0.5).lower == 0


def test_the_optimum_is_never_longer_than_a_rival_in_its_table():
    sigma, student = np.diag([1.0, 1, 1, 1, 1, 9]), np.eye(6) - 1 / 6
    design = design_of(np.ones(6), np.ones(6) / 6, cv.cones.Generated([sigma]))
    options = {"annihilate": np.ones(6), "coverage": 0.95}
    finer = cv.solve(design, "level", cv.priors.Point(sigma=sigma), **options)
    rivals = {"t": student, "finer": finer}
    table = cv.compare(design, rivals, cv.priors.Point(sigma=sigma), tolerance=0.3, **options)
    best = table.optima["level"]
    assert best.value <= table.to_frame()["level"].min() * (1 + 1e-12)
    assert ref.exact_size(np.ones(6) / 6, best.matrix, sigma) <= 0.05 + 1e-9
