"""The projection on the equations of (C1), in whitened coordinates.

For each piece of the cone, pairings(FZF - W) = image(slack). A point that misses them by r is
moved along the gradients of the equations, with multipliers y that solve

    pairings(K · Σ member(y) · K) + image(lift(y)) = r,    K = F².

If the pairings saw every entry, the inverse would be the congruence by K⁻¹. That serves as the
preconditioner for conjugate gradients. Small systems are inverted outright.
"""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from conicvar._model.cones.pieces import AlignedRays, Piece, Rays
from conicvar._reduced.whitening import Congruence, Whitening
from conicvar._support.inputs import Array
from conicvar._support.linalg import conjugate_gradients
from conicvar._symmetry.symmetry import Blocks

#: How far each solve reduces the residual left by the one before. Looser solves cost more steps.
REDUCTION = 0.1
#: How many past solves each one starts from.
RECYCLED = 8
#: One pattern's system is written out and inverted up to this many equations.
INVERSE_LIMIT = 1500
#: Any other system is, by one product for each equation, up to this many.
PROBING_LIMIT = 150


class MatrixSlack:
    """A section's slack, the PSD matrix FPF that agrees with A - W on its span."""

    def __init__(self, piece: Piece, whitening: Whitening) -> None:
        self.piece, self.frame = piece, whitening.frame
        self.length = int(np.sum(piece.symmetry.packing.sizes**2))
        self.inverse, self._metric = whitening.power(-1), whitening.power(1)

    def image(self, slack: Array) -> Array:
        return self.piece.pairings(self.frame.lopsided(self.piece.symmetry.unflatten(slack)))

    def lift(self, y: Array) -> Array:
        return self.frame(self.piece.member(y)).flat()

    def normal(self, y: Array) -> Array:
        return self.piece.pairings(self.inverse.lopsided(self.piece.member(y)))

    def precondition(self, residual: Array) -> Array:
        return self.piece.pairings(self._metric.lopsided(self.piece.member(residual)))


class RaySlack:
    """A number for each generator, in units of that generator's whitened norm."""

    def __init__(self, piece: Rays, whitening: Whitening) -> None:
        self.piece, self.length = piece, piece.dimension
        if isinstance(piece, AlignedRays):
            self._norms = piece.eigenbasis.diagonal(whitening.frame(piece.symmetry.identity()))
        else:
            self._norms = np.array([whitening.frame(g).frobenius() for g in piece.generators])

    def image(self, slack: Array) -> Array:
        return np.asarray(self._norms * slack)

    def lift(self, y: Array) -> Array:
        return self.image(y)

    def normal(self, y: Array) -> Array:
        return np.asarray(self._norms**2 * y)

    def precondition(self, residual: Array) -> Array:
        return np.asarray(residual / self._norms**2)


