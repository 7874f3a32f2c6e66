"""Functions of a matrix's eigenvalues, from which the proximal maps are built."""

from collections.abc import Sequence

import numpy as np

from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._support.inputs import Array

#: A subspace, as an orthonormal basis in each block; None stands for the whole block.
Subspace = Sequence[Array | None]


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
