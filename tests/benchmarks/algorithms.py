"""Leaves each algorithm out in turn, and reports what is lost without it.

    python tests/benchmarks/algorithms.py [RANDOM_DESIGNS]

A problem *needs* an algorithm if it is certified with it and not without it, or if its gap is then
ten times wider. It is *slower* if it takes twice as long, and a second more. Only the algorithms
that a solve ran are left out of it, since the others cannot change it.
"""

import contextlib
import sys
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parent.parent))

import numpy as np
import reference as ref
from awkward import awkward_problem
from measuring import timed
from solving import without_sdpa

import conicvar as cv
from conicvar._programs.algorithms import registry
from conicvar._programs.solve.general import GeneralRoute

TIME_LIMIT = 30
EVERY_ALGORITHM = list(registry.ALGORITHMS)


def problems(count):
    for path in sorted((Path(__file__).parents[2] / "problems").glob("*.toml")):
        yield path.stem, cv.load_problem(path).solve
    large = {
        "band of 80": ref.band_problem(80)[1:],
        "band of 150": ref.band_problem(150)[1:],
        "panel of 44 x 30": ref.panel_problem(44, 30, 2),
        "15 x 12 with holes": ref.panel_problem_on(*ref.holes(15, 12), 2),
    }
    for name, (design, prior) in large.items():
        for criterion in ("level", "mse"):
            yield (
                f"{name}, {criterion}",
                partial(cv.solve, design, criterion, prior, tolerance=1e-4),
            )
    yield "a bound under a support", with_support()
    yield from with_side_constraints()
    yield from with_large_means()
    for seed in range(count):
        criterion = ref.CRITERIA[seed % 3]
        _, design, prior, sides, description = awkward_problem(seed)
        if seed % 7 == 0:
            sides["unbiased"] = True
        yield f"{seed}: {description}", partial(cv.solve, design, criterion, prior, **sides)


def with_support(n=200):
    rng = np.random.default_rng(0)
    unseen, factor = np.triu(rng.random((n, n)) < 0.02, 1), rng.standard_normal((n, n))
    design = cv.Design(cv.means.Zero(n), cv.cones.PSD(n), factor @ factor.T / n)
    options = {"support": ~(unseen | unseen.T), "tolerance": 1e-3}
    return partial(cv.solve, design, "level", cv.priors.Point(sigma=1.0), **options)


def with_side_constraints(n=60):
    """Programs that splitting does not take."""
    design, prior = ref.band_problem(n)[1:]
    near = ref.distance(np.arange(n)) <= 6
    for name, options in {"support": {"support": near}, "min_df": {"min_df": 12}}.items():
        for criterion in ("level", "mse"):
            yield f"{name}, {criterion}", partial(cv.solve, design, criterion, prior, **options)
    for criterion in ("level", "mse"):
        yield f"by SCS, {criterion}", partial(cv.solve, design, criterion, prior, solver="scs")


def with_large_means():
    for seed in range(30):
        _, design, prior, sides, description = awkward_problem(seed, ["large mean", "diffuse"])
        yield f"large mean {seed}: {description}", partial(cv.solve, design, "mse", prior, **sides)


def outcome(solve, left_out=None):
    """The gap, the seconds, and the algorithms that ran."""
    ran, attempt = [], GeneralRoute.attempt

    def recorded(route, plan, run):
        return attempt(route, plan, lambda *a: ran.append(plan.algorithm) or run(*a))

    def gap():
        try:
            return solve(time_limit=TIME_LIMIT).gap or 0.0
        except cv.InfeasibleError:
            return 0.0
        except cv.ConicVarError:
            return np.inf

    registry.ALGORITHMS[:] = [each for each in EVERY_ALGORITHM if each is not left_out]
    with mock.patch.object(GeneralRoute, "attempt", recorded):
        return *timed(gap), [each for each in EVERY_ALGORITHM if any(each is a for a in ran)]


def name_of(algorithm):
    return " ".join([type(algorithm).__name__, *map(str, vars(algorithm).values())])


def main(count=300):
    runs, needs, slower = (defaultdict(list) for _ in range(3))
    for install in (without_sdpa, contextlib.nullcontext):
        for problem, solve in problems(count):
            with install():
                gap, seconds, ran = outcome(solve)
                for algorithm in ran:
                    other_gap, other_seconds, _ = outcome(solve, algorithm)
                    runs[name_of(algorithm)].append(problem)
                    if other_gap > 1e-5 >= gap or other_gap > max(10 * gap, 1e-4):
                        needs[name_of(algorithm)].append(f"{problem} ({gap:.0e}, {other_gap:.0e})")
                    elif other_seconds > max(2 * seconds, seconds + 1):
                        slower[name_of(algorithm)].append(
                            f"{problem} ({seconds:.1f} s, {other_seconds:.1f} s)"
                        )
    for name in map(name_of, EVERY_ALGORITHM):
        print(
            f"{name}: ran {len(runs[name])}, needed {len(needs[name])}, slower {len(slower[name])}"
        )
        for problem in [*needs[name][:4], *slower[name][:4]]:
            print("   ", problem)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(int, sys.argv[1:]))
