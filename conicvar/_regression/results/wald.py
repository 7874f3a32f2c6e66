"""A regression's Wald test, for each kind of estimate."""

import numpy as np

from conicvar._intervals.inference.joint import Hypothesis
from conicvar._intervals.inference.results import SINGULAR, WaldTest, on_too_many, reported
from conicvar._regression.covariance import Covariance
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.estimators.shortest import ShortestEstimate
from conicvar._regression.fit import Fit
from conicvar._support.errors import ConicVarError, warned
from conicvar._support.inputs import Array

#: A restriction is redundant if less than this share of it is new.
REDUNDANT = 1e-13


def wald_test(covariance: Covariance, matrix: Array, values: Array) -> WaldTest:
    """The test of `matrix` β = `values`."""
    if covariance.withheld:
        raise ConicVarError(f"there is no test, since {covariance.withheld[0][:-1]}")
    if isinstance(covariance.estimate, ShortestEstimate):
        return _by_bonferroni(covariance, covariance.estimate, matrix, values)
    notes = []
    if len(matrix) > 1 and covariance.estimate.joint is not covariance.estimate:
        covariance = covariance.joint
        notes.append(
            "each trimmed variance is for one combination, so this joint test uses the "
            "jackknife's matrix."
        )
    estimate, inference = covariance.estimate, covariance.inference
    restrictions = _restrictions(estimate, matrix, values)
    if restrictions.count == 1:
        (factor,), (df,) = inference.along(restrictions.directions)
        test = restrictions.plain_test(float(factor), float(df))
    else:
        test = inference.joint(restrictions)
        if inference.corrects_joint_tests:
            notes += map(warned, on_too_many(test, "clusters"))
    return reported(test, notes)


def _by_bonferroni(
    covariance: Covariance, estimate: ShortestEstimate, matrix: Array, values: Array
) -> WaldTest:
    fit, count = estimate.sample.fit, len(matrix)
    if matrix[:, estimate.void].any():
        raise _not_definite()
    matrix, gaps = _apart(matrix, matrix @ fit.params - values, fit)
    note = "the p-value is the worst over the declared shocks, and does not come from χ²."
    if count == 1:
        variances, references = covariance.along(matrix)
    else:
        mixing, variances, references = estimate.jointly(matrix)
        gaps = mixing @ gaps
        note += f" It is {count} times the least of those of {count} combinations (Bonferroni)."
    # A combination with no interval rejects nothing, so the others still give a valid test.
    known = np.flatnonzero(variances > 0).tolist()
    if not known:
        raise _not_definite()
    squares = gaps[known] ** 2 / variances[known]
    least = min(references[k].p_value(z) for k, z in zip(known, np.sqrt(squares), strict=True))
    notes = [note]
    if len(known) < count:
        notes.append(
            warned(f"{count - len(known)} of the combinations have no interval, and went untested.")
        )
    return WaldTest(float(squares.max()), count, min(count * least, 1.0), None, tuple(notes))


def _restrictions(estimate: Estimate, matrix: Array, values: Array) -> Hypothesis:
    fit = estimate.sample.fit
    directions, gap = _apart(matrix, matrix @ fit.params - values, fit)
    own = estimate.variances(directions)
    covariance = estimate.covariance.between(directions)
    np.fill_diagonal(covariance, own)
    errors = np.sqrt(np.abs(own))
    if matrix[:, fit.unidentified].any() or not np.all(errors > 0):
        raise _not_definite()
    above_rounding = covariance - estimate.sample.noise.between(directions)
    if np.linalg.eigvalsh(above_rounding / np.outer(errors, errors))[0] < SINGULAR:
        clusters = estimate.counts.fewest_clusters
        if estimate.counts.by_name and len(matrix) >= clusters - 1 > 0:
            raise ConicVarError(
                f"{len(matrix)} restrictions are too many for {clusters} clusters, so their "
                "covariance is not positive definite. Test fewer at a time, or their average"
            )
        raise _not_definite()
    return Hypothesis(directions, gap, covariance)


def _apart(matrix: Array, gap: Array, fit: Fit) -> tuple[Array, Array]:
    """The same restrictions, rewritten to be uncorrelated under the bread.

    Those on nearly collinear terms would otherwise have a covariance that is all but singular.
    """
    from scipy.linalg import solve_triangular

    if len(matrix) == 1 or fit.root is None:
        return matrix, gap
    whitened = matrix @ fit.root
    factor = np.asarray(np.linalg.qr(whitened.T, mode="r")).T
    scales = np.abs(matrix).max(axis=0)
    rank = np.linalg.matrix_rank(matrix[:, scales > 0] / scales[scales > 0])
    if min(rank, factor.shape[1]) < len(matrix):
        raise _not_definite()
    if np.any(np.abs(np.diag(factor)) <= REDUNDANT * np.linalg.norm(whitened, axis=1)):
        raise _not_definite()
    return solve_triangular(factor, matrix, lower=True), solve_triangular(factor, gap, lower=True)


def _not_definite() -> ConicVarError:
    return ConicVarError(
        "the restrictions' covariance is not positive definite: they are redundant, or more than "
        "the clusters can support, or their variance is zero by construction or not identified, "
        "or the method is a plug-in (try 'et')"
    )
