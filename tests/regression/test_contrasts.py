"""Restrictions as people type them, contrasts, and nearly collinear terms."""

import by_et
import numpy as np
import pandas as pd
import pytest
import reference as ref
from numpy.testing import assert_allclose

import conicvar as cv

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(300, 4)), columns=["a", "b", "ab", "y"])
DATA["g"] = np.arange(300) % 30
FIT = cv.regress(
    "y ~ 0 + a + b + ab + a:b + I(a - b**2)",
    DATA,
    unit="g",
    method="cr2",
    inference="satterthwaite",
)
A, B, AB, SQUARE, PRODUCT = np.eye(5)


@pytest.mark.parametrize(
    ("text", "rows", "values"),
    [
        ("a = b = ab", [A - B, B - AB], 0),
        ("a = b = 0", [A, B], 0),
        ("a == b == 1", [A, B], 1),
        ("a = 0; b = 0", [A, B], 0),
        ("a = 1 and b = 2", [A, B], [1, 2]),
        ("a = 0 & b = 0\nab", [A, B, AB], 0),
        (["a", "b = -1"], [A, B], [0, -1]),
        ("-a - -b = 1e-2", [B - A], 0.01),
        ("a - b - ab", [A - B - AB], 0),
        ("a - (b - ab)/2 = 1/4", [A - B / 2 + AB / 2], 0.25),
        ("2 a + 3 b = .5(ab + 1)", [2 * A + 3 * B - AB / 2], 0.5),
        ("a*10**2 = 2**-1", [100 * A], 0.5),
        ("a:b = 2*a", [PRODUCT - 2 * A], 0),
        ("I(a - b ** 2) + `a:b` = 3", [SQUARE + PRODUCT], 3),
        ({"b": 1, "a": -1}, [B - A], 0),
    ],
)
def test_restrictions_are_read_as_meant(text, rows, values):
    ours, right = FIT.wald_test(text), FIT.wald_test(rows, values=values)
    assert (ours.df, ours.p_value) == (right.df, pytest.approx(right.p_value))


@pytest.mark.parametrize(
    "text",
    [
        "a > 0",
        "a <= b",
        "a != b",
        "a*b = 0",
        "a/b = 1",
        "a^2",
        "a**2 = 1",
        "a b",
        "a =",
        "",
        "1 = 1",
        "a = a",
        "c = 0",
        "`c`",
        "a/0",
        "log(a)",
        "a = b, b = a",
        "__import__('os')",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(cv.ConicVarError, match="restrictions"):
        FIT.wald_test(text)


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "satterthwaite"},
        {"inference": "adjusted"},
        {"method": "cr2", "inference": "satterthwaite"},
        {"method": "optimal", "inference": "satterthwaite"},
    ],
)
def test_a_contrast_is_a_coefficient_of_the_rewritten_model(options):
    result = by_et.regress("y ~ a + b", DATA, unit="g", **options).contrast(["2*a - b", "b = 1"])
    rewritten = by_et.regress("y ~ I(a / 2) + I(b + a / 2)", DATA, unit="g", **options)
    assert list(result.params.index) == ["2*a - b", "b = 1"]
    assert_allclose(result.to_frame().iloc[0], rewritten.to_frame().iloc[1], rtol=1e-4)
    assert result.params.iloc[1] == pytest.approx(rewritten.params.iloc[2] - 1)
    assert "2*a - b" in repr(result)


@pytest.mark.parametrize("options", [{}, {"unit": "u"}, {"method": "driscoll_kraay"}])
def test_a_joint_test_does_not_depend_on_how_it_is_written(options):
    data = DATA.assign(u=np.arange(300) // 30, a=DATA.a + np.sin(DATA.g / 3), y=DATA.y + DATA.g / 9)
    options = {"time": "g", "lags": 2, "inference": "satterthwaite", **options}
    found = [
        by_et.regress("y ~ a + b + ab", rows, **options).wald_test(restrictions).p_value
        for rows in (data, data[::-1])
        for restrictions in ("a = b = ab = 0", "ab + 2*a = 0, a = b, b = 0")
    ]
    assert_allclose(found, found[0], rtol=1e-7)


def routes(rng):
    unit, time = ref.holes(150, 24, seed=1)
    ids = {"unit": "unit", "time": "year", "lags": 2}
    yield "balanced", ref.balanced(40, 24), ids
    yield "eigh", ref.holes(11, 24), ids
    yield "resolvents", (unit, time), ids
    yield "pooled", (unit, time), ids | {"lags": 0}
    yield "lanczos", (unit, time), {"dependence": cv.dependence.Multiway("unit", "year", "third")}
    yield "jackknife", (unit, time), {"unit": "unit", "method": "cr3", "inference": "satterthwaite"}


@ref.allows("on average")
@pytest.mark.parametrize("route", list(routes(RNG)), ids=lambda route: route[0])
def test_a_cubic_in_calendar_years_gives_the_statistics_of_the_centred_one(route):
    _, (unit, time), options = route
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": unit, "year": 1990 + time, "t": time - 10.0})
    data = data.assign(y=rng.normal(size=len(data)), third=rng.integers(30, size=len(data)))
    raw, centred = (
        by_et.regress(f"y ~ {x} + I({x}**2) + I({x}**3)", data, **options) for x in ("year", "t")
    )
    for rows in (np.eye(4)[1:], np.eye(4)[2:], np.eye(4)[3:]):
        assert raw.wald_test(rows).p_value == pytest.approx(
            centred.wald_test(rows).p_value, rel=2e-3
        )
    slope = raw.contrast([0, 1, 2 * 2000, 3 * 2000**2])
    assert slope.std_errors.iloc[0] == pytest.approx(centred.std_errors["t"], rel=2e-3)
