"""Safeguarded optima against the literal program."""

import cvxpy as cp
import numpy as np
import pytest
import reference as ref

import conicvar as cv


@pytest.mark.parametrize("ids", [ref.balanced(3, 4, seed=0), ref.holes(3, 4, share=0.2)])
@pytest.mark.parametrize("centred", [False, True])
def test_agrees_with_the_literal_program(ids, centred):
    unit, time = ids
    n, w = len(unit), ref.chs(unit, time, 0)
    noise = np.eye(n)
    sigmas = [noise + 3 * ref.same(unit), noise + 3 * ref.same(time), noise]
    spreads = [1.0, 1.0, 10.0]
    a, completion = cp.Variable((n, n), PSD=True), cp.Variable((n, n), PSD=True)
    risks, of_et = [], []
    for sigma, spread in zip(sigmas, spreads, strict=True):
        root, bias = ref.root(sigma + spread * noise), cp.trace(a @ (sigma + spread * noise))
        of_et.append(ref.mse(ref.positive_part(w), w, np.zeros(n), sigma, spread * noise))
        terms = [bias - np.trace(w @ sigma), np.sqrt(2) * cp.vec(root @ a @ root, order="C")]
        risks.append(cp.norm(cp.hstack(terms) / np.sqrt(of_et[-1])))
    rules = [cp.multiply(w, a - w - completion) == 0, *(risk <= 1 for risk in risks[1:])]
    literal = cp.Problem(cp.Minimize(risks[0]), rules + [cp.sum(a, axis=0) == 0] * centred)
    literal.solve("CLARABEL")

    design = cv.Design(cv.means.Unrestricted(n), cv.cones.TwoWay(*ids), cv.weights.two_way(*ids))
    prior, *guards = (
        cv.priors.Gaussian(sigma=s, mean_cov=m) for s, m in zip(sigmas, spreads, strict=True)
    )
    options = {"safeguard": guards, "annihilate": np.ones(n) if centred else None}
    if "infeasible" in literal.status:
        with pytest.raises(cv.ConicVarError, match="safeguards are infeasible"):
            cv.solve(design, "mse", prior, **options)
        return
    best = cv.solve(design, "mse", prior, **options)
    assert best.certified
    assert cv.check(design, best)
    assert best.value == pytest.approx(literal.value**2 * of_et[0], rel=2e-5)
    ratios = [cv.risk(design, best, guard).mse for guard in guards] / np.array(of_et[1:])
    assert ratios.max() <= 1 + 1e-12
    assert best.safeguards == pytest.approx(ratios)


def test_bad_safeguards_are_named():
    design, prior = ref.two_way_design(2, 3), cv.priors.Point(sigma=1.0)
    with pytest.raises(cv.ConicVarError, match="criterion 'mse'"):
        cv.solve(design, "level", prior, safeguard=[prior])
    with pytest.raises(cv.ConicVarError, match=r"safeguard\[1\].*outside the cone"):
        cv.solve(design, "mse", prior, safeguard=[prior, cv.priors.Point(sigma=np.ones((6, 6)))])
