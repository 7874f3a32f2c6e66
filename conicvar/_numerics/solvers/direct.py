"""Small conic programs that are given as matrices, and so need no modelling layer."""

from typing import Any

import numpy as np
from scipy import sparse

from conicvar._numerics.solvers.backend import TIGHT_ACCURACY
from conicvar._support.inputs import Array
from conicvar._support.threads import allowed_threads


def tight_settings() -> Any:
    """Clarabel's settings for a quiet solve to about ten digits."""
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, allowed_threads()
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TIGHT_ACCURACY
    return settings


def minimise(
    cost: Array, rows: Array, limits: Array, cone: Array
) -> tuple[Array, Array, Array] | None:
    """The least cost'x with rows · x ≥ limits, and cone · x in the second-order cone.

    Returns x and the multipliers of both constraints, none of them verified; or None on failure.
    """
    import clarabel

    cones = [clarabel.NonnegativeConeT(len(rows))]
    if len(cone):
        cones.append(clarabel.SecondOrderConeT(len(cone)))
    matrix = sparse.csc_matrix(-np.vstack([rows, cone]))
    offsets = np.append(-limits, np.zeros(len(cone)))
    nothing = sparse.csc_matrix((len(cost), len(cost)))
    result = clarabel.DefaultSolver(nothing, cost, matrix, offsets, cones, tight_settings()).solve()
    x, z = np.array(result.x), np.array(result.z)
    return (x, z[: len(rows)], z[len(rows) :]) if np.isfinite([*x, *z]).all() else None
