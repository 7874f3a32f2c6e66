"""The projection on the equations of (C1), in whitened coordinates.

For each piece of the cone, pairings(FZF - W) = image(slack). A point that misses them by r is
moved along the gradients of the equations, with multipliers y that solve

    pairings(K · Σ member(y) · K) + image(lift(y)) = r,    K = F².

If the pairings saw every entry, the inverse would be the congruence by K⁻¹. That serves as the
preconditioner for conjugate gradients. They need only a digit or two, so in large blocks they
run in single precision. Small systems are inverted outright.
"""

from collections import deque
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from conicvar._design.cones.pieces import AlignedRays, Completion, Piece, Rays
from conicvar._matrices.symmetry.symmetry import LARGE_BLOCK, Blocks
from conicvar._numerics.linalg import conjugate_gradients
from conicvar._programs.reduced.spectra import Spectrum
from conicvar._programs.reduced.whitening import Congruence, Whitening
from conicvar._support.inputs import Array

#: How far each solve reduces the residual left by the one before. Looser solves cost more steps.
REDUCTION = 0.1
#: How many past solves each one starts from.
RECYCLED = 8
#: Among those, a direction is redundant below this share of the largest singular value.
DEPENDENT = 1e-10
#: One pattern's system is written out and inverted up to this many equations.
INVERSE_LIMIT = 1500
#: Any other system is, by one product for each equation, up to this many.
PROBING_LIMIT = 400


class MatrixSlack:
    """A section's slack: a PSD matrix P, and a number λ ≥ 0 for each of its inequalities H.

    FPF + Σ λH agrees with A - W on the section's span. The numbers follow P in one vector.
    """

    def __init__(self, piece: Piece, whitening: Whitening) -> None:
        self.piece, self.frame = piece, whitening.frame
        self._entries = int(np.sum(piece.symmetry.packing.sizes**2))
        self.length = self._entries + len(piece.inequalities)
        self.inverse, self._metric = whitening.power(-1), whitening.power(1)
        self.suits_single = whitening.suits_single_precision and not len(piece.inequalities)
        # Each λ is in the units of a whitened entry.
        self._unit = self.frame(piece.symmetry.identity()).trace() / piece.symmetry.n
        self.rows = self._unit * piece.inequalities

    def prox(self, point: Array, step: float) -> Array:
        matrix, numbers = np.split(point, [self._entries])
        spectrum = Spectrum(self.piece.symmetry.unflatten(matrix))
        positive = spectrum.compose(np.maximum(spectrum.values, 0)).flat()
        return np.append(positive, np.maximum(numbers, 0)) if len(numbers) else positive

    def proof(self, slack: Array) -> Completion | None:
        psd = self.frame(self.piece.symmetry.unflatten(slack))
        return Completion(psd, self._unit * slack[self._entries :])

    def image(self, slack: Array) -> Array:
        matrix = self.frame.unsymmetrized(self.piece.symmetry.unflatten(slack))
        return np.asarray(self.piece.pairings(matrix) + slack[self._entries :] @ self.rows)

    def lift(self, y: Array) -> Array:
        matrix = self.frame(self.piece.member(y)).flat()
        return np.append(matrix, self.rows @ y) if len(self.rows) else matrix

    def normal(self, y: Array) -> Array:
        image = self.piece.pairings(self.inverse.unsymmetrized(self.piece.member(y)))
        return np.asarray(image + (self.rows @ y) @ self.rows) if len(self.rows) else image

    def precondition(self, residual: Array) -> Array:
        guess = self.piece.pairings(self._metric.unsymmetrized(self.piece.member(residual)))
        unseen = np.diff(self.piece.basis.indptr) == 0
        if unseen.any():  # Only inequalities hold these.
            guess[unseen] = residual[unseen] / np.sum(self.rows[:, unseen] ** 2, axis=0)
        return guess


