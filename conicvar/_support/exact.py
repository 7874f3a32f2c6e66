"""Numbers that stay exact: a float that remembers its fraction, and the fraction behind a float."""

import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np

from conicvar._support.inputs import Array


class Ratio(float):
    """The float nearest to the fraction `exact`, which exact proofs read in its place."""

    exact: Fraction

    @staticmethod
    def of(value: Any) -> "Ratio":
        fraction = simplest(value)
        ratio = Ratio(fraction)
        ratio.exact = fraction
        return ratio


def simplest(x: Any) -> Fraction:
    """The simplest fraction that rounds to the float `x`. An exact number is itself."""
    if isinstance(x, Ratio):
        return x.exact
    if isinstance(x, numbers.Rational):
        return Fraction(int(x.numerator), int(x.denominator))
    x = float(x)
    if x.is_integer():
        return Fraction(int(x))
    ends = ((Fraction(x) + Fraction(math.nextafter(x, to))) / 2 for to in (-math.inf, math.inf))
    return simplest_between(*ends)


def simplest_between(low: Fraction, high: Fraction) -> Fraction:
    """The fraction of least denominator in [low, high], by continued fractions."""
    if low <= 0 <= high:
        return Fraction(0)
    if high < 0:
        return -simplest_between(-high, -low)
    above = math.ceil(low)
    if above <= high:
        return Fraction(above)
    return above - 1 + 1 / simplest_between(1 / (high - above + 1), 1 / (low - above + 1))


def given_fractions(values: Any) -> Array | None:
    """The user's array if it holds fractions, which a conversion to floats would round."""
    is_plain = not isinstance(values, np.ndarray | list | tuple)
    if is_plain or (array := np.asarray(values)).dtype != object:
        return None
    return array.copy() if any(isinstance(x, Fraction) for x in array.flat) else None
