"""Whatever an algorithm hands over, no false answer and no false bound comes of it."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
import reference as ref

import conicvar as cv
from conicvar._programs.algorithms import least_squares, registry
from conicvar._programs.algorithms.verification import Submissions
from conicvar._programs.algorithms.verifier import Verifier
from conicvar._programs.solve import general

N = 6
LAG, ONES = ref.distance(np.arange(N)), np.ones(N)
SIGMA = np.eye(N) + 0.3 * (LAG == 1)
BAND = cv.Design(cv.means.Unrestricted(N), cv.cones.Band(N, bandwidth=1), 1.0 * (LAG <= 1))
KNOWN = cv.Design(cv.means.Zero(N), cv.cones.PSD(N), 0.6**LAG)
COMMON = cv.Design(cv.means.Constant(N), cv.cones.Generated([1.0, SIGMA]), 0.5**LAG)
PRIOR = cv.priors.Gaussian(sigma=SIGMA, mean_cov=0.8**LAG)
SHIFTED = cv.priors.Point(sigma=SIGMA, mean=2.0)
PROBLEMS = [
    (BAND, "level", PRIOR, {}),
    (BAND, "mse", PRIOR, {"annihilate": ONES}),
    (BAND, "mse", PRIOR, {"min_df": 4.0}),
    (BAND, "mse", cv.priors.Gaussian(sigma=SIGMA, mean_cov=1e4 * np.ones((N, N))), {}),
    (COMMON, "minimal_correction", None, {}),
    (COMMON, "mse", SHIFTED, {"unbiased": True}),
    (KNOWN, "level", cv.priors.Point(sigma=SIGMA), {"support": LAG != 2}),
]


def corrupted(iterate, factor, rng):
    def noisy(blocks):
        size = abs(1 - factor) * blocks.norm() / 3
        return blocks.map(lambda x: factor * x + size * rng.standard_normal(x.shape))

    evidence = iterate.evidence
    if evidence is not None:
        point = evidence.point.times(1 / factor)
        moment = evidence.second_moment and noisy(evidence.second_moment)
        point = replace(point, omega=noisy(point.omega), missed=-1.0)
        evidence = replace(evidence, point=point, second_moment=moment, multiplier=point.sigma)
    candidate = replace(iterate.candidate, matrix=noisy(iterate.candidate.matrix))
    multipliers = [noisy(each).times(-5) for each in iterate.multipliers]
    return replace(iterate, candidate=candidate, evidence=evidence, multipliers=multipliers)


@pytest.mark.parametrize("algorithm", registry.ALGORITHMS, ids=lambda each: each.solver)
@ref.allows("gap", "degenerate")
def test_corrupted_points_give_nothing_false(algorithm, monkeypatch):
    if algorithm.solver == "sdpa":
        pytest.importorskip("sdpap")
    rng, submitted = np.random.default_rng(0), []
    for design, criterion, prior, sides in PROBLEMS:
        truth = cv.solve(design, criterion, prior, route="sdp", **sides)
        with monkeypatch.context() as patch, contextlib.suppress(cv.SolverError):

            def alone(criterion, *_):
                applies = algorithm.applies(criterion, is_requested=True)
                return [registry.Plan(algorithm, algorithm.cost(criterion))] * applies

            for name in ("submit", "submit_step"):
                original = getattr(Submissions, name)

                def submit(self, space, iterate, honest=original, **options):
                    submitted.append(factor := rng.choice([0.5, 0.99, 1.01]))
                    honest(self, space, corrupted(iterate, factor, rng), **options)
                    if len(submitted) % 3 == 0:
                        self.finish()
                        raise np.linalg.LinAlgError("enough")

                patch.setattr(Submissions, name, submit)
            patch.setattr(general, "make_plans", alone)
            found = cv.solve(design, criterion, prior, route="sdp", **sides)
            patch.undo()
            slack = 1e-7 * max(abs(truth.value), 1)
            assert found.lower_bound <= truth.value + slack
            assert found.value >= truth.lower_bound - slack
            assert cv.check(design, np.asarray(found.matrix)).conservative
            if "annihilate" in sides:
                assert np.abs(found.matrix @ ONES).max() < 1e-10
    assert submitted


@ref.allows("gap", "degenerate")
def test_a_wrong_objective_in_least_squares_is_not_certified(monkeypatch):
    design = cv.Design(cv.means.Span(np.arange(N)), COMMON.cone, COMMON.weights)
    prior = cv.priors.Point(sigma=SIGMA, mean=np.arange(N))
    truth = cv.solve(design, "mse", prior, unbiased=True, solver="least squares")
    assert (truth.solver, truth.certified) == ("least squares", True)
    monkeypatch.setattr(least_squares, "_variance_form", lambda problem: np.copy)
    monkeypatch.setattr(
        general,
        "make_plans",
        lambda c, *_: registry.make_plans(c, None, 8, [registry.ALGORITHMS[-1]]),
    )
    found = cv.solve(design, "mse", prior, unbiased=True)
    assert found.value > 1.001 * truth.value >= found.lower_bound
    assert not found.certified


def trimmed():
    x, ids = ref.regressors(120, 12)
    data = {"x": x[:, 1], "y": np.cos(np.arange(120)), "g": ids}
    fit = cv.regress("y ~ x", data, unit="g", method="optimal")
    assert fit.audit().least["x"] >= 1 - 1e-9


def clustered():
    x, ids = ref.regressors(70, 14)
    problem = cv.regression_design(x, coefficient=1, clusters=ids)
    best = problem.solve(solver="splitting", time_limit=0.5)
    assert cv.check(problem.design, np.asarray(best.matrix)).conservative


def exposures():
    treated = np.random.default_rng(0).random((4000, 8)) < 0.4
    design = cv.exposure_design(treated, ~(treated | np.roll(treated, 1, axis=1)), time_limit=0.5)
    bound, weights = np.asarray(design.bound("optimal")), np.asarray(design.design.weights)
    assert np.linalg.eigvalsh(bound - weights)[0] >= -1e-12


@pytest.mark.parametrize("route", [trimmed, clustered, exposures])
@ref.allows("gap", "degenerate")
def test_the_other_routes_verify_what_their_searches_hand_over(route, monkeypatch):
    searches, rng = [], np.random.default_rng(0)
    submit, submit_dual = Verifier.submit, Verifier.submit_dual

    def noisy(raw, factor):
        if not isinstance(raw, np.ndarray):
            return replace(raw, **{name: noisy(part, factor) for name, part in vars(raw).items()})
        return factor * raw - rng.random() * 1e-3 * np.abs(raw)

    def corrupting(honest, factor):
        def hand_over(verifier, search, raw, *solver):
            searches.append(search)
            honest(verifier, search, noisy(raw, factor) if is_corrupt else raw, *solver)

        return hand_over

    monkeypatch.setattr(Verifier, "submit", corrupting(submit, 0.9))
    monkeypatch.setattr(Verifier, "submit_dual", corrupting(submit_dual, 1.1))
    brackets = []
    for is_corrupt in (False, True):  # noqa: B007
        route()
        brackets.append((searches[-1].best.bound.value, searches[-1].answer.value))
    (lower, upper), (corrupt_lower, corrupt_upper) = brackets
    assert corrupt_lower <= upper * (1 + 1e-9)
    assert corrupt_upper >= lower * (1 - 1e-9)
    assert corrupt_lower < lower  # The corruption did reach the verifier.
