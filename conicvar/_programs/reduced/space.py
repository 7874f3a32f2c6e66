"""The unknown A of a program: coordinates z in which the side constraints hold by themselves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import (
    Packing,
    is_identity,
    null_space,
    range_basis,
    root_factor,
    sandwich,
    sparse_eigh,
    spectral_map,
    symmetrize,
)
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.restrictions.base import AffineSet
from conicvar._programs.reduced.whitening import SINGULAR
from conicvar._support.inputs import Array, Sparse

#: In a product of two bases, an entry below this share of the largest stands for an exact zero.
BASIS_ERROR = 1e-11


@dataclass(frozen=True)
class Compression:
    """A's compression to a subspace, as rows in z, and the way back for its multiplier."""

    rows: Sparse
    sizes: Array
    pack: Callable[[Blocks], Array]  # the same compression of a known matrix
    lift: Callable[[Array], Blocks]


class Space:
    """Each block is A = B Z B' for a *frame* B, and the Z's are packed in z.

    Frames span the complement of X when AX = 0 is required. Given a `metric` Γ they also whiten
    it, B'ΓB = I, which makes the variance of Y'AY a plain sum of squares. A support mask or the
    spectral class is not a congruence, so then the frames are I and z mixes the rows of `span`.
    """

    def __init__(self, problem: Reduced, metric: Blocks | None = None) -> None:
        self.problem, self.symmetry, self.metric = problem, problem.symmetry, metric
        self.span = self._span()
        self.is_plain = self.span is not None or (
            metric is None and problem.restrictions.residuals is None
        )

    @cached_property
    def frames(self) -> list[Array]:
        if self.is_plain:
            return [np.eye(size) for size in self.symmetry.packing.sizes]
        return self._frames(self.metric)

    @cached_property
    def packing(self) -> Packing:
        return Packing([frame.shape[1] for frame in self.frames])

    @property
    def dimension(self) -> int:
        return self.packing.length if self.span is None else int(self.span.shape[0])

    @property
    def is_dense(self) -> bool:
        return any(np.count_nonzero(frame) > len(frame) for frame in self.frames)

    def matrix(self, z: Array) -> Blocks:
        if self.span is not None:
            return self.symmetry.unpack(self.span.T @ z)
        return self._unpack(self.frames, z)

    def coordinates(self, matrix: Blocks) -> Array:
        """The inverse of `matrix`."""
        if self.is_plain:
            return self.gradient(matrix)
        return self._pack([np.linalg.pinv(frame).T for frame in self.frames], matrix)

    def gradient(self, matrix: Blocks) -> Array:
        """The vector c with c'z = tr(A · matrix)."""
        if self.span is not None:
            return np.asarray(self.span @ matrix.vector())
        return self._pack(self.frames, matrix)

    @cached_property
    def pinned(self) -> AffineSet | None:
        """The admissible estimators, if a side constraint leaves them no slack."""
        pinning = self.problem.restrictions.pinning
        return None if pinning is None else pinning.affine_set(self)

    def typical(self, vector: Array) -> float:
        """The root mean square eigenvalue of packed blocks; one if they are zero."""
        return float(np.linalg.norm(vector) / np.sqrt(max(self.packing.sizes.sum(), 1))) or 1.0

    def pull(self, rows: Sparse) -> Sparse:
        """`gradient` for many matrices at once, given as rows of `Blocks.vector`s."""
        if self.is_plain:
            return rows if self.span is None else rows @ self.span.T
        columns, pulled = sparse.csc_array(rows), []
        for part, frame in zip(self.symmetry.packing.slices, self.frames, strict=True):
            block = sparse.coo_array(columns[:, part])
            used, position = np.unique(block.row, return_inverse=True)
            compact = sparse.csr_array(
                (block.data, (position, block.col)), (len(used), block.shape[1])
            )
            image = sparse.coo_array(sandwich(compact, frame))
            shape = (rows.shape[0], image.shape[1])
            pulled.append(sparse.coo_array((image.data, (used[image.row], image.col)), shape))
        return sparse.hstack(pulled, format="csr")

    def project(self, matrix: Blocks) -> Blocks:
        """The nearest matrix that meets the side constraints."""
        if self.span is not None:
            return self.matrix(self.gradient(matrix))
        if self.problem.restrictions.residuals is None:
            return matrix
        return matrix.compress(self.problem.residual_projector)

    def congruence(self, left: list[Array], right: list[Array] | None = None) -> Sparse:
        """Rows in z that give left' A right in each block, weighted for its multiplicity."""
        return self._in_frames(self._framed(left), None if right is None else self._framed(right))

    def quadratic(self, first: Blocks, second: Blocks | None = None) -> Sparse:
        """Rows F with ‖Fz‖² = tr(A · first · A · second), for PSD matrices."""

        return self._in_frames(
            self._factors(first), None if second is None else self._factors(second)
        )

    def quadratic_multiplier(self, metric: Blocks, u: Array) -> Blocks:
        """The G with tr(AG) = u'Fz, for the rows F of `quadratic(metric)`."""
        pairs = zip(self.frames, self._factors(metric), strict=True)
        return self._unpack([np.linalg.pinv(frame).T @ factor for frame, factor in pairs], u)

    def _factors(self, matrix: Blocks) -> list[Array]:
        pairs = zip(self.frames, matrix.blocks, strict=True)
        return [root_factor(frame.T @ block @ frame) for frame, block in pairs]

    def compression(self, bases: list[Array]) -> Compression:
        sizes = np.array([basis.shape[1] for basis in bases])
        pack, lift = partial(self._pack, bases), partial(self._unpack, bases)
        return Compression(self.congruence(bases), sizes, pack, lift)

    def on_means(self) -> Compression:
        """The matrices that (C2) requires to be PSD, with the null space of AX = 0 removed."""
        if self.problem.spectral is not None and self.problem.any_mean:
            rays = self.problem.spectral.basis.projectors()
            sizes = np.ones(rays.shape[0], dtype=int)
            return Compression(
                self.pull(rays),
                sizes,
                lambda matrix: rays @ matrix.vector(),
                lambda x: self.symmetry.unpack(rays.T @ x),
            )
        if self.is_plain and self.metric is not None:
            pairs = zip(self.projected_means, self._floored_metric.blocks, strict=True)
            return self.compression([v @ spectral_map(v.T @ g @ v, np.sqrt) for v, g in pairs])
        if self.is_plain:
            return self.compression(self.projected_means)
        pairs = zip(self.frames, self.projected_means, strict=True)
        return self.compression([np.linalg.pinv(b.T)[:, : v.shape[1]] for b, v in pairs])

    @cached_property
    def mean_projector(self) -> Blocks:
        """The projector on what A can see of M: its projection on the complement of X."""
        if self.problem.restrictions.residuals is None:
            return self.problem.mean_projector
        return Blocks(self.symmetry, tuple(v @ v.T for v in self.projected_means))

    @cached_property
    def projected_means(self) -> list[Array]:
        problem = self.problem
        pairs = zip(problem.residual_projector.blocks, problem.mean_projector.blocks, strict=True)
        return [range_basis(_product(residual, means)) for residual, means in pairs]

    @cached_property
    def mixer(self) -> Array | None:
        """Where no frame can whiten, a matrix T for which z = Tu does, and otherwise None."""
        if self.span is None or self.metric is None or not self.dimension:
            return None
        _, values, right = np.linalg.svd(self.quadratic(self._floored_metric).toarray(), False)
        return np.asarray(right.T / np.maximum(values, SINGULAR * values[0]))

    @cached_property
    def _floored_metric(self) -> Blocks:
        """The metric, with its least positive eigenvalue as the unit and in place of zeros."""
        assert self.metric is not None
        values = np.concatenate(self.metric.eigenvalues)
        least = values[values > SINGULAR * values.max()].min(initial=values.max()) or 1.0
        return self.metric.spectral_map(lambda x: np.maximum(x / least, 1))

    def _frames(self, metric: Blocks | None) -> list[Array]:
        frames = [range_basis(block) for block in self.problem.residual_projector.blocks]
        if metric is not None and metric.norm() > 0:
            typical = metric.trace() / self.symmetry.n
            floor = SINGULAR * metric.norm() / typical
            for k, (frame, block) in enumerate(zip(frames, metric.blocks, strict=True)):
                values, vectors = sparse_eigh(frame.T @ block @ frame / typical)
                frames[k] = frame @ vectors / np.sqrt(np.where(values > floor, values, 1))
        for k, means in enumerate(self.projected_means):
            if 0 < means.shape[1] < frames[k].shape[1]:  # Make (C2) a leading block of Z.
                frames[k] = frames[k] @ np.linalg.qr(frames[k].T @ means, mode="complete")[0]
        return frames

    def _span(self) -> Sparse | None:
        """Orthonormal rows that span the admissible A, unless frames can describe them."""
        problem, spanning = self.problem, self.problem.restrictions.spanning
        if spanning is None:
            return None
        span = spanning.span(problem)
        others = (r for r in problem.restrictions if r is not spanning)
        equations = [rows for other in others for rows in other.equations(problem, span)]
        if equations and span.shape[0]:
            span = sparse.csr_array(null_space(np.vstack(equations)).T) @ span
        return span

    def _pack(self, bases: list[Array], matrix: Blocks) -> Array:
        parts = zip(bases, matrix.blocks, self.symmetry.multiplicities, strict=True)
        return np.concatenate([np.sqrt(m) * Packing.pack_one(v.T @ x @ v) for v, x, m in parts])

    def _unpack(self, bases: list[Array], packed: Array) -> Blocks:
        blocks = Packing([basis.shape[1] for basis in bases]).unpack(packed)
        parts = zip(bases, blocks, self.symmetry.multiplicities, strict=True)
        return Blocks(
            self.symmetry, tuple(symmetrize(v @ x @ v.T) / np.sqrt(m) for v, x, m in parts)
        )

    def _framed(self, bases: list[Array]) -> list[Array]:
        products = [frame.T @ basis for frame, basis in zip(self.frames, bases, strict=True)]
        # Rounding in place of exact zeros would make the rows dense.
        return [p * (np.abs(p) > BASIS_ERROR * np.abs(p).max(initial=0)) for p in products]

    def _in_frames(self, left: list[Array], right: list[Array] | None) -> Sparse:
        blocks = []
        for k, part in enumerate(self.packing.slices):
            whole = sparse.eye_array(part.stop - part.start, format="csr")
            columns = whole if self.span is None else self.span[:, part]
            blocks.append(sandwich(columns, left[k], None if right is None else right[k]).T)
        stack = sparse.block_diag if self.span is None else sparse.vstack
        return sparse.csr_array(stack(blocks))


def _product(first: Array, second: Array) -> Array:
    return second if is_identity(first) else first if is_identity(second) else first @ second
