"""The recipes of docs/architecture.md, followed step by step. `test_new_criterion` has one more."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy import sparse, stats

import conicvar as cv
from conicvar._labels.ids import singletons
from conicvar._labels.matching import Rows
from conicvar._matrices.operators.base import Explicit
from conicvar._matrices.operators.panel import cluster
from conicvar._programs.algorithms import registry as algorithms
from conicvar._programs.algorithms.base import Algorithm, Cost
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.algorithms.verification import Iterate
from conicvar._programs.certificates.bounds import Evidence
from conicvar._programs.certificates.duality import DualPoint
from conicvar._programs.certificates.repair import Candidate
from conicvar._programs.reduced.restrictions import registry as restrictions
from conicvar._programs.reduced.restrictions.base import Restriction
from conicvar._programs.reduced.space import Space
from conicvar._programs.solve.solve import solve_task
from conicvar._programs.solve.task import Task
from conicvar._regression.dependence.covers import Cover, LeaveOutPlan
from conicvar._regression.dependence.declarations import Dependence
from conicvar._regression.dependence.linkage import Link, Linkage
from conicvar._regression.dependence.shocks import Shocks
from conicvar._regression.dependence.structures import Structure
from conicvar._regression.estimators.registry import ESTIMATORS
from conicvar._regression.estimators.weighted import Weighted
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.registry import INFERENCES
from conicvar._regression.models.reading import Declared, Reading
from conicvar._regression.models.registry import ADAPTERS

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"g": np.arange(400) // 4, "x": RNG.normal(size=400), "y": RNG.normal(size=400)}
)


def test_adding_a_side_constraint(monkeypatch):
    @dataclass(frozen=True)
    class Diagonal(Restriction):
        keyword, title, has_span = "diagonal", "a diagonal A", True

        @classmethod
        def read(cls, value, design, prior):
            return cls()

        def holds(self, problem, a):
            dense = np.asarray(a)
            return np.allclose(dense, np.diag(np.diag(dense)))

        def span(self, problem):
            return problem.symmetry.orbits(np.equal(*problem.symmetry.pairs))

    monkeypatch.setattr(restrictions, "KINDS", (*restrictions.KINDS, Diagonal))
    design = cv.Design(cv.means.Unrestricted(3), cv.cones.PSD(3), np.ones((3, 3)))
    best = solve_task(
        Task.of(design, "level", cv.priors.Point(sigma=1.0), {"diagonal": 1}), Budget()
    )
    assert best.certified
    assert_allclose(best.matrix, 3 * np.eye(3), atol=1e-5)  # By Cauchy and Schwarz.


def test_adding_an_algorithm():
    class Guess(Algorithm):
        """The identity and a dual point, both a little wrong."""

        solver = "guess"

        def applies(self, criterion, *, is_requested):
            return criterion.is_trace

        def cost(self, criterion):
            return Cost(seconds=0.0, gigabytes=0.0)

        def run(self, criterion, cost):
            def run(submissions, allowance):
                problem = criterion.problem
                nearly = problem.symmetry.identity().times(1 - 1e-9)
                point = DualPoint(problem.pieces, [problem.pieces[0].coordinates(nearly)], nearly)
                iterate = Iterate(Candidate(nearly, [None]), Evidence(point))
                submissions.submit(Space(problem), iterate)
                return "optimal"

            return run

    design = cv.Design(cv.means.Constant(4), cv.cones.Diagonal(4), np.eye(4))
    algorithms.ALGORITHMS.append(Guess())
    try:
        best = cv.solve(design, "level", cv.priors.Point(sigma=1.0))
    finally:
        algorithms.ALGORITHMS.pop()
    assert (best.solver, best.certified, best.value) == ("guess", True, pytest.approx(4))
    assert np.diag(best.matrix).min() >= 1 - 1e-12


def test_adding_an_estimator(monkeypatch):
    class Doubled(Weighted):
        name = "doubled"
        needs = uses = ("unit",)

        def weights(self, layout):
            return 2 * cluster(layout.panel.unit)

    monkeypatch.setitem(ESTIMATORS, Doubled.name, Doubled())
    fit, plain = (cv.regress("y ~ x", DATA, unit="g", method=m) for m in ("doubled", "et"))
    assert_allclose(fit.cov, 2 * plain.cov)
    assert_allclose(fit.audit().expected, 2 * plain.audit().expected)


def test_adding_a_kind_of_dependence():
    """Rows that are next to each other in a queue may be correlated."""

    class Queue(Dependence):
        _takes_time = False

        def _keys(self, rows):
            return {"place": "place"}

        def _structure(self, labels):
            return Adjacent(np.asarray(labels["place"]))

    class Adjacent(Structure):
        takes_time = False

        def __init__(self, place):
            self.place = place
            pairs = np.arange(place.max())[:, None]
            self.pairs = sparse.csr_array(1.0 * ((place == pairs) | (place == pairs + 1)))

        def weights(self, timing):
            return Explicit(sparse.csr_array(1.0 * (ref.distance(self.place) <= 1)))

        def linkage(self, timing):
            return Linkage([Link("pair", "pair", lambda: self.pairs.T)])

        def leave_out_plan(self, timing):
            return LeaveOutPlan([Cover.of(self.linkage(timing).links[0])])

        def shocks(self, timing):
            rows = singletons(len(self.place))
            yield Shocks("a shock to each pair", rows, across=(self.pairs, self.pairs.T))

        def cells(self, timing, c, count):
            return [self.place * count // len(self.place)]

    data = DATA[:100].assign(place=RNG.permutation(100))
    fit = cv.regress("y ~ x", data, dependence=Queue())
    assert (fit.method, "a shock to each pair" in " ".join(fit.notes)) == ("shortest", True)
    c = np.linalg.pinv(np.column_stack([np.ones(100), data.x]))[1]
    sigma = (
        Adjacent(data.place.to_numpy()).pairs.T @ Adjacent(data.place.to_numpy()).pairs
    ).toarray()
    assert 0.02 < ref.exact_size(c, np.asarray(fit.estimator("x")), sigma) <= 0.05
    assert cv.regress("y ~ x", data, dependence=Queue(), method="cr3").audit().least.min() >= 1


def test_adding_a_way_of_testing(monkeypatch):
    class Five(Inference):
        name = "five"

        def along(self, directions):
            return np.ones(len(directions)), np.full(len(directions), 5.0)

        def joint(self, restrictions):
            return restrictions.hotelling_test(5.0)

    monkeypatch.setitem(INFERENCES, Five.name, Five)
    fit = cv.regress("y ~ x", DATA, unit="g", inference="five")
    assert_allclose(fit.p_values, 2 * stats.t.sf(fit.z_values.abs(), 5))
    assert fit.wald_test(np.eye(2)).denominator_df == 4


def test_adding_a_model_adapter(monkeypatch):
    class Mean:
        y = DATA.y.to_numpy()

    def read(model):
        return Reading(
            scores=model.y - model.y.mean(),
            params=pd.Series({"mean": model.y.mean()}),
            rows=Rows(len(model.y)),
            information=np.ones((len(model.y), 1)),
            outcome=model.y,
            outcome_name="y",
            declared=lambda has_time: Declared(),
        )

    monkeypatch.setitem(ADAPTERS, Mean.__module__, SimpleNamespace(read=read, SUPPORTED="Mean"))
    assert_allclose(
        cv.vcov(Mean(), unit=DATA.g, method="et"),
        cv.regress("y ~ 1", DATA, unit="g", method="et").cov,
    )