class RaySlack:
    """A number for each generator, in units of that generator's whitened norm."""

    def __init__(self, piece: Rays, whitening: Whitening) -> None:
        self.piece, self.length = piece, piece.dimension
        if isinstance(piece, AlignedRays):
            self._norms = piece.eigenbasis.diagonal(whitening.frame(piece.symmetry.identity()))
        else:
            self._norms = np.array([whitening.frame(g).frobenius() for g in piece.generators])

    def prox(self, point: Array, step: float) -> Array:
        return np.maximum(point, 0)

    def proof(self, slack: Array) -> Completion | None:
        return None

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
        self._frame = whitening.frame
        self._inverse = whitening.power(-1)
        self._merged = merged
        self._inside = whitening.power(0) if copies > 1 else None
        self._targets = self._pairings(weights)
        ends = np.cumsum([slack.piece.dimension for slack in slacks])
        self._parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self._recent = deque[tuple[Array, Array]](maxlen=RECYCLED)
        self._dual = np.zeros(len(self._targets))
        self._gradients = self._lifted(self._dual)
        in_single = all(isinstance(slack, MatrixSlack) and slack.suits_single for slack in slacks)
        is_large = self._symmetry.packing.sizes.max() >= LARGE_BLOCK
        in_single = in_single and is_large and whitening.suits_single_precision
        self._precision = np.float32 if in_single else np.float64

    @property
    def coordinates(self) -> list[Array]:
        """Σ in each piece of the cone, at the last point."""
        return self._split(self._dual)

    def __call__(self, parts: list[Array], step: float) -> list[Array]:
        zs, slacks = parts[: self._copies], parts[self._copies :]
        z = self._symmetry.unflatten(zs[0] if len(zs) == 1 else np.mean(zs, axis=0))
        z = z if self._inside is None else self._inside(z)

        def moved() -> tuple[Blocks, list[Array]]:
            of_z, of_slacks = self._gradients
            pairs = zip(slacks, of_slacks, strict=True)
            return z.plus(of_z, step / self._copies), [p - step * gradient for p, gradient in pairs]

        # The last multipliers are the first guess. What they miss is found in double precision, so
        # the errors of one solve never carry over to the next.
        guess, guessed_slacks = moved()
        missed = self._targets - self._pairings(self._frame.unsymmetrized(guess))
        for slack, p, part in zip(self._slacks, guessed_slacks, self._parts, strict=False):
            missed[part] += slack.image(p)
        self._dual = self._dual + self._solve(missed / step)
        self._gradients = self._lifted(self._dual)
        projected, projected_slacks = moved()
        return [projected.flat()] * self._copies + projected_slacks

    def _lifted(self, dual: Array) -> tuple[Blocks, list[Array]]:
        """The gradients of the equations in Z and in each slack, times these multipliers."""
        ys = self._split(dual)
        pairs = () if self._merged else zip(self._slacks, ys, strict=True)
        return self._frame(self._member(ys)), [slack.lift(y) for slack, y in pairs]

    def _solve(self, right: Array) -> Array:
        if self._inverted is not None:
            return np.asarray(self._inverted @ right)
        if not (size := np.linalg.norm(right)):
            return right
        start, residual = np.zeros(len(right)), right / size
        if self._recent:  # The best combination of the recent solutions costs no product.
            changes, images = (np.array(rows) for rows in zip(*self._recent, strict=True))
            mixture = np.linalg.lstsq(changes @ images.T, changes @ residual, rcond=DEPENDENT)[0]
            start, residual = mixture @ changes, residual - mixture @ images
        change, left = conjugate_gradients(
            self._normal, residual.astype(self._precision), REDUCTION, self._precondition
        )
        if length := np.linalg.norm(solution := start + change):
            self._recent.append((solution / length, (right / size - left) / length))
        return np.asarray(size * solution)

    def _normal(self, y: Array) -> Array:
        ys = self._split(y)
        total = self._pairings(self._inverse.unsymmetrized(self._member(ys))) / self._copies
        if not self._merged:
            total += np.concatenate([s.normal(y) for s, y in zip(self._slacks, ys, strict=True)])
        return total

    def _precondition(self, residual: Array) -> Array:
        pairs = zip(self._slacks, self._split(residual), strict=True)
        return np.concatenate([slack.precondition(part) for slack, part in pairs])

    @cached_property
    def _inverted(self) -> Array | None:
        count, slack = len(self._targets), self._slacks[0]
        alone = len(self._slacks) == 1 and isinstance(slack, MatrixSlack)
        if alone and count <= INVERSE_LIMIT and slack.piece.flat_basis.nnz <= 4 * INVERSE_LIMIT:
            assert isinstance(slack, MatrixSlack)
            system = _written_out(slack.piece, self._inverse) / self._copies
            system += 0 if self._merged else _written_out(slack.piece, slack.inverse)
            system += slack.rows.T @ slack.rows
        elif count <= PROBING_LIMIT:
            system = np.array([self._normal(unit) for unit in np.eye(count)])
        else:
            return None
        scale = system.diagonal() ** -0.5
        try:
            inverse = scale[:, None] * np.linalg.inv(scale[:, None] * system * scale) * scale
        except np.linalg.LinAlgError:
            return None
        return np.asarray(inverse)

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
        i, j = np.divmod(used, len(k))
        block = sparse.csr_array(block[:, used])
        total += block @ (block @ (k[i][:, i] * k[j][:, j])).T
    return total
