"""The arithmetic of bread · (scores' A scores) · bread'."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from conicvar._matrices.operators.base import Combination, Identity, Operator
from conicvar._matrices.truncation.balanced import BalancedTruncation
from conicvar._matrices.truncation.base import Truncation
from conicvar._numerics.linalg import ROUNDING, symmetrize
from conicvar._regression.fit import Fit
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array

#: A variance below this share of the one that ignores all dependence is zero by construction. It
#: allows for effects that another package absorbed to about six digits.
VANISHING = 1e-9
#: Below this condition of the bread it can wait until the end, which saves a pass over the rows.
WELL_CONDITIONED = 100
#: Above this one, a covariance is kept in the coordinates of orthonormal regressors.
ILL_CONDITIONED = 1e6


@dataclass(frozen=True)
class Framed:
    """The covariance frame · inner · frame'.

    If terms are nearly collinear, a contrast's variance is a small difference of the matrix's huge
    entries. Applying the frame to the contrast first avoids that.
    """

    inner: Array
    frame: Array | None = None

    @cached_property
    def matrix(self) -> Array:
        return self.inner if self.frame is None else self.between(np.eye(len(self.frame)))

    def between(self, directions: Array) -> Array:
        """The covariance of the combinations in the rows of `directions`."""
        turned = directions if self.frame is None else directions @ self.frame
        return symmetrize(turned @ self.inner @ turned.T)

    def along(self, directions: Array) -> Array:
        """The variance along each direction."""
        turned = directions if self.frame is None else directions @ self.frame
        return np.asarray(np.einsum("ij,ij->i", turned @ self.inner, turned))


def sandwich(
    fit: Fit, operator: Operator, copies: Array | None = None, corrected: bool = False
) -> tuple[Framed, float]:
    """The covariance, and the relative error of its diagonal.

    Each row stands for so many independent `copies`. If `corrected`, the meat's negative
    eigenvalues are set to zero.
    """
    scores = fit.scores if copies is None else fit.scores / np.sqrt(copies)[:, None]
    covariance, error = _uncorrected(fit, operator, scores)
    if not corrected or operator._is_psd() or _is_psd(covariance.inner):
        return covariance, error
    # The correction is added to the covariance, which keeps the digits that were just won.
    negative = negative_part(symmetrize(operator._form(scores)[0]))
    outer = fit.bread if covariance.frame is None else covariance.frame.T
    added = negative if outer is None else symmetrize(outer @ negative @ outer.T)
    return replace(covariance, inner=covariance.inner + added), error


def _uncorrected(fit: Fit, operator: Operator, scores: Array) -> tuple[Framed, float]:
    terms = operator.terms if isinstance(operator, Combination) else [(1, operator)]
    exact = all(
        not isinstance(t, Truncation) or isinstance(t, BalancedTruncation) for _, t in terms
    )
    if fit.bread is None or (exact and fit.condition < WELL_CONDITIONED):
        meat, error = operator._form(scores)
        matrix = meat if fit.bread is None else fit.bread @ meat @ fit.bread.T
    elif fit.root is None or fit.condition < ILL_CONDITIONED:
        # With the bread applied first, it cannot magnify an error.
        matrix, error = operator._form(scores @ fit.bread.T)
    else:
        # An iteration must also see the terms' own columns, for its error to be about them.
        y, rank = scores @ fit.root, fit.root.shape[1]
        inner, error = operator._form(y if exact else np.hstack([y, y @ fit.root.T]))
        return Framed(symmetrize(inner[:rank, :rank]), fit.root), error
    return Framed(symmetrize(matrix)), error


def _is_psd(matrix: Array) -> bool:
    """Judged with each term on its own scale."""
    scales = np.sqrt(np.abs(np.diag(matrix)))
    scales[scales == 0] = 1
    return bool(np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0] >= -ROUNDING)


def negative_part(matrix: Array) -> Array:
    """(|A| - A)/2 for a symmetric A whose rows may differ in scale by any factor.

    `eigh` finds each eigenvalue only to the rounding error of the largest. The Jacobi SVD of Drmač
    and Veselić (2008) finds small ones to their own precision. With A = USV', |A| is VSV'.
    """
    from scipy.linalg.lapack import dgejsv

    # The options ask for pivoting on both rows and columns, and keep tiny values as they are.
    values, left, right, scaling, _, status = dgejsv(matrix, joba=2, jobr=0, jobp=0)
    if status:
        raise ConicVarError("the eigenvalues of the meat did not converge; rescale the regressors")
    values = values * scaling[0] / scaling[1]
    # Where the two singular vectors agree, the eigenvalue is positive and adds nothing.
    other = np.einsum("ij,ij->j", left, right) < 1 - ROUNDING
    return symmetrize((right - left)[:, other] * values[other] @ right[:, other].T) / 2


def rounding_level(fit: Fit) -> Framed:
    """A covariance of the size below which a variance is only rounding error."""
    ehw = sandwich(fit, Identity(len(fit.scores)))[0]
    bread = fit.bread if ehw.frame is None else np.eye(len(ehw.inner))
    rounding = 0.0 if bread is None else fit.rounding**2 * bread
    return replace(ehw, inner=VANISHING * ehw.inner + rounding)
