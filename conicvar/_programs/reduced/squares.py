"""The MSE as an explicit sum of squares, for programs small enough to write out."""

import numpy as np
from scipy import sparse

from conicvar._programs.reduced.space import Space
from conicvar._support.inputs import Array, Sparse


def squares(space: Space) -> tuple[Sparse, Array]:
    """F and h with MSE = ‖Fz - h‖²."""
    blocks, targets = [], []
    for c in space.problem.prior:
        rows = [sparse.csr_array(space.gradient(c.second)[None, :])]
        gaussian = c.covariance if c.noise is None else c.mean_cov
        rows.append(np.sqrt(2) * space.quadratic(gaussian))
        if c.mean.any():
            rows.append(2 * space.quadratic(gaussian, c.mean_square))
        if c.noise is not None:
            loadings, shape = c.noise
            shifts = 2 * space.congruence([loadings], [c.mean[:, None]])
            rows.append(shape @ sparse.vstack([space.congruence([loadings]), shifts]))
            rows.append(2 * space.quadratic(c.mean_cov, c.sigma))
        blocks.append(np.sqrt(c.probability) * sparse.vstack(rows))
        targets.append(np.zeros(blocks[-1].shape[0]))
        targets[-1][0] = np.sqrt(c.probability) * space.problem.weights.inner(c.sigma)
    return sparse.vstack(blocks, format="csr"), np.concatenate(targets)
