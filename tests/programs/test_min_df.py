"""The floor on the degrees of freedom."""

import cvxpy as cp
import numpy as np
import pytest
import reference as ref
from hypothesis import given, strategies as st

import conicvar as cv


@pytest.mark.parametrize("options", [{}, {"route": "sdp"}, {"solver": "splitting"}])
@pytest.mark.parametrize(("floor", "value"), [(2, 28.350497), (4, 33.665091)])
def test_reference_values(floor, value, options):
    solution = cv.solve(ref.two_way_design(3, 4), "level", ref.UNIT_PRIOR, min_df=floor, **options)
    assert (solution.value, solution.lower_bound) == pytest.approx((value, value), rel=1e-5)
    assert solution.degrees_of_freedom >= floor * (1 - 1e-11)
    assert solution.solver == options.get("solver", "clarabel")


@given(st.integers(0, 10**6), st.sampled_from(ref.CRITERIA), st.floats(0.3, 0.9), st.booleans())
def test_agrees_with_the_literal_program(seed, criterion, share, masked):
    dense = ref.random_problem(seed)
    (design, prior), n = dense.declare(), len(dense.w)
    psi = sum(p * (s + o + np.outer(m, m)) for p, m, s, o in dense.prior)
    support = 1.0 * (ref.distance(np.arange(n)) != n - 1) if masked and n > 2 else None
    floor = share * (n if support is None else np.trace(psi) ** 2 / np.sum(psi**2))
    literal = dense.program(criterion, support=support)
    a = next(v for v in literal.variables() if v.attributes["symmetric"])
    cone = cp.trace(psi @ a) >= floor**0.5 * cp.norm(ref.root(psi) @ a @ ref.root(psi), "fro")
    expected = ref.optimum(cp.Problem(literal.objective, [*literal.constraints, cone]))
    with ref.tolerating("degenerate", "gap to its lower bound"):
        solution = cv.solve(design, criterion, prior, min_df=floor, support=support)
    slack = 2e-5 * max(1, abs(expected))
    assert solution.value == pytest.approx(expected, abs=slack)
    assert solution.lower_bound <= expected + slack
    # With restricted means or entries, a linear criterion's dual may have no interior.
    assert solution.certified or (criterion != "mse" and (dense.v.shape[1] < n or masked))
    product = np.asarray(solution.matrix) @ psi
    assert np.trace(product) ** 2 >= floor * np.trace(product @ product) * (1 - 1e-9) - 1e-12


def test_a_floor_beyond_the_residuals_is_infeasible():
    with pytest.raises(cv.ConicVarError, match="no estimator has more than 11"):
        cv.solve(ref.two_way_design(3, 4), "mse", ref.UNIT_PRIOR, min_df=12, annihilate=np.ones(12))


@pytest.mark.parametrize("floor", [0, -1, np.nan, "5", True])
def test_a_bad_floor_is_refused(floor):
    with pytest.raises(cv.ConicVarError, match="min_df must be a positive number"):
        cv.solve(ref.two_way_design(3, 4), "level", ref.UNIT_PRIOR, min_df=floor)


def test_in_a_problem_file(cli, tmp_path):
    (path := tmp_path / "p.toml").write_text(
        'format = 1\ncriterion = "level"\nrows = { units = 3, periods = 4 }\ncone = "two_way"\n'
        'means = "unrestricted"\nweights = "two_way"\nconstraints = { min_df = 4 }\n'
        'prior = { kind = "gaussian", sigma = 1.0, mean_cov = 1.0 }'
    )
    assert cv.load_problem(path).solve().value == pytest.approx(33.665091)
    assert "33.665" in cli("check", path)[1]
    assert "do not cover" in cli("solve", path, "--proof", tmp_path / "p.json")[2]


@pytest.mark.parametrize("solver", ["clarabel", "splitting"])
def test_an_optimum_at_the_apex_is_certified(solver):
    w = np.random.default_rng(0).normal(size=(6, 6))
    w = w + w.T - (2 * np.trace(w) + 0.5) / 6 * np.eye(6)  # The target is -0.5, so A = 0 is best.
    design = cv.Design(cv.means.Unrestricted(6), cv.cones.IID(6), w)
    best = cv.solve(design, "mse", cv.priors.Point(sigma=1.0), min_df=1.2, solver=solver)
    assert best.certified
    assert best.value == pytest.approx(0.25)
    assert not best.notes
