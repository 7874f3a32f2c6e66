"""Proofs that state their matrices by blocks agree with those that state every entry."""

import copy
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import reference as ref
from tampering import altered

import conicvar as cv
from conicvar._claims.proofs import checker, statement
from conicvar._matrices.operators.base import Gram

PRIOR = cv.priors.Gaussian(sigma=1.0, mean_cov=1.0)
CRITERIA = ["minimal_correction", "level", "mse"]


@pytest.fixture
def by_blocks(monkeypatch):
    """Call it to have even the smallest design stated by blocks."""
    return lambda: monkeypatch.setattr(statement, "WHOLE_LIMIT", 0)


def small_problems():
    """Each with its exchangeable counts. The rows are shuffled."""
    order = np.random.default_rng(0).permutation(12)
    unit, time = np.divmod(order, 3)
    two_way, chs = cv.weights.two_way(unit, time), cv.weights.chs(unit, time, lags=1)
    anything, effects = cv.means.Unrestricted(12), np.eye(4)[unit]
    trend = cv.priors.Gaussian(sigma=np.diag(1.0 + time), mean_cov=0.5, mean=time / 2)
    lagged, clusters = cv.cones.Panel(unit, time, lags=1), cv.weights.cluster(unit)
    components = cv.cones.Generated([np.eye(12), clusters])
    return {
        "two-way": ([4, 3], cv.Design(anything, cv.cones.TwoWay(unit, time), two_way), PRIOR, {}),
        "lags": ([4], cv.Design(anything, lagged, chs), trend, {}),
        "effects": (
            [4],
            cv.Design(cv.means.Complement(effects * time[:, None]), lagged, chs),
            PRIOR,
            {},
        ),
        "residuals": (
            [4],
            cv.Design(anything, lagged, chs),
            trend,
            {"annihilate": np.ones(12)},
        ),
        "support": ([4, 3], cv.Design(anything, components, two_way), PRIOR, {"support": clusters}),
        "unbiased": (
            [4, 3],
            cv.Design(cv.means.Constant(12), components, two_way),
            PRIOR,
            {"unbiased": True},
        ),
    }


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("name", small_problems())
@ref.allows("degenerate")
def test_blocks_and_entries_prove_the_same(name, criterion, by_blocks):
    counts, design, prior, sides = small_problems()[name]
    whole = cv.prove(design, criterion, prior, **sides)
    by_blocks()
    wide = cv.prove(design, criterion, prior, **sides)
    assert wide._record["problem"]["exchangeable"] in (counts, [4, 3])
    assert max(whole.lower, wide.lower) <= min(whole.upper, wide.upper)
    assert wide.upper - wide.lower <= 1e-5 * abs(wide.upper)
    assert cv.check(design, wide.matrix.astype(float)).conservative
    assert (
        wide.statement.split("rows")[1].split("\n")[0]
        == whole.statement.split("rows")[1].split("\n")[0]
    )


def written_out(record):
    """The same proof with every entry, by Kronecker products."""
    (units,), problem = record["problem"]["exchangeable"], record["problem"]

    def full(node):
        if isinstance(node, dict):
            return {key: full(value) for key, value in node.items() if key != "exchangeable"}
        if np.shape(np.array(node, dtype=object)) == (2, 3, 3):
            within, between = np.vectorize(Fraction, otypes=[object])(node)
            eye = np.eye(units, dtype=int)
            return (np.kron(eye, within) + np.kron(1 - eye, between)).astype(str).tolist()
        return [full(item) for item in node] if isinstance(node, list) else node

    result = full(record) | {"format": 1}
    for component, given in zip(result["problem"]["prior"], problem["prior"], strict=True):
        component["mean"] = given["mean"][:3] * units
    return result


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_proof_by_blocks_holds_when_it_is_written_out(criterion, by_blocks):
    _, design, prior, _ = small_problems()["lags"]
    by_blocks()
    proof = cv.prove(design, criterion, prior)
    assert (
        checker.verify(written_out(proof._record)).split("\n")[1] == proof.statement.split("\n")[1]
    )


