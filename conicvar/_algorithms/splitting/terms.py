"""The parts of a program that have a closed proximal map, each on a `Blocks.flat`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from conicvar._reduced.quadratic import Quadratic
from conicvar._support.inputs import Array
from conicvar._support.linalg import conjugate_gradients
from conicvar._symmetry.symmetry import Blocks, Symmetry

#: A subspace, as an orthonormal basis in each block; None stands for the whole block.
Subspace = Sequence[Array | None]
#: How far each solve with a mixture's Hessian reduces the residual left by the one before.
HESSIAN_REDUCTION = 0.01


class Spectrum:
    """The eigenvalues of a matrix's compression to a subspace, and a way to change them."""

    def __init__(self, matrix: Blocks, subspace: Subspace | None = None) -> None:
        self._symmetry, self._vectors, values = matrix.symmetry, [], []
        for block, u in zip(matrix.blocks, subspace or [None] * len(matrix.blocks), strict=True):
            found, vectors = np.linalg.eigh(block if u is None else u.T @ block @ u)
            values.append(found)
            self._vectors.append(vectors if u is None else u @ vectors)
        self.values = np.concatenate(values)
        self.copies = np.repeat(self._symmetry.multiplicities, [len(part) for part in values])

    def compose(self, values: Array) -> Blocks:
        """The PSD matrix with these nonnegative eigenvalues. Zeros cost nothing."""
        blocks, start = [], 0
        for vectors in self._vectors:
            part = values[start : start + vectors.shape[1]]
            factor = vectors[:, part > 0] * np.sqrt(part[part > 0])
            blocks.append(factor @ factor.T)
            start += len(part)
        return Blocks(self._symmetry, tuple(blocks))


def water_level(values: Array, copies: Array, slope: float, total: float) -> float:
    """The t at which Σ copies · (values - t)₊ equals `slope` · t + `total`."""
    order = np.argsort(-values)
    heights, counts = values[order], np.cumsum(copies[order])
    # The left side is the largest of the lines that keep the k highest values, so its crossing
    # is the last of theirs.
    crossings = (np.cumsum(copies[order] * heights) - total) / (counts + slope)
    return float(crossings.max(initial=-total / slope if slope else -np.inf))


@dataclass
class Estimator:
    """(C2), with a criterion that it can share an `eigh` with, or with none.

    The criterion is ⟨cost, Z⟩, or else (tr Z - `target`)² + 2‖Z‖² if there is a target.

    If `merged`, the unknown is X = Z - slack. Both Z and the slack are PSD, and the best way to
    split X is into its positive and negative parts, so one `eigh` serves both.
    """

    means: Subspace
    inside: Blocks  # the identity, less the directions that A annihilates
    cost: Blocks | None = None
    target: float | None = None
    merged: bool = False
    _last: tuple[Spectrum, Array, Array] = field(init=False)

    def __call__(self, point: Array, step: float) -> Array:
        v = self.inside.symmetry.unflatten(point)
        if self.cost is not None and not self.merged:
            v = v.plus(self.cost, -step)
        spectrum = Spectrum(v, self.means)
        values, shrink = spectrum.values, 1.0 if self.target is None else 1 + 4 * step
        shift = step * self.merged if self.target is None else self._shift(v, spectrum, step)
        # The criterion lowers each eigenvalue by `shift`, and (C2) stops it at zero.
        kept, stopped = np.maximum(values - shift, 0) / shrink, np.maximum(shift - values, 0)
        if self.merged:
            self._last = spectrum, kept, np.minimum(stopped, shift) / step
            return spectrum.compose(kept).flat() - spectrum.compose(np.maximum(-values, 0)).flat()
        self._last = spectrum, kept, stopped / step
        lowered = v.plus(self.inside, -shift).plus(spectrum.compose(stopped))
        return lowered.times(1 / shrink).flat()

    def positive_part(self) -> Blocks:
        """Z, when the last point was merged."""
        spectrum, kept, _ = self._last
        return spectrum.compose(kept)

    def multiplier(self) -> Blocks:
        """The whitened Ω at the last point."""
        spectrum, _, stopped = self._last
        return spectrum.compose(stopped)

    def _shift(self, v: Blocks, spectrum: Spectrum, step: float) -> float:
        """step · 2(tr Z - θ), where tr Z itself depends on the shift."""
        assert self.target is not None
        shrink, copies = 1 + 4 * step, spectrum.copies
        free = round(self.inside.trace()) - copies.sum()  # directions that (C2) does not hold
        outside = v.trace() - copies @ spectrum.values if free else 0.0
        slope, total = shrink / (2 * step) + free, shrink * self.target - outside
        shift = water_level(spectrum.values, copies, slope, total)
        return max(shift, 0.0) if self.merged else shift  # A conservative A has no negative bias.


class MeanSquaredError:
    """Any MSE under Gaussian noise. Its proximal map is a linear solve, started from the last."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic, self._linear = quadratic, quadratic.linear.flat()
        self._z, self._image = np.zeros(len(self._linear)), np.zeros(len(self._linear))

    def __call__(self, point: Array, step: float) -> Array:
        right = point / step + self._linear
        change, left = conjugate_gradients(
            lambda z: self._quadratic.hessian(z) + z / step,
            right - self._image - self._z / step,
            HESSIAN_REDUCTION,
        )
        self._z = self._z + change
        self._image = right - left - self._z / step
        return self._z


@dataclass
class LargestCorrection:
    """The largest eigenvalue of A - W on M. Its proximal map levels off the highest ones."""

    weights: Blocks
    means: Subspace
    _tilt: Blocks = field(init=False)

    def __call__(self, point: Array, step: float) -> Array:
        correction = self.weights.symmetry.unflatten(point).plus(self.weights, -1)
        spectrum = Spectrum(correction, self.means)
        level = water_level(spectrum.values, spectrum.copies, 0.0, step)
        self._tilt = spectrum.compose(np.maximum(spectrum.values - level, 0) / step)
        return np.asarray(point - step * self._tilt.flat())

    def multiplier(self) -> Blocks:
        """The second moment, of unit trace, under which the level is the correction."""
        return self._tilt


def semidefinite(symmetry: Symmetry) -> Callable[[Array, float], Array]:
    """The projection on the PSD cone."""

    def prox(point: Array, step: float) -> Array:
        spectrum = Spectrum(symmetry.unflatten(point))
        return spectrum.compose(np.maximum(spectrum.values, 0)).flat()

    return prox


def nonnegative(point: Array, step: float) -> Array:
    return np.maximum(point, 0)
