"""Arrays of fractions: getting them from floats, and linear algebra on them."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from conicvar._support.errors import TooLargeError
from conicvar._support.exact import simplest, simplest_between
from conicvar._support.inputs import Array

#: In floats, a matrix whose eigenvalues are within this ratio is certainly positive definite.
CLEARLY_DEFINITE = 1e-10
#: The longest common denominator of the vectors that a proof must be exactly orthogonal to.
VECTOR_BITS = 1500


def exact(values: Any) -> Array:
    """An array of fractions, each float read by `simplest`."""
    return _mapped(simplest, values)


def short(values: Array, name: str) -> Array:
    """As `exact`, for data whose fractions have to stay short."""
    if math.lcm(*(simplest(x).denominator for x in set(values.flat))).bit_length() > VECTOR_BITS:
        raise TooLargeError(
            f"no exact proof: the entries of {name} are long fractions with little in common; "
            "round them to a few decimals"
        )
    return exact(values)


def whole(values: Array) -> Array:
    """Integers in the same proportions, which are much quicker to add."""
    common = math.lcm(*{x.denominator for x in values.flat})
    items = [x.numerator * (common // x.denominator) for x in values.flat]
    return np.array(items, dtype=object).reshape(values.shape)


def near(values: Any, tolerance: float) -> Array:
    """The simplest fractions within `tolerance` of the values."""
    slack = Fraction(tolerance)
    return _mapped(lambda x: simplest_between(Fraction(x) - slack, Fraction(x) + slack), values)


def _mapped(read: Any, values: Any) -> Array:
    array = np.asarray(values)
    items = array.ravel().tolist()
    known = {item: read(item) for item in set(items)}
    return np.array([known[item] for item in items], dtype=object).reshape(array.shape)


def largest_denominator(values: Array) -> int:
    return max((x.denominator for x in values.flat), default=1)


def product(a: Array, b: Array) -> Array:
    """a @ b, skipping the zeros of `a` when the entries are slow objects."""
    if a.dtype != object:
        return np.asarray(a @ b)
    result = np.full((len(a), b.shape[1]), Fraction(0))
    for i, row in enumerate(a):
        used = np.flatnonzero(row)
        if len(used):
            result[i] = row[used] @ b[used]
    return result


def block_diagonal(blocks: list[Array]) -> Array:
    if len(blocks) == 1:
        return blocks[0]
    ends = np.cumsum([len(block) for block in blocks])
    result = np.full((ends[-1], ends[-1]), Fraction(0) if blocks[0].dtype == object else 0.0)
    for block, end in zip(blocks, ends, strict=True):
        result[end - len(block) : end, end - len(block) : end] = block
    return result


def congruent(frame: Array, a: Array) -> Array:
    """frame @ a @ frame.T, for a symmetric `a`."""
    return product(frame, product(frame, a).T)


def echelon(rows: Array) -> tuple[Array, list[int]]:
    """A well-conditioned basis of the rows' span, and the columns where it is the identity."""
    rows = rows.copy()
    done = list[int]()
    pivots = list[int]()
    for i in range(len(rows)):
        if rows[i].any():
            pivots.append(j := int(np.abs(rows[i]).argmax()))
            done.append(i)
            rows[i] = rows[i] / rows[i, j]
            for other in np.flatnonzero(rows[:, j]):
                if other != i:
                    rows[other] = rows[other] - rows[other, j] * rows[i]
    return rows[done], pivots


def solved(definite: Array, right: Array) -> Array:
    """The solution of a positive definite system, which needs no pivoting."""
    rows = np.hstack([definite, right])
    for i in range(len(rows)):
        pivot = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], pivot)
        rows[i] = pivot
    return rows[:, len(rows) :]


def solved_in_range(psd: Array, right: Array) -> Array:
    """A solution of a PSD system that may be singular, for a right side within its range."""
    basis, result = echelon(psd)[1], exact(np.zeros(right.shape))
    result[basis] = solved(psd[np.ix_(basis, basis)], right[basis])
    return result


def orthogonal_complement(rows: Array) -> Array:
    basis, pivots = echelon(rows)
    free = np.delete(np.arange(rows.shape[1]), pivots)
    result = exact(np.eye(rows.shape[1])[free])
    result[:, pivots] = -basis[:, free].T
    return result


def projector(rows: Array) -> Array:
    """The orthogonal projector on the rows' span, by Gram and Schmidt."""
    result = exact(np.zeros((rows.shape[1],) * 2))
    for row in rows:
        new = row - result @ row
        if new.any():
            result = result + np.outer(new, new) / (new @ new)
    return result


def negative_direction(a: Array) -> Array | None:
    """A vector with v'Av < 0, or None if A is PSD. It diagonalises A by congruence."""
    a, frame = a.copy(), exact(np.eye(len(a)))
    for i in range(len(a)):
        if a[i, i] < 0:
            return np.asarray(frame[i])
        for j in i + 1 + np.flatnonzero(a[i, i + 1 :]):
            if a[i, i] == 0:
                return np.asarray(frame[j] - frame[i] * (abs(a[j, j]) + 1) / a[i, j])
            ratio = a[i, j] / a[i, i]
            a[j, j:], frame[j] = a[j, j:] - ratio * a[i, j:], frame[j] - ratio * frame[i]
    return None


def primitive(values: Array) -> Array:
    """The smallest whole numbers in the same proportions."""
    integers = whole(values)
    return np.asarray(integers / Fraction(math.gcd(*integers.flat) or 1))


def written(values: Any) -> Any:
    """Fractions as the strings of a proof file."""
    array = np.asarray(values, dtype=object)
    if any(max(abs(x.numerator), x.denominator).bit_length() > 6600 for x in array.flat):
        raise TooLargeError("the proof's fractions are too long; round the problem's data")
    return np.array([str(x) for x in array.flat], dtype=object).reshape(array.shape).tolist()
