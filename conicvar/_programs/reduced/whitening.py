"""Coordinates in which a metric Γ is the identity: A = FZF, with F = Γ^(-1/2).

There the variance of Y'AY is a plain sum of squares, and the level is a trace. Priors are mostly
noise plus a few effects, so that Γ and its powers are a multiple of I plus a matrix of low rank r,
and a congruence takes n²r operations in place of n³.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import is_diagonal, is_identity, symmetrize
from conicvar._support.inputs import Array

#: Eigenvalues of Γ below this share of the largest are taken for zero.
SINGULAR = 1e-13
#: Low rank pays below this share of the size, and not for blocks smaller than `LOW_RANK_FROM`.
LOW_RANK_SHARE = 0.4
LOW_RANK_FROM = 64
#: Single precision will do if Γ has at most this condition number, and a scale within this factor
#: of one. A congruence squares both.
SINGLE_CONDITION, SINGLE_RANGE = 1e3, 1e10
#: Eigenvalues that agree to this share belong to the multiple of I.
SAME_EIGENVALUE = 1e-11


@dataclass(frozen=True, eq=False)
class Factor:
    """The block `bulk` · I + Q diag(`values`) Q'. Without `vectors`, Q is I."""

    bulk: float
    values: Array
    vectors: Array | None

    @cached_property
    def dense(self) -> Array:
        if (q := self.vectors) is None:
            return np.diag(self.values)
        return np.asarray(self.bulk * np.eye(len(q), dtype=q.dtype) + (q * self.values) @ q.T)

    def on_both_sides(self, x: Array) -> Array:
        """A matrix whose symmetric part is FXF, for a symmetric X and in its precision."""
        if x.dtype == np.float32 != self.values.dtype:
            return self._in_single_precision.on_both_sides(x)
        if (q := self.vectors) is None:
            return np.asarray(self.values[:, None] * x * self.values)
        if q.shape[1] == len(q):
            return np.asarray(self.dense @ x @ self.dense)
        half = x @ self._scaled
        result = (2 * self.bulk * half + self._scaled @ (q.T @ half)) @ q.T
        result += self.bulk**2 * x
        return np.asarray(result)

    @cached_property
    def _scaled(self) -> Array:
        return np.asarray(self.vectors * self.values)

    @cached_property
    def _in_single_precision(self) -> "Factor":
        vectors = None if self.vectors is None else self.vectors.astype(np.float32)
        return Factor(self.bulk, self.values.astype(np.float32), vectors)


@dataclass(frozen=True, eq=False)
class Congruence:
    """The map X → FXF, block by block."""

    factors: tuple[Factor, ...]

    def __call__(self, x: Blocks) -> Blocks:
        return self.unsymmetrized(x).map(symmetrize)

    def unsymmetrized(self, x: Blocks) -> Blocks:
        """The image up to an antisymmetric matrix, which no pairing with a cone can see."""
        pairs = zip(self.factors, x.blocks, strict=True)
        return Blocks(x.symmetry, tuple(factor.on_both_sides(block) for factor, block in pairs))


class Whitening:
    """The powers of HΓH, for a projector H. Where that is singular within H, it is filled in."""

    def __init__(self, metric: Blocks, projector: Blocks) -> None:
        self.projector = projector
        scale = max(np.abs(block).sum(axis=1).max() for block in metric.blocks) or 1.0
        pairs = zip(metric.blocks, projector.blocks, strict=True)
        spectra = [_spectrum(block, inside, scale) for block, inside in pairs]
        every = np.concatenate([values for values, _ in spectra])
        regular = every[every > SINGULAR * every.max()]
        fill = regular.min() if len(regular) else 1.0
        self._spectra = [
            (np.where(values < -scale / 2, 0, np.maximum(values, fill)), vectors)
            for values, vectors in spectra
        ]

    @cached_property
    def suits_single_precision(self) -> bool:
        """Whether congruences by Γ and its inverse keep some digits, and their range, there."""
        values = np.concatenate([values[values > 0] for values, _ in self._spectra])
        low, high = values.min(initial=np.inf), values.max(initial=0)
        return bool(high / SINGLE_CONDITION <= low and 1 / SINGLE_RANGE < low < SINGLE_RANGE)

    def power(self, exponent: float) -> Congruence:
        """The congruence by (HΓH)^exponent, which is zero outside the range of H."""
        return Congruence(tuple(_power(*spectrum, exponent) for spectrum in self._spectra))

    @cached_property
    def frame(self) -> Congruence:
        """From Z to A; and from a covariance to its whitened form."""
        return self.power(-0.5)

    @cached_property
    def root(self) -> Congruence:
        """From A to Z; and from a whitened covariance back."""
        return self.power(0.5)


def _spectrum(metric: Array, projector: Array, scale: float) -> tuple[Array, Array | None]:
    """The eigenvalues of HΓH, with -`scale` marking the directions outside H."""
    if not is_identity(projector):
        metric = projector @ metric @ projector - scale * (np.eye(len(metric)) - projector)
    if is_diagonal(metric):
        return metric.diagonal(), None
    values, vectors = np.linalg.eigh(metric)
    return values, vectors


def _power(values: Array, vectors: Array | None, exponent: float) -> Factor:
    powers = np.power(values, exponent, out=np.zeros(len(values)), where=values > 0)
    if vectors is not None and len(values) >= LOW_RANK_FROM:
        # If most eigenvalues are equal, the middle one is among them.
        middle = len(values) // 2
        apart = np.abs(values - values[middle]) > SAME_EIGENVALUE * values[middle]
        if apart.mean() <= LOW_RANK_SHARE:
            bulk = float(powers[middle])
            return Factor(bulk, powers[apart] - bulk, np.ascontiguousarray(vectors[:, apart]))
    return Factor(0.0, powers, vectors)
