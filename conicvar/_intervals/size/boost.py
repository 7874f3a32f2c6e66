"""Other ways to write the same interval, for which the bound on its size can be far sharper.

The interval c'Y ± ‖F'Y‖ misses when Y'(cc' - FF')Y > 0. For any vector b, with γ = √(1 + b'b),

    c̃ = γc + Fb   and   F̃ = F + cb' + Fbb'/(1 + γ)

give the same form: c̃c̃' - F̃F̃' = cc' - FF'. That is a Lorentz *boost*. If F annihilates the means,
the bound of `bound.py` for (c̃, F̃) therefore holds for the interval too. It is exact when c̃'Y and
F̃'Y are independent. Every b is valid, so no search for one need be trusted. But to cover the sums
of some covariances, one b must serve them all.
"""

from dataclasses import dataclass

import numpy as np

from conicvar._numerics.linalg import EPSILON, PRODUCT_ERROR
from conicvar._support.inputs import Array

#: Weights this large stand for infinite ones, and still leave every product finite.
NEVER_MISSES = 1e60


def boosting(boost: Array, critical_value: float = 1.0) -> Array:
    """The matrix that takes the columns (c, F) of the interval c'Y ± z‖F'Y‖ to (c̃, F̃)."""
    gamma = np.sqrt(1 + boost @ boost)
    matrix = np.empty((len(boost) + 1,) * 2)
    matrix[0, 0] = gamma
    matrix[0, 1:] = matrix[1:, 0] = boost
    matrix[1:, 1:] = np.eye(len(boost)) + np.outer(boost, boost) / (1 + gamma)
    matrix[1:] *= critical_value
    return matrix


def slowed(boost: Array, factor: float) -> Array:
    """The boost that keeps the direction of c̃ when F grows by a `factor` of at least one."""
    velocity = boost / np.sqrt(1 + boost @ boost) / factor
    return np.asarray(velocity / np.sqrt(1 - velocity @ velocity))


def conditional_weights(joints: Array, columns: Array) -> Array:
    """The λ of the bound Φ(λ), for an estimate and its loadings, which are the `columns`.

    There is a row for each covariance in `joints`. Where the estimate is constant it never misses,
    and the weights are `NEVER_MISSES`.
    """
    products = columns.T @ joints @ columns
    spreads = np.sqrt(np.abs(np.einsum("kii->ki", joints))) @ np.abs(columns)
    rounding = 4 * EPSILON * spreads**2
    moves = products[:, 0, :1] > rounding[:, :1]
    variances = np.where(moves, products[:, 0, :1], 1)
    across = products[:, 0, 1:]
    explained = across[:, :, None] * (across / variances)[:, None, :]
    values = np.linalg.eigvalsh(products[:, 1:, 1:] - explained)
    doubt = rounding[:, 1:].sum(axis=1) + PRODUCT_ERROR * np.einsum("kii->k", products[:, 1:, 1:])
    return np.where(moves, np.maximum(values - doubt[:, None], 0) / variances, NEVER_MISSES)


@dataclass(frozen=True)
class Recentred:
    """An interval as its bound sees it: the estimate c + Ka, beside the loadings K.

    The bound is homogeneous in K while Ka stays as it is, so a search works with these.
    """

    factor: Array
    shift: Array

    @staticmethod
    def of(loadings: Array, boost: Array) -> "Recentred":
        """The inverse of `interval`."""
        gamma = np.sqrt(1 + boost @ boost)
        unboosted = loadings - np.outer(loadings @ boost, boost) / (gamma * (1 + gamma))
        return Recentred(unboosted / gamma, gamma * boost)

    @property
    def columns(self) -> Array:
        """The estimate and the loadings, in the coordinates of c and of the rows of K."""
        first = np.eye(1, 1 + len(self.shift))
        return np.vstack([first, np.column_stack([self.factor @ self.shift, self.factor])])

    def times(self, multiple: float) -> "Recentred":
        """Longer loadings, beside the same estimate."""
        return Recentred(multiple * self.factor, self.shift / multiple)

    def interval(self) -> tuple[Array, Array]:
        """The F and the b for which the bound is that of these columns."""
        gamma = np.sqrt((1 + np.sqrt(1 + 4 * self.shift @ self.shift)) / 2)
        boost = self.shift / gamma
        return gamma * self.factor @ boosting(boost)[1:, 1:], boost

    def trimmed(self, share: float) -> "Recentred":
        """With orthogonal columns, and without those that are below this `share` of the longest."""
        left, lengths, right = np.linalg.svd(self.factor, full_matrices=False)
        kept = lengths > share * lengths[0]
        return Recentred(left[:, kept] * lengths[kept], right[kept] @ self.shift)