class Projection:
    """Projects `copies` of Z, which must also agree, followed by the slacks unless `merged`."""

    def __init__(
        self,
        weights: Blocks,
        whitening: Whitening,
        slacks: Sequence[MatrixSlack | RaySlack],
        copies: int,
        *,
        merged: bool,
    ) -> None:
        self._symmetry, self._slacks, self._copies = weights.symmetry, slacks, copies
        self._frame, self._inverse, self._merged = whitening.frame, whitening.power(-1), merged
        self._inside = whitening.power(0) if copies > 1 else None
        self._targets = self._pairings(weights)
        ends = np.cumsum([slack.piece.dimension for slack in slacks])
        self._parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self._recent = deque[tuple[Array, Array]](maxlen=RECYCLED)
        self._dual, self._image = np.zeros(len(self._targets)), np.zeros(len(self._targets))

    @property
    def coordinates(self) -> list[Array]:
        """Σ in each piece of the cone, at the last point."""
        return self._split(self._dual)

    def __call__(self, parts: list[Array], step: float) -> list[Array]:
        zs, slacks = parts[: self._copies], parts[self._copies :]
        z = self._symmetry.unflatten(zs[0] if len(zs) == 1 else np.mean(zs, axis=0))
        z = z if self._inside is None else self._inside(z)
        missed = self._targets - self._pairings(self._frame.lopsided(z))
        for slack, p, part in zip(self._slacks, slacks, self._parts, strict=False):
            missed[part] += slack.image(p)
        ys = self._split(step * self._solve(missed / step))
        z = z.plus(self._frame(self._member(ys)), 1 / self._copies)
        moved = [p - s.lift(y) for p, s, y in zip(slacks, self._slacks, ys, strict=False)]
        return [z.flat()] * self._copies + moved

    def _solve(self, right: Array) -> Array:
        if self._direct is not None:
            self._dual = self._direct(right)
            return self._dual
        before, residual = self._dual, right - self._image
        if self._recent:  # The best combination of the recent changes costs no product.
            changes, images = (np.array(rows) for rows in zip(*self._recent, strict=True))
            mixture = np.linalg.lstsq(changes @ images.T, changes @ residual, rcond=1e-10)[0]
            self._dual, residual = before + mixture @ changes, residual - mixture @ images
        change, left = conjugate_gradients(self._normal, residual, REDUCTION, self._precondition)
        self._dual, image = self._dual + change, right - left
        if length := np.linalg.norm(self._dual - before):
            self._recent.append(((self._dual - before) / length, (image - self._image) / length))
        self._image = image
        return self._dual

    def _normal(self, y: Array) -> Array:
        ys = self._split(y)
        total = self._pairings(self._inverse.lopsided(self._member(ys))) / self._copies
        if not self._merged:
            total += np.concatenate([s.normal(y) for s, y in zip(self._slacks, ys, strict=True)])
        return total

    def _precondition(self, residual: Array) -> Array:
        pairs = zip(self._slacks, self._split(residual), strict=True)
        return np.concatenate([slack.precondition(part) for slack, part in pairs])

    @cached_property
    def _direct(self) -> Callable[[Array], Array] | None:
        count, slack = len(self._targets), self._slacks[0]
        alone = len(self._slacks) == 1 and isinstance(slack, MatrixSlack)
        if alone and count <= INVERSE_LIMIT and slack.piece.flat_basis.nnz <= 4 * INVERSE_LIMIT:
            assert isinstance(slack, MatrixSlack)
            system = _written_out(slack.piece, self._inverse) / self._copies
            system += 0 if self._merged else _written_out(slack.piece, slack.inverse)
        elif count <= PROBING_LIMIT:
            system = np.array([self._normal(unit) for unit in np.eye(count)])
        else:
            return None
        scale = system.diagonal() ** -0.5
        try:
            inverse = scale[:, None] * np.linalg.inv(scale[:, None] * system * scale) * scale
        except np.linalg.LinAlgError:
            return None
        # Solving for the change keeps the inverse's own rounding out of the limit.
        return lambda right: self._dual + inverse @ (right - system @ self._dual)

    def _split(self, vector: Array) -> list[Array]:
        return [vector[part] for part in self._parts]

    def _pairings(self, matrix: Blocks) -> Array:
        return np.concatenate([slack.piece.pairings(matrix) for slack in self._slacks])

    def _member(self, ys: list[Array]) -> Blocks:
        members = (slack.piece.member(y) for slack, y in zip(self._slacks, ys, strict=True))
        return reduce(Blocks.plus, members)


def _written_out(piece: Piece, congruence: Congruence) -> Array:
    """The matrix of y → pairings(K member(y) K), from the entries that the basis touches."""
    columns, start = sparse.csc_array(piece.flat_basis), 0
    total = np.zeros((piece.dimension, piece.dimension))
    for k in (factor.dense for factor in congruence.factors):
        block, start = columns[:, start : start + k.size], start + k.size
        used = np.flatnonzero(np.diff(block.indptr))
        (i, j), block = np.divmod(used, len(k)), sparse.csr_array(block[:, used])
        total += block @ (block @ (k[i][:, i] * k[j][:, j])).T
    return total
