"""The diagonal blocks of a residual projector H = I - QQ', one for each cluster.

A block is H_gg = I - Q_g Q_g', which differs from I in at most k directions. These eigenvectors are
the cluster's *modes*, and with them a power of the block needs no matrix of the cluster's size. A
mode with leverage h has the eigenvalue 1 - h. Where that is zero, X fits a shock within the cluster
exactly. Where it is small, the mode is *influential*, and rounding needs special care.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._numerics.linalg import PRODUCT_ERROR, symmetrize
from conicvar._support.inputs import Array

#: A mode is influential if its eigenvalue is below this. The leverages sum to k, so few can be.
SMALL_EIGENVALUE = 0.01
#: Eigenvalues of H_gg below this count as zero, since 1 - h is no more accurate than that.
ZERO_EIGENVALUE = 1e-10
#: Below this total leverage, the power of a cluster's block is a series that soon converges.
LOW_LEVERAGE = 0.05


@dataclass(frozen=True)
class Stack:
    """The clusters of one size."""

    rows: Array  # clusters x size
    modes: Array  # clusters x size x r: orthogonal columns, whose squares sum to the leverage
    eigenvalues: Array  # clusters x r; exactly zero where X fits the mode

    @staticmethod
    def of(rows: Array, q: Array, floor: float = ZERO_EIGENVALUE) -> "Stack":
        """`q` is the basis on these rows. A mode with an eigenvalue below `floor` is fitted."""
        if q.shape[1] <= q.shape[2]:
            leverage, vectors = np.linalg.eigh(q @ q.swapaxes(1, 2))
            modes = vectors * np.sqrt(np.maximum(leverage, 0))[:, None, :]
        else:
            leverage, vectors = np.linalg.eigh(q.swapaxes(1, 2) @ q)
            modes = q @ vectors
        return Stack(rows, modes, np.where(leverage < 1 - floor, 1 - leverage, 0.0))

    def change(self, exponent: float, floor: float = 0.0) -> Array:
        """The f for which the power of each block is I + modes · diag(f) · modes'.

        The power is zero on the modes whose eigenvalues are at most `floor`.
        """
        powers = np.power(
            self.eigenvalues,
            exponent,
            out=np.zeros(self.eigenvalues.shape),
            where=self.eigenvalues > floor,
        )
        leverage = 1 - self.eigenvalues
        return np.asarray((powers - 1) / np.where(leverage > 0, leverage, np.inf))

    def matrices(self, exponent: float, floor: float = 0.0) -> Array:
        scaled = self.modes * self.change(exponent, floor)[:, None, :]
        return symmetrize(np.eye(self.rows.shape[1]) + scaled @ self.modes.swapaxes(1, 2))


@dataclass(frozen=True)
class Influential:
    """One cluster's influential modes that X does not fit exactly."""

    stack: int
    position: int
    vectors: Array  # size x r, orthonormal
    eigenvalues: Array
    #: n x r: H times each vector, scaled to unit length.
    residuals: Array


