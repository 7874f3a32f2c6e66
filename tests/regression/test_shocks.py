"""The generators of each kind of dependence, against the dense matrices that the manual names."""

import numpy as np
import pandas as pd
import pytest
import reference as ref
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

import conicvar as cv
from conicvar._numerics import tall
from conicvar._numerics.tall import Tall, one_in_each_row
from conicvar._regression.dependence.shocks import lasting
from conicvar._regression.shortest import covariances

RNG = np.random.default_rng(0)
SITE, TIME = np.divmod(RNG.permutation(108)[:95], 12)
POINTS = RNG.uniform(0, 3, (9, 2))
POINTS[0] = 9
DATA = pd.DataFrame({"site": SITE, "t": TIME, "x": RNG.normal(size=95), "y": RNG.normal(size=95)})
DATA[["east", "north"]] = POINTS[SITE]
PATH = np.eye(9, k=1)
ONES, NOISE, OWN = np.ones((95, 95)), np.eye(95), 1.0 * ref.same(SITE)


def courses(time, lags=2):
    """One period, flat for two and for three, and a hump over three."""
    gaps = np.abs(time[:, None] - time)
    hump = np.interp(gaps, [0, 1, 2, 3], [1, 2 / 3, 1 / 6, 0])
    return [1.0 * (gaps == 0), *(np.maximum(1 - gaps / (k + 1), 0) for k in (1, lags)), hump]


def fields():
    apart = cdist(POINTS, POINTS)[np.ix_(SITE, SITE)]
    shares = [np.minimum(apart / reach, 1) for reach in (3, 1.5, 0.75)]
    spherical = [1 - 1.5 * r + 0.5 * r**3 for r in shares]
    return [*spherical, *((1 - r) ** 4 * (1 + 4 * r) for r in shares[:2])]


def balls(radius):
    near = 1.0 * (np.abs(SITE[:, None] - np.arange(9)) <= radius)
    return near @ near.T


def on_a_map(**options):
    return cv.dependence.Spatial("east", "north", cutoff=3, distance="planar", **options)


def cases():
    alone, *longer = every = courses(TIME)
    timed, own = {"time": "t", "lags": 2}, [OWN * course for course in longer]
    ends = 1.0 * np.isin(SITE[:, None] - np.arange(8), (0, 1))
    edges = ends @ ends.T + OWN  # Each node is also linked to itself.
    agents = np.eye(21)[SITE] + np.eye(21)[9 + TIME]
    network = {h: cv.dependence.Network(PATH, hops=h, nodes="site") for h in (1, 2, 3)}
    return {
        "panel": ({"unit": "site", **timed}, [OWN, *every]),
        "real gaps": (
            {"time": 0.7 * TIME + TIME // 6 / 9, "lags": 2, "spacing": "real"},
            courses(0.7 * TIME + TIME // 6 / 9),
        ),
        "cells": (
            {"unit": SITE // 3, "time": "t", "lags": 0},
            [1.0 * ref.same(SITE // 3), alone * ref.same(SITE // 3), alone],
        ),
        "dyads": ({"dependence": cv.dependence.Dyadic(SITE, 9 + TIME)}, [agents @ agents.T]),
        "map": ({"dependence": on_a_map()}, [OWN, *fields()]),
        "map and time": (
            {"dependence": on_a_map(), **timed},
            [*own, *(field * course for field in fields() for course in every)],
        ),
        "map or time": (
            {"dependence": on_a_map(combine="sum"), **timed},
            [*own, *(field * alone for field in fields())],
        ),
        "one hop": ({"dependence": network[1]}, [OWN, edges, balls(1)]),
        "two hops": ({"dependence": network[2]}, [OWN, balls(1)]),
        "three hops and time": (
            {"dependence": network[3], **timed},
            [balls(1) * alone, *own, *(balls(2) * each for each in (alone, *longer[1:]))],
        ),
    }


@pytest.mark.parametrize("route", ["small", "large", "pairs"])
@pytest.mark.parametrize("case", list(cases()))
@ref.allows("no agent occurs", "links every pair")
def test_the_cone_is_the_one_that_is_named(case, route, monkeypatch):
    if route != "small":
        monkeypatch.setattr(tall, "SMALL", 0)
        monkeypatch.setattr(tall, "STRIP", 200)
    if route == "pairs":
        has_matrices = property(lambda self: len(self.shocks.across) < 2)
        monkeypatch.setattr(covariances.Covariances, "_has_matrices", has_matrices)
    options, expected = cases()[case]
    fit = cv.regress("y ~ x", DATA, method="shortest", **options)
    kinds = [k for k in fit._covariance.estimate.program.kinds if not k.shocks.is_precaution]
    rng = np.random.default_rng(1)
    dummies = one_in_each_row(rng.integers(7, size=95), rng.normal(size=95), 7)
    columns = Tall([(dummies, rng.normal(size=(7, 5))), (rng.normal(size=(95, 2)), np.eye(2, 5))])
    found = np.concatenate([kind.of(columns, DATA.x.to_numpy()) for kind in kinds])
    v = columns.dense() * DATA.x.to_numpy()[:, None]
    assert_allclose(found, [v.T @ sigma @ v for sigma in (NOISE, *expected)], atol=1e-8)


def test_long_lags_have_a_ladder_of_flat_courses_and_three_humps():
    flat = [course.lags for course in lasting(40) if course.is_flat]
    assert flat == [*range(1, 25), 29, 35, 40]
    assert [course.lags for course in lasting(40) if not course.is_flat] == [10, 20, 40]
    for course in (course for course in lasting(40) if not course.is_flat):
        weights = np.sin(np.pi * np.arange(1, course.lags + 2) / (course.lags + 2)) ** 2
        products = np.correlate(weights, weights, "full")[course.lags :]
        assert_allclose(course.correlations, products / products[0], atol=1e-12)


@given(st.integers(0, 999), st.sampled_from([3, 40, 60]), st.sampled_from([2, 40]))
def test_a_tall_matrix_has_the_products_of_the_formed_one(seed, groups, levels):
    rng = np.random.default_rng(seed)
    first, second, third = (
        one_in_each_row(rng.integers(count, size=60), rng.normal(size=60), count)
        for count in (levels, 40, groups)
    )
    ours = Tall([(first, rng.normal(size=(levels, 3))), (second, rng.normal(size=(40, 3)))])
    formed, weights = ours.dense(), sparse.diags_array(rng.normal(size=60), format="csc")
    assert_allclose(ours.form(weights), formed.T @ weights @ formed, atol=1e-10)
    assert_allclose(ours.mixed_by(third.T).dense(), third.T @ formed, atol=1e-10)
    assert_allclose(ours.beside(ours).inner(ours)[3:], formed.T @ formed, atol=1e-10)
