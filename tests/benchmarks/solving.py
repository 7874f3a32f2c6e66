"""The solver on bands and balanced panels, against the program written literally in cvxpy."""

import contextlib
import sys
from functools import partial
from unittest import mock

import cvxpy as cp
import numpy as np
import reference as ref
from measuring import in_own_process, peak_gigabytes, report, timed

import conicvar as cv


def without_sdpa():
    return mock.patch.dict(sys.modules, {"sdpap": None})


def literal_band(n, criterion, solver, width=2, **options):
    """The paper's program as written, with the band's dual cone by its cliques."""
    dense, _, _ = ref.band_problem(n, width)
    _, _, sigma, mean_cov = dense.prior[0]
    a, root = cp.Variable((n, n), PSD=True), ref.root(sigma + mean_cov)
    cliques = [(a - dense.w)[i : i + width + 1, i : i + width + 1] >> 0 for i in range(n - width)]
    objective = cp.sum(cp.multiply(a, sigma + mean_cov))
    if criterion == "mse":
        objective = cp.square(objective - np.sum(dense.w * sigma)) + 2 * cp.sum_squares(
            root @ a @ root
        )
    problem = cp.Problem(cp.Minimize(objective), cliques)
    with contextlib.suppress(cp.SolverError):
        problem.solve(solver, **options)
    return problem


def solved(build, criterion, repeats=1):
    """Declaring the design is part of the time."""

    def work():
        design, prior = build()[-2:]
        return cv.solve(design, criterion, prior)

    solution, seconds = timed(work, repeats)
    return solution, seconds, f"gap {solution.gap:.0e}, {solution.solver or solution.route}"


def large_two_way():
    return ref.two_way_design(2000, 500), ref.UNIT_PRIOR


def with_peak(build, criterion):
    solved(lambda: ref.band_problem(4), "mse")  # Imports are not part of the time.
    solution, seconds, detail = solved(build, criterion)
    return solution.value, solution.certified, seconds, peak_gigabytes(), detail


def solver():
    large = [in_own_process(with_peak, large_two_way, name) for name in ref.CRITERIA]
    solved(lambda: ref.band_problem(30), "level")

    literal, base = timed(lambda: literal_band(60, "mse", "SCS"))
    rival, seconds = timed(lambda: literal_band(60, "mse", "CLARABEL", time_limit=base))
    base = min(base, seconds) if rival.status == "optimal" else base
    ours, seconds, detail = solved(lambda: ref.band_problem(60), "mse", 3)
    assert np.isclose(ours.value, literal.value, rtol=1e-3)  # SCS's default accuracy
    report("band MSE, n = 60", seconds, base, 1 / 100, detail)

    literal, base = timed(lambda: literal_band(36, "mse", "SCS", width=3))
    ours, seconds, detail = solved(lambda: ref.band_problem(36, 3), "mse", 3)
    assert np.isclose(ours.value, literal.value, rtol=1e-3)
    report("band 3 MSE, n = 36", seconds, base, 1 / 20, detail, ours.certified)

    literal, base = timed(lambda: literal_band(80, "level", "CLARABEL"))
    for label, context, limit in (
        ("with", contextlib.nullcontext(), 1 / 30),
        ("without", without_sdpa(), 1 / 2),
    ):
        with context:
            ours, seconds, detail = solved(lambda: ref.band_problem(80), "level", 3)
        assert np.isclose(ours.value, literal.value, rtol=1e-5)
        report(f"band level, n = 80, {label} SDPA", seconds, base, limit, detail)
    for n, criterion, known in ((300, "level", 813.95988), (150, "mse", None)):
        ours, seconds, detail = solved(lambda n=n: ref.band_problem(n), criterion)
        assert known is None or np.isclose(ours.value, known, rtol=1e-5)
        report(f"band {criterion}, n = {n}", seconds, base, 2, detail, ours.certified)
    for criterion, known, (value, certified, seconds, peak, detail) in zip(
        ref.CRITERIA, (1, 2e6, None), large, strict=True
    ):
        assert known is None or np.isclose(value, known, rtol=1e-5)
        report(
            f"two-way 2000 x 500, {criterion}",
            seconds,
            base,
            0.1,
            f"{detail}, {peak:.2f} GB",
            certified and peak < 1,
        )
    _, certified, seconds, peak, detail = in_own_process(
        with_peak, partial(ref.panel_problem, 44, 119, 2), "mse"
    )
    detail = f"{detail}, {peak:.2f} GB"
    report("CHS 44 x 119, MSE", seconds, base, 2, detail, certified and peak < 1)
    with without_sdpa():
        for criterion in ("level", "mse"):
            ours, seconds, detail = solved(lambda: ref.band_problem(300), criterion)
            report(
                f"band {criterion}, n = 300, without SDPA", seconds, base, 1, detail, ours.certified
            )
        for criterion in ("level", "mse"):
            few, reference, _ = solved(lambda: ref.panel_problem(44, 30, 2), criterion, 5)
            many, seconds, detail = solved(lambda: ref.panel_problem(10_000, 30, 2), criterion, 5)
            report(
                f"CHS 10000 x 30, {criterion}, against 44 x 30",
                seconds,
                reference,
                2,
                detail,
                few.certified and many.certified,
            )
    ours, seconds, detail = solved(lambda: ref.panel_problem(44, 119, 2), "level")
    report("CHS 44 x 119, level", seconds, base, 5, detail, ours.gap <= 1e-4)