@dataclass(frozen=True)
class Leverage:
    basis: Array
    clusters: Ids
    stacks: list[Stack]
    influential: Sequence[Influential] = ()

    @staticmethod
    def of(basis: Array, clusters: Ids, floor: float = ZERO_EIGENVALUE) -> "Leverage":
        """A mode with an eigenvalue below `floor` counts as fitted."""
        stacks = [Stack.of(rows, basis[rows], floor) for rows in clusters.by_size()]
        return Leverage(basis, clusters, stacks)

    @staticmethod
    def accurate(basis: Array, clusters: Ids, error: float) -> "Leverage":
        """Leverage with influential modes to full accuracy, for a basis that is right to `error`.

        Subtracting a leverage from one loses the digits that an outlier's weight rests on. The
        projection of a mode on the other clusters has the squared length h(1 - h), and keeps them.
        """
        found, influential = Leverage.of(basis, clusters), []
        for k, stack in enumerate(found.stacks):
            for g in np.flatnonzero(np.any(stack.eigenvalues <= SMALL_EIGENVALUE, axis=1)):
                rows = stack.rows[g]
                chosen = stack.eigenvalues[g] <= SMALL_EIGENVALUE
                vectors = np.linalg.qr(stack.modes[g][:, chosen])[0]
                outside = -basis @ (basis[rows].T @ vectors)
                outside[rows] = 0
                _, lengths, turn = np.linalg.svd(outside, full_matrices=False)
                eigenvalues = 2 * lengths**2 / (1 + np.sqrt(1 - 4 * lengths**2))
                eigenvalues[lengths <= 100 * error] = 0
                vectors, seen = vectors @ turn.T, eigenvalues > 0
                stack.modes[g][:, chosen], stack.eigenvalues[g, chosen] = (
                    vectors * np.sqrt(1 - eigenvalues),
                    eigenvalues,
                )
                if seen.any():
                    residuals = outside @ turn[seen].T
                    residuals[rows] = vectors[:, seen] * eigenvalues[seen]
                    residuals -= basis @ (basis.T @ residuals)
                    unit = residuals / np.sqrt(eigenvalues[seen])
                    influential.append(
                        Influential(k, int(g), vectors[:, seen], eigenvalues[seen], unit)
                    )
        return replace(found, influential=influential)

    def power(self, y: Array, exponent: float) -> Array:
        """Each cluster's rows of the n x k `y`, times its block's generalised power."""
        result = np.empty(y.shape)
        for stack in self.stacks:
            own = y[stack.rows]
            loads = stack.change(exponent)[:, :, None] * (stack.modes.swapaxes(1, 2) @ own)
            result[stack.rows] = own + stack.modes @ loads
        return result

    def fitted_loadings(self, y: Array) -> tuple[Array, Array]:
        """For each mode that X fits exactly: its cluster, and its product with each column of y."""
        clusters, loadings = [np.empty(0, dtype=np.int64)], [np.empty((0, y.shape[1]))]
        for stack in self.stacks:
            some = np.flatnonzero(np.any(stack.eigenvalues == 0, axis=1))
            if len(some):
                rows, is_fitted = stack.rows[some], stack.eigenvalues[some] == 0
                clusters.append(self.clusters.codes[rows[is_fitted.nonzero()[0], 0]])
                loadings.append((stack.modes[some].swapaxes(1, 2) @ y[rows])[is_fitted])
        return np.concatenate(clusters), np.vstack(loadings)

    def fitted_vectors(self) -> Iterator[Array]:
        """For each cluster that has any, the shocks that X fits, as orthonormal columns."""
        for stack in self.stacks:
            for g in np.flatnonzero(np.any(stack.eigenvalues == 0, axis=1)):
                vectors = np.zeros((len(self.basis), np.count_nonzero(stack.eigenvalues[g] == 0)))
                vectors[stack.rows[g]] = stack.modes[g][:, stack.eigenvalues[g] == 0]
                yield vectors


def block_powers(
    basis: Array, clusters: Ids, y: Array, exponent: float
) -> tuple[Array, Array, Array]:
    """What `Leverage.power` and `fitted_loadings` give, with modes only where leverage is high."""
    powers, stacks = np.empty(y.shape), []
    for rows in clusters.by_size():
        q = basis[rows]
        traces = np.einsum("gij,gij->g", q, q)
        is_low = traces < LOW_LEVERAGE
        if not is_low.all():
            stacks.append(Stack.of(rows[~is_low], q[~is_low]))
            rows, q, traces = rows[is_low], q[is_low], traces[is_low]
        if len(rows):
            powers[rows] = _binomial_series(q, y[rows], exponent, traces.max())
    high = Leverage(basis, clusters, stacks)
    direct = high.power(y, exponent)
    for stack in stacks:
        powers[stack.rows] = direct[stack.rows]
    return powers, *high.fitted_loadings(y)


def _binomial_series(q: Array, y: Array, exponent: float, leverage: float) -> Array:
    """(I - qq')^exponent y, for each cluster. Each term is at most `leverage` times the last."""
    if q.shape[1] == 1:
        return np.asarray(y * (1 - q @ q.swapaxes(1, 2)) ** exponent)
    total = y.copy()
    term = y
    order = 0
    negligible = PRODUCT_ERROR**2 * np.einsum("gij,gij->j", y, y)
    while np.any(leverage**2 * np.einsum("gij,gij->j", term, term) > negligible):
        term = q @ (q.swapaxes(1, 2) @ term * ((order - exponent) / (order + 1)))
        total += term
        order += 1
    return total
