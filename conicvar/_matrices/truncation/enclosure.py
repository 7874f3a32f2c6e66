"""Bounds on Y'W⁺Y from a block Lanczos recurrence, which hold whatever the next steps would bring.

After m steps, W acts on the Krylov space as a block tridiagonal T. Write g for the blocks of
(T - is)⁻¹ and Γ for Im g_mm. The rest of W can move the first block of the resolvent only within a
Weyl disc, and |x| = (2/π) ∫ (1 - s · Im 1/(x - is)) ds. So the first block of |W| exceeds that of
|T| by at most (2/π) ∫ s · (Im g_m1)'Γ⁻¹(Im g_m1) ds, and falls short of it by at most the same
with Re g_m1.
"""

import numpy as np

from conicvar._matrices.truncation.quadrature import absolute_value_rule
from conicvar._numerics.linalg import symmetrize
from conicvar._support.inputs import Array

#: The rule resolves eigenvalues down to this share of the largest.
RANGE = 1e6
#: Nodes more than this many times above the spectrum are summed in closed form.
FAR = 1000


class Enclosure:
    """Bounds from the Lanczos steps so far. `extend` takes one more step.

    Args:
        alphas: The diagonal blocks of T, from enough steps to show the scale of W.
        betas: The R of Y = QR, and then the blocks of T below its diagonal.
    """

    def __init__(self, alphas: list[Array], betas: list[Array]) -> None:
        self._first_block = alphas[0]
        self._start = betas[0]
        largest_block = max(np.linalg.norm(block, 2) for block in (*alphas, *betas[1:]))
        spectral_bound = 4 * largest_block or 1.0
        self._least_resolved = spectral_bound / RANGE

        self._rule = absolute_value_rule(RANGE)
        nodes = self._rule.nodes * self._least_resolved
        weights = self._rule.weights * self._least_resolved
        is_near = nodes < FAR * spectral_bound
        self._nodes = nodes[is_near, None, None]
        self._weights = weights[is_near, None, None]

        # Far above the spectrum the integrand is x² / s², and its resolvent form would cancel.
        first_block_of_square = alphas[0] @ alphas[0]
        if len(betas) > 1:
            first_block_of_square += betas[1].T @ betas[1]
        self._tail = first_block_of_square * np.sum(weights[~is_near] / nodes[~is_near] ** 2)

        # At each node s: the corner blocks g_11, g_m1 and g_mm of the resolvent (T - is)⁻¹.
        self._shifts = 1j * self._nodes * np.eye(len(alphas[0]))
        self._g11 = self._gm1 = self._gmm = np.linalg.inv(alphas[0] - self._shifts)
        for alpha, beta in zip(alphas[1:], betas[1:], strict=True):
            self.extend(alpha, beta)

    def extend(self, alpha: Array, beta: Array) -> None:
        """Border T by one block, and update the resolvent's corners by a Schur complement."""
        link = beta @ self._gm1
        self._gmm = np.linalg.inv(alpha - self._shifts - beta @ self._gmm @ beta.T)
        self._gm1 = -self._gmm @ link
        self._g11 = self._g11 - link.swapaxes(1, 2) @ self._gm1

    def bounds(self, *, exhausted: bool = False) -> tuple[Array, Array]:
        """A lower and an upper bound in the Loewner order.

        If the Krylov space is `exhausted`, T is all of W, and only the quadrature's error is left.
        """
        eye = np.eye(len(self._first_block))
        integrand = eye - self._nodes * self._g11.imag
        absolute = np.sum(self._weights * integrand, axis=0) + self._tail
        below = above = 2 * self._rule.error * (absolute + self._least_resolved * eye)
        if not exhausted:
            below = below + self._room_to_move(self._gm1.real)
            above = above + self._room_to_move(self._gm1.imag)
        return self._positive_part(absolute - below), self._positive_part(absolute + above)

    def resolution(self) -> Array:
        """For each column, the width of the bounds that the quadrature alone accounts for."""
        lower, upper = self.bounds(exhausted=True)
        return np.diag(upper - lower)

    def _positive_part(self, absolute: Array) -> Array:
        """Y'W⁺Y from the first block of |W|, since W⁺ = (W + |W|) / 2."""
        return symmetrize(self._start.T @ (self._first_block + absolute) @ self._start) / 2

    def _room_to_move(self, part: Array) -> Array:
        """The integral of s · part'Γ⁻¹part, for the real or the imaginary part of g_m1."""
        terms = part.swapaxes(1, 2) @ np.linalg.solve(self._gmm.imag, part)
        return np.asarray(np.sum(self._weights * self._nodes * terms, axis=0))