def test_the_papers_panel():
    design = ref.two_way_design(50, 120, seed=1)
    assert cv.prove(design, "level", PRIOR).lower == 2 * 50 * 120
    proof = cv.prove(design, "mse", PRIOR)
    best = cv.solve(design, "mse", PRIOR).value
    assert [float(proof.lower), float(proof.upper)] == pytest.approx([best] * 2, 1e-5)
    assert "50 x 120 rows, means in a space of dimension 6000" in proof.statement
    assert cv.check(design, cv.truncate(design.weights), exact=True).conservative
    witness = cv.check(design, design.weights, exact=True).witness
    assert design.weights.estimate(witness.mean) == witness.bias < 0


@pytest.mark.parametrize("criterion", CRITERIA)
def test_altering_any_number_is_caught(criterion):
    unit, time = ref.balanced(40, 3)
    cone = cv.cones.Panel(unit, time, lags=1) + cv.cones.IID(120)
    design = cv.Design(cv.means.Unrestricted(120), cone, cv.weights.chs(unit, time, lags=1))
    record = cv.prove(design, criterion, PRIOR, annihilate=None)._record
    more_units = copy.deepcopy(record)
    more_units["problem"]["exchangeable"] = [41]
    other_weights = altered({"problem": record["problem"]["weights"]}, ["problem"])
    changed_problems = [
        record | {"problem": record["problem"] | {"weights": w["problem"]}} for w in other_weights
    ]
    for changed in [*altered(record), more_units, *changed_problems]:
        with pytest.raises(checker.Rejected):
            checker.verify(changed)


def test_a_shortfall_on_the_cone_has_a_witness():
    unit, time = ref.balanced(30, 4)
    design = cv.Design(
        cv.means.Zero(120), cv.cones.TwoWay(unit, time), cv.weights.two_way(unit, time)
    )
    for estimator in (cv.weights.cluster(unit), cv.weights.cluster(time)):
        witness = cv.check(design, estimator, exact=True).witness
        assert design.cone.contains(witness.sigma)
        assert np.sum(np.asarray(estimator - design.weights) * witness.sigma) == pytest.approx(
            witness.bias
        )
    assert cv.check(
        design, cv.prove(design, "level", cv.priors.Point(sigma=1.0)).matrix, exact=True
    )


@pytest.mark.parametrize("odd", ["W", "the means", "the prior's sigma", "the prior's mean"])
def test_a_unit_that_differs_by_rounding_is_not_alike(odd):
    unit, time = ref.balanced(30, 4)

    def ones(name, change=1e-15):
        return 1 + change * (np.arange(120) == 77) * (odd == name)

    w = cv.weights.two_way(unit, time) + np.diag(ones("W"))
    design = cv.Design(cv.means.Complement(ones("the means", 0.5)), cv.cones.TwoWay(unit, time), w)
    mean = (time - 1.5) * ones("the prior's mean") * (odd != "the means")
    prior = cv.priors.Point(sigma=np.diag(ones("the prior's sigma")), mean=mean)
    with pytest.raises(cv.TooLargeError, match=f"{odd} does not treat them alike"):
        cv.prove(design, "level", prior)


@pytest.mark.parametrize("last", [1.0, 1 + 2**-50])
def test_units_that_differ_only_in_the_last_digit_are_not_alike(last):
    unit, time = ref.balanced(70, 2)
    two_way = cv.weights.two_way(unit, time)
    design = cv.Design(cv.means.Unrestricted(140), cv.cones.TwoWay(unit, time), two_way)
    sums = Gram(np.eye(70)[unit] * np.where(np.arange(70) == 69, last, 1.0))
    estimator = sums + cv.weights.cluster(time)
    if last == 1:
        assert cv.check(design, estimator, exact=True).proof.kind == "conservative"
    else:
        with pytest.raises(cv.TooLargeError):
            cv.check(design, estimator, exact=True)


def test_a_saved_proof_of_format_2_still_verifies(cli):
    status, out, _ = cli("verify", Path(__file__).parents[1] / "formats" / "proof-2.json")
    assert (status, out.split()[-1]) == (0, "61704000000/283.")
