"""The exact meaning of a design, read from its structure and not from rounded entries."""

from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from conicvar._claims.proofs import least_squares, rationals
from conicvar._claims.proofs.layout import Layout, NotAlike
from conicvar._claims.proofs.rationals import exact, near, negative_direction
from conicvar._design.cones.aligned import Aligned, aligned_weights
from conicvar._design.cones.base import Cone, summands
from conicvar._design.cones.generated import Generated, generators_of
from conicvar._design.cones.patterns import PSD, MaskCone, is_zero_pattern, mask_of
from conicvar._design.means import MeanSpace, vectors_of
from conicvar._matrices.operators.base import Combination, Explicit, Gram, Operator
from conicvar._matrices.operators.kernels import RATIONAL_KERNELS, WINDOWS
from conicvar._matrices.operators.linked import MultiwayWeights, Neighbours, NeighboursOrLags
from conicvar._matrices.operators.panel import Lagged, PanelWeights
from conicvar._matrices.operators.residuals import InfluenceSquare, ResidualEstimator
from conicvar._matrices.operators.toeplitz import Toeplitz
from conicvar._matrices.symmetry.symmetry import Blocks, pattern_parts
from conicvar._matrices.truncation.base import Truncation
from conicvar._numerics.linalg import ROUNDING, positive_part
from conicvar._support.errors import ConicVarError
from conicvar._support.exact import simplest
from conicvar._support.inputs import Array

#: How near a fraction an entry of a computed eigenvector must be, to be tried as one.
EIGENVECTOR_ERROR = 1e-11


def entries(operator: Operator, layout: Layout | None = None, name: str = "a matrix") -> Array:
    """The matrix in fractions, by the sectors of `layout` or whole."""
    layout = layout or Layout.whole(operator.size)
    if isinstance(operator, Combination | MultiwayWeights | NeighboursOrLags):
        terms = operator.terms if isinstance(operator, Combination) else operator._terms()
        zero = exact(np.zeros((layout.n, layout.n)))
        return sum((simplest(c) * entries(term, layout, name) for c, term in terms), zero)
    if isinstance(operator, Truncation):
        return _positive_part(entries(operator.weights, layout, name))
    if isinstance(operator, InfluenceSquare | ResidualEstimator):
        if layout.counts:
            raise NotAlike("a regression")
        return least_squares.entries(operator)
    if isinstance(operator, Explicit) and operator.fractions is not None:
        return _fractions(operator.fractions, layout, name)
    _require_alike(operator, layout, name)
    blocks = np.array([_block(operator, *sample) for sample in layout.samples()])
    if layout.counts and (blocks != blocks.swapaxes(1, 2)).any():
        raise NotAlike(name)
    return layout.from_blocks(blocks)


def _fractions(matrix: Array, layout: Layout, name: str) -> Array:
    """The symmetric part of an array that holds fractions already."""
    blocks = np.array([matrix[np.ix_(i, j)] for i, j in layout.samples()])
    rows = np.arange(len(matrix))
    # Lists compare by identity first, and so spare most comparisons of fractions.
    if layout.counts and layout.entries_at(blocks, rows[:, None], rows).tolist() != matrix.tolist():
        raise NotAlike(name)
    sectors = layout.from_blocks(exact(blocks))
    return np.asarray((sectors + sectors.T) / 2)


def pattern(mask: Operator | None, layout: Layout, name: str) -> Array:
    """Where the mask is not zero, as a stack of boolean blocks. With no mask, everywhere."""
    if mask is None:
        return np.ones((len(layout.sizes), layout.size, layout.size), dtype=bool)
    for part in pattern_parts(mask):
        _require_alike(part, layout, name)
    return np.asarray(sampled(mask, layout) != 0)


def sampled(operator: Operator, layout: Layout) -> Array:
    return np.array([operator._entries(i[:, None], j) for i, j in layout.samples()])


def _require_alike(operator: Operator, layout: Layout, name: str) -> None:
    if layout.counts and not _is_alike(operator, layout):
        raise NotAlike(name)


def _is_alike(operator: Operator, layout: Layout) -> bool:
    """Whether exchanging units changes no entry, not even by rounding."""
    if isinstance(operator, Explicit):
        matrix = operator.matrix
        return not any((matrix[p][:, p] != matrix).sum() for p in layout.shuffles())
    if isinstance(operator, Gram):  # It is enough that the factor's columns change places.
        factors = [operator.factor, *(operator.factor[p] for p in layout.shuffles())]
        columns = [sorted(column.tobytes() for column in f.T + 0.0) for f in factors]
        return all(shuffled == columns[0] for shuffled in columns)
    if isinstance(operator, Neighbours):  # A weight near the cutoff can be as small as rounding.
        linked = replace(operator, links=(operator.links != 0).astype(float))
        if layout.symmetry.reduce(linked) is None:
            return False
    if isinstance(operator, Blocks | Toeplitz):
        i, j = operator.symmetry.pairs if isinstance(operator, Blocks) else _first_row(operator)
        if (layout.entries_at(sampled(operator, layout), i, j) != operator._entries(i, j)).any():
            return False
    # Entries that come from ids differ by far more than rounding, if they differ at all.
    return layout.symmetry.reduce(operator) is not None


def _first_row(operator: Toeplitz) -> tuple[Array, Array]:
    return np.full(operator.size, operator.periods.argmin()), np.arange(operator.size)


