"""The generators of the cone that a declared dependence stands for.

A kind of shock has a correlation `across` some sites, such as clusters or places, times a *course*:
a correlation by the lag. It may act on the level of the outcome or on a slope, which multiplies it
entry by entry by vv', for the regressor v.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from conicvar._labels.ids import Ids, rank_integers
from conicvar._labels.periods import Periods
from conicvar._support.inputs import Array, Sparse

#: Every number of lags up to this one has a flat course. Beyond it, each has this factor more.
EVERY_LAG, LAG_FACTOR = 24, 1.2
#: People declare too short a reach. So as a precaution, under shocks to the level that reach so
#: many times as far, a test may have only so many times its nominal size.
LEEWAYS = {2: 1.4, 8: 2.4}
#: Such a shock's course has at most so many steps, each of as many periods as that needs.
PRECAUTION_STEPS = 12


@dataclass(frozen=True, eq=False)
class Course:
    """How a shock that starts afresh in each period runs on."""

    name: str
    #: By lag, from zero to the last that is correlated.
    correlations: Array
    is_flat: bool = True

    @property
    def lags(self) -> int:
        return len(self.correlations) - 1

    def __call__(self, gaps: Array) -> Array:
        """Straight lines between whole lags, which keep a correlation PSD."""
        if not self.lags:
            return np.asarray(1.0 * (gaps == 0))
        return np.asarray(
            np.interp(gaps, np.arange(self.lags + 2), np.append(self.correlations, 0))
        )


ONE_PERIOD = Course("in one period", np.ones(1))


@dataclass(frozen=True, eq=False)
class Shocks:
    """Kinds of shock that differ only in their course."""

    name: str
    #: The rows of one site, and of one period if there are periods, get the same shock.
    sites: Ids
    #: The correlation between the sites, as matrices to apply in turn. With none it is zero.
    across: Sequence[Sparse] = ()
    time: Periods | None = None
    courses: Sequence[Course] = field(default=(ONE_PERIOD,))
    #: How many times the nominal size a test may have under them.
    leeway: float = 1.0

    @property
    def is_precaution(self) -> bool:
        return self.leeway > 1

    def describe(self, course: Course) -> str:
        return self.name if self.time is None else f"{self.name} {course.name}"


def shocks_to(noun: str, sets: Ids) -> Shocks:
    """Independent shocks, one to each set."""
    return Shocks(f"a shock to each {noun}", sets)


def flat(lags: int) -> Course:
    """A moving average with equal weights, whose correlation is Bartlett's kernel."""
    return Course(f"that are flat for {lags + 1} periods", 1 - np.arange(lags + 1) / (lags + 1))


def smooth_courses(lags: int) -> list[Course]:
    """Moving averages with the weights sin², over all of the lags, half of them, and a quarter."""
    courses = []
    for k in sorted({lags, lags // 2, (lags + 1) // 2, lags // 4, (lags + 3) // 4} - {0, 1}):
        weights = np.sin(np.pi * np.arange(1, k + 2) / (k + 2)) ** 2
        products = np.fft.irfft(np.abs(np.fft.rfft(weights, 2 * k + 2)) ** 2)[: k + 1]
        courses.append(
            Course(
                f"that rise and fall over {k + 1} periods", products / products[0], is_flat=False
            )
        )
    return courses


def lasting(lags: int) -> list[Course]:
    """Every course within the lags that outlasts one period."""
    ladder = list(range(1, min(lags, EVERY_LAG) + 1))
    while ladder and ladder[-1] < lags:
        ladder.append(min(round(LAG_FACTOR * ladder[-1]), lags))
    return [*map(flat, ladder), *smooth_courses(lags)]


def precautions(name: str, sites: Ids, time: Periods, lags: int) -> Iterator[Shocks]:
    """Flat shocks that last longer than was declared."""
    for times, leeway in LEEWAYS.items() if lags else ():
        step = math.ceil(times * lags / PRECAUTION_STEPS)
        codes, positions = rank_integers((time.positions - time.positions[0]) // step)
        steps = Periods(codes[time.codes], positions.astype(float))
        yield Shocks(name, sites, (), steps, [flat(round(times * lags / step))], leeway)
