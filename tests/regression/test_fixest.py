"""The fixest column of the manual's table of equivalents, against values stored from fixest 0.14.

Run this file by itself to print the R script that gives them.
"""

import numpy as np
import pandas as pd
import pytest
import reference as ref

import conicvar as cv


def panel():
    """Firms with holes. The values are arithmetic, so that they never depend on a generator."""
    k = np.flatnonzero(np.arange(480) ** 2 % 11 != 3)
    firm, year = np.divmod(k, 12)
    x = np.sin(k**2 / 7) + np.cos(firm) + np.sin(year)
    y = x * (1 + np.sin(3 * firm)) + np.cos(k**2 / 3) + np.cos(2 * year)
    places = {"lat": 40 + 5 * np.sin(k * k / 5), "lon": 5 * np.cos(k * k / 13)}
    return pd.DataFrame(
        {"firm": firm, "year": year, "good": k * k % 29, "x": x, "y": y, "w": 1 + k % 5} | places
    )


CLUSTERS, PANEL = {"small_sample": "min_clusters"}, {"unit": "firm", "time": "year"}
THREE_WAY = cv.dependence.Multiway("firm", "year", "good")
CONLEY = cv.dependence.Spatial("lat", "lon", cutoff=100 * 6371.0088 / 6376)
#: The formula, fixest's arguments, ours, and fixest's standard error and p-value for x.
CASES = [
    (
        "y ~ x",
        'vcov = "hetero"',
        {"method": "ehw", "small_sample": "residual"},
        (0.0687479111, 6.70321737e-39),
    ),
    (
        "y ~ x | firm",
        'vcov = "hetero"',
        {"method": "ehw", "small_sample": "residual"},
        (0.0796191229, 8.20613449e-31),
    ),
    (
        "y ~ x | firm + year",
        "vcov = ~firm",
        {"unit": "firm", "method": "cluster_unit", "small_sample": "per_term"},
        (0.14078566, 1.016481e-08),
    ),
    (
        "y ~ x | firm",
        "vcov = ~firm, weights = ~w",
        {"unit": "firm", "method": "cluster_unit", "small_sample": "per_term", "weights": "w"},
        (0.142552481, 9.2051874e-09),
    ),
    (
        "y ~ x | firm",
        "vcov = ~firm + year",
        {"method": "cgm"} | PANEL | CLUSTERS,
        (0.210667979, 0.000540926325),
    ),
    (
        "y ~ x",
        "vcov = ~firm + year + good",
        {"method": "plug_in", "dependence": THREE_WAY} | CLUSTERS,
        (0.140303394, 1.83756456e-05),
    ),
    (
        "y ~ x",
        "vcov = NW(2) ~ firm + year",
        {"method": "newey_west", "lags": 2} | PANEL | CLUSTERS,
        (0.0883213786, 2.00478277e-07),
    ),
    (
        "y ~ x",
        "vcov = DK(2) ~ year",
        {"method": "driscoll_kraay", "lags": 2} | PANEL | CLUSTERS,
        (0.105379378, 1.18478285e-06),
    ),
    (
        "y ~ x",
        'vcov = conley(100, distance = "spherical")',
        {"method": "plug_in", "dependence": CONLEY, "small_sample": "residual"},
        (0.0672632198, 3.10972437e-40),
    ),
]


@pytest.mark.parametrize(("formula", "theirs", "ours", "stored"), CASES)
@ref.allows("no effect on")
def test_the_equivalent_options_give_fixests_numbers(formula, theirs, ours, stored):
    has_t = "conley" not in theirs
    fit = cv.regress(formula, panel(), inference="t" if has_t else "normal", **ours)
    assert fit.std_errors["x"] == pytest.approx(stored[0], rel=1e-6)
    if has_t:
        assert fit.p_values["x"] == pytest.approx(stored[1], rel=1e-4, abs=0)


if __name__ == "__main__":
    print(f'library(fixest); d <- read.csv(text = "{panel().to_csv(index=False)}")')
    for formula, theirs, *_ in CASES:
        print(
            f'cat(sprintf("%.9g", coeftable(feols({formula}, d, {theirs}))["x", c(2, 4)]), "\\n")'
        )