def _block(operator: Operator, i: Array, j: Array) -> Array:
    """Some rows and columns. A Bartlett weight is 2/3, though 1 - 1/3 does not round to that."""
    if isinstance(operator, Gram):
        return rationals.product(exact(operator.factor[i]), exact(operator.factor[j]).T)
    if isinstance(operator, Neighbours):
        return _neighbours(operator, i, j)
    rounded = operator._entries(i[:, None], j)
    if not isinstance(operator, Lagged | PanelWeights) or not operator.kernel.lags:
        return exact(rounded)
    kernel = operator.kernel
    positions = operator.time.positions[operator.time.codes]
    if kernel.name not in RATIONAL_KERNELS:
        raise ConicVarError(f"no exact proof: the {kernel.name} kernel has irrational weights")
    lags = np.abs(exact(positions[i])[:, None] - exact(positions[j]))
    weights = WINDOWS[kernel.name](lags / (kernel.lags + 1))
    return exact(np.where(np.isin(rounded, (0, 1)), exact(rounded), weights))


def _neighbours(operator: Neighbours, i: Array, j: Array) -> Array:
    if np.any(operator.links.data % 1):
        raise ConicVarError(
            "no exact proof: weights that fall with distance are irrational. Use the uniform "
            "kernel, or give the weights as a matrix of short fractions"
        )
    places = exact(replace(operator, time=None)._entries(i[:, None], j))
    if operator.time is None:
        return places
    return np.asarray(places * _block(Lagged(operator.time, operator.kernel), i, j))


def _positive_part(w: Array) -> Array:
    """W⁺ is the one PSD matrix A for which A - W is PSD and A(A - W) = 0."""
    size = np.abs(w).max() or Fraction(1)
    a = near(positive_part((w / size).astype(float)), ROUNDING) * size
    if rationals.largest_denominator(a / size) > 10**5 or (a @ (a - w)).any():
        raise ConicVarError(
            "no exact proof: this W⁺ has irrational entries, or very long fractions. It is "
            "conservative all the same, since W⁺ and W⁺ - W are PSD"
        )
    covariance(a, "W⁺"), covariance(a - w, "W⁺ - W")
    return np.asarray(a)


def covariance(matrix: Array, name: str) -> Array:
    rough = matrix.astype(float)
    if np.linalg.eigvalsh(rough)[0] > rationals.CLEARLY_DEFINITE * np.abs(rough).max():
        return matrix
    if negative_direction(matrix) is not None:
        raise ConicVarError(
            f"no exact proof: {name} is PSD only up to rounding. Give entries that are short "
            "fractions, or add a little to its diagonal"
        )
    return matrix


def vectors(space: MeanSpace, layout: Layout, name: str) -> Array:
    """As rows, the vectors that the space was declared with, or their span in each sector."""
    stated = vectors_of(space)
    given = stated.given if stated.fractions is None else stated.fractions
    rows, rank = rationals.short(given.T, name), stated.basis.shape[1]
    if layout.counts:
        spans = _spans_by_sector(rows, layout)
        # Together these hold the vectors' span. They are no larger just if it treats units alike.
        if np.dot(layout.multiplicities, layout.sizes_of(spans)) != rank:
            raise NotAlike(name)
        return spans
    if len(rationals.echelon(rows)[1]) != rank:
        raise ConicVarError(
            f"no exact proof: the columns of {name} are collinear only up to rounding; drop the "
            "redundant ones"
        )
    return rows


def _spans_by_sector(rows: Array, layout: Layout) -> Array:
    parts = [rationals.whole(rows)[:, layout.rows]]
    for axis in range(1, len(layout.counts) + 1):
        parts = [p for x in parts for p in (x.sum(axis, keepdims=True), np.diff(x, axis=axis))]
    spans = []
    for sector, part in enumerate(parts):
        distinct = sorted(set(map(tuple, part.reshape(-1, layout.size))))
        basis = rationals.echelon(exact(np.array(distinct, dtype=object).reshape(-1, layout.size)))
        spans.append(np.kron(np.eye(len(parts), dtype=int)[sector], basis[0]))
    return np.vstack(spans)


def common_mean(mean: Array, layout: Layout) -> Array:
    """A vector that is the same in every unit, in the first sector."""
    by_unit = mean[layout.rows].reshape(-1, layout.size)
    if (by_unit != by_unit[0]).any():
        raise NotAlike("the prior's mean")
    return exact(np.pad(by_unit[0], (0, layout.n - layout.size)))


def cone_parts(cone: Cone, layout: Layout) -> list[tuple[str, Array]]:
    """Each summand as a "pattern", or as one "generator" after another."""
    parts: list[tuple[str, Any]] = []
    for summand in summands(cone):
        if is_zero_pattern(summand) or isinstance(summand, PSD):
            mask = mask_of(summand) if isinstance(summand, MaskCone) else None
            parts.append(("pattern", pattern(mask, layout, "the cone")))
        elif isinstance(summand, Generated):
            matrices = (entries(g, layout, "a generator") for g in generators_of(summand))
            parts += [("generator", covariance(matrix, "a generator")) for matrix in matrices]
        elif isinstance(summand, Aligned):
            if layout.counts:
                raise NotAlike("an aligned cone")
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
