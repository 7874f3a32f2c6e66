"""The exact meaning of a design, read from its structure and not from rounded entries."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from conicvar._model.cones.base import Aligned, Cone, aligned_weights, summands
from conicvar._model.cones.generated import Generated, generators_of
from conicvar._model.cones.patterns import PSD, MaskCone, mask_of
from conicvar._model.means import MeanSpace, vectors_of
from conicvar._operators.base import Combination, Gram, Operator
from conicvar._operators.kernels import RATIONAL_KERNELS, WINDOWS
from conicvar._operators.linked import Multiway, Neighbours, NeighboursOrLags
from conicvar._operators.panel import Lagged, Panel
from conicvar._proofs import rationals
from conicvar._proofs.rationals import exact, near, negative_direction, simplest
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array
from conicvar._support.linalg import ROUNDING
from conicvar._truncation.base import Truncation

#: The longest common denominator of the vectors that a proof must be exactly orthogonal to.
VECTOR_BITS = 1500
#: How near a fraction an entry of a computed eigenvector must be, to be tried as one.
EIGENVECTOR_ERROR = 1e-11


def entries(operator: Operator) -> Array:
    """The matrix in fractions. A Bartlett weight is 2/3, though 1 - 1/3 does not round to that."""
    if isinstance(operator, Combination | Multiway | NeighboursOrLags):
        terms = operator.terms if isinstance(operator, Combination) else operator._terms()
        zero = exact(np.zeros(operator.shape))
        return sum((simplest(c) * entries(term) for c, term in terms), zero)
    if isinstance(operator, Gram):
        return rationals.product(factor := exact(operator.factor), factor.T)
    if isinstance(operator, Truncation):
        return _positive_part(operator)
    if isinstance(operator, Neighbours):
        return _neighbours(operator)
    rounded = operator._dense()
    if not isinstance(operator, Lagged | Panel) or not operator.kernel.lags:
        return exact(rounded)
    kernel, positions = operator.kernel, exact(operator.time.positions[operator.time.codes])
    if kernel.name not in RATIONAL_KERNELS:
        raise ConicVarError(f"no exact proof: the {kernel.name} kernel has irrational weights")
    weights = WINDOWS[kernel.name](np.abs(positions[:, None] - positions) / (kernel.lags + 1))
    return exact(np.where(np.isin(rounded, (0, 1)), exact(rounded), weights))


def _neighbours(operator: Neighbours) -> Array:
    if np.any(operator.links.data % 1):
        raise ConicVarError(
            "no exact proof: weights that fall with distance are irrational. Use the uniform "
            "kernel, or give the weights as a matrix of short fractions"
        )
    places = exact(replace(operator, time=None)._dense())
    if operator.time is None:
        return places
    return np.asarray(places * entries(Lagged(operator.time, operator.kernel)))


def _positive_part(truncation: Truncation) -> Array:
    """W⁺ is the one PSD matrix A for which A - W is PSD and A(A - W) = 0."""
    w = entries(truncation.weights)
    size = np.abs(w).max() or Fraction(1)
    a = near(truncation._dense() / float(size), ROUNDING) * size
    if rationals.largest_denominator(a / size) > 10**5 or (a @ (a - w)).any():
        raise ConicVarError(
            "no exact proof: this W⁺ has irrational entries, or very long fractions. It is "
            "conservative all the same, since W⁺ and W⁺ - W are PSD"
        )
    covariance(a, "W⁺"), covariance(a - w, "W⁺ - W")
    return np.asarray(a)


def covariance(matrix: Array, name: str) -> Array:
    if (
        np.linalg.eigvalsh(rough := matrix.astype(float))[0]
        > rationals.CLEARLY_DEFINITE * np.abs(rough).max()
    ):
        return matrix
    if negative_direction(matrix) is not None:
        raise ConicVarError(
            f"no exact proof: {name} is PSD only up to rounding. Give entries that are short "
            "fractions, or add a little to its diagonal"
        )
    return matrix


def vectors(space: MeanSpace, name: str) -> Array:
    """The vectors that the space was declared with, as rows."""
    rows = exact(vectors_of(space).given.T)
    if math.lcm(*(x.denominator for x in rows.flat)).bit_length() > VECTOR_BITS:
        raise TooLargeError(
            f"no exact proof: the entries of {name} are long fractions with little in common; "
            "round them to a few decimals"
        )
    if len(rationals.echelon(rows)[1]) != vectors_of(space).basis.shape[1]:
        raise ConicVarError(
            f"no exact proof: the columns of {name} are collinear only up to rounding; drop the "
            "redundant ones"
        )
    return rows


def cone_parts(cone: Cone) -> list[tuple[str, Array]]:
    """Each summand as a "pattern", or as one "generator" after another."""
    parts: list[tuple[str, Any]] = []
    for summand in summands(cone):
        if isinstance(summand, PSD):
            parts.append(("pattern", exact(np.ones((cone.size, cone.size)))))
        elif isinstance(summand, MaskCone):
            parts.append(("pattern", exact(1 * (mask_of(summand)._dense() != 0))))
        elif isinstance(summand, Generated):
            matrices = (covariance(entries(g), "a generator") for g in generators_of(summand))
            parts += [("generator", matrix) for matrix in matrices]
        elif isinstance(summand, Aligned):
            parts += [("generator", np.outer(q, q)) for q in _eigenvectors(summand)]
        else:
            raise ConicVarError(
                f"no exact proof: {summand!r} is neither a zero pattern nor finitely generated"
            )
    return parts


def _eigenvectors(cone: Aligned) -> Array:
    rows = near((cone.basis / np.abs(cone.basis).max(axis=0)).T, EIGENVECTOR_ERROR)
    if rationals.largest_denominator(rows) <= 10**4:
        products = rows @ rows.T, rationals.congruent(rows, entries(aligned_weights(cone)))
        if not any(np.triu(matrix, 1).any() for matrix in products):
            return np.array([rationals.primitive(row) for row in rows])
    raise ConicVarError(
        "no exact proof: the aligned cone is made from eigenvectors of W that are irrational"
    )
