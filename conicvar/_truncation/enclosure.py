"""Bounds on Y'W⁺Y from a block Lanczos recurrence, which hold whatever the next steps would bring.

After m steps, W acts on the Krylov space as a block tridiagonal T. Write g for the blocks of
(T - is)⁻¹ and Γ for Im g_mm. The rest of W can move the first block of the resolvent only within a
Weyl disc, and |x| = (2/π) ∫ (1 - s · Im 1/(x - is)) ds. So the first block of |W| exceeds that of
|T| by at most (2/π) ∫ s · (Im g_m1)'Γ⁻¹(Im g_m1) ds, and falls short of it by at most the same
with Re g_m1.
"""

import numpy as np

from conicvar._support.inputs import Array
from conicvar._support.linalg import symmetrize
from conicvar._truncation.quadrature import absolute_value_rule

#: The rule resolves eigenvalues down to this share of the largest.
RANGE = 1e6


class Enclosure:
    """Starts from the first steps, which show the scale of W. `extend` takes one more."""

    def __init__(self, alphas: list[Array], betas: list[Array]) -> None:
        norms = (np.linalg.norm(block, 2) for block in (*alphas, *betas[1:]))
        top, self._rule = 4 * max(norms) or 1.0, absolute_value_rule(RANGE)
        nodes, weights = (x * top / RANGE for x in (self._rule.nodes, self._rule.weights))
        # Far above the spectrum the integrand is x² / s², and its resolvent form would cancel.
        near = nodes < 1000 * top
        self._nodes, self._weights = nodes[near, None, None], weights[near, None, None]
        self._first, self._start, self._unit = alphas[0], betas[0], top / RANGE
        square = alphas[0] @ alphas[0] + sum(beta.T @ beta for beta in betas[1:2])
        self._tail = square * np.sum(weights[~near] / nodes[~near] ** 2)
        self._shifts = 1j * self._nodes * np.eye(len(alphas[0]))
        self._g11 = self._gm1 = self._gmm = np.linalg.inv(alphas[0] - self._shifts)
        for alpha, beta in zip(alphas[1:], betas[1:], strict=True):
            self.extend(alpha, beta)

    def extend(self, alpha: Array, beta: Array) -> None:
        link = beta @ self._gm1
        self._gmm = np.linalg.inv(alpha - self._shifts - beta @ self._gmm @ beta.T)
        self._gm1 = -self._gmm @ link
        self._g11 = self._g11 - link.swapaxes(1, 2) @ self._gm1

    def bounds(self, *, exhausted: bool = False) -> tuple[Array, Array]:
        """A lower and an upper bound in the Loewner order."""
        eye = np.eye(len(self._first))
        absolute = np.sum(self._weights * (eye - self._nodes * self._g11.imag), axis=0) + self._tail
        rounding = 2 * self._rule.error * (absolute + self._unit * eye)
        below, above = (
            rounding + (0 if exhausted else self._reach(part))
            for part in (self._gm1.real, self._gm1.imag)
        )
        lower, upper = (
            symmetrize(self._start.T @ (self._first + absolute + change) @ self._start) / 2
            for change in (-below, above)
        )
        return lower, upper

    def resolution(self) -> Array:
        """For each column, the width of the bounds that the quadrature alone accounts for."""
        lower, upper = self.bounds(exhausted=True)
        return np.diag(upper - lower)

    def _reach(self, part: Array) -> Array:
        terms = part.swapaxes(1, 2) @ np.linalg.solve(self._gmm.imag, part)
        return np.asarray(np.sum(self._weights * self._nodes * terms, axis=0))
