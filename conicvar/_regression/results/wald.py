"""A regression's Wald test, and the doubts about it."""

from collections.abc import Iterator

import numpy as np

from conicvar._inference.joint import Hypothesis, JointTest, rejection_rate
from conicvar._inference.results import SINGULAR, WaldTest, on_too_many, reported
from conicvar._regression.covariance import Covariance
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.fit import Fit
from conicvar._support.errors import ConicVarError, warned
from conicvar._support.inputs import Array

#: A restriction is redundant if less than this share of it is new.
REDUNDANT = 1e-13
#: A plain test draws a warning if, at this level, it would reject a true hypothesis that often.
NOMINAL_LEVEL, FAR_TOO_LIBERAL = 0.05, 0.1


def wald_test(covariance: Covariance, matrix: Array, values: Array, remedy: str) -> WaldTest:
    """The test of `matrix` β = `values`. `remedy` is the fit's advice, for any warning."""
    if covariance.estimate.is_calibrated:
        return _calibrated(covariance, matrix, values)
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
        notes += map(warned, _doubts(covariance, restrictions, test, remedy))
    return reported(test, notes)


def _calibrated(covariance: Covariance, matrix: Array, values: Array) -> WaldTest:
    if len(matrix) > 1:
        raise ConicVarError(
            f"method {covariance.estimator.name!r} has no covariances, and so no joint test. Test "
            "the restrictions' average, or each at the level over their number (Bonferroni); or "
            "fit with method='cr3' and inference='satterthwaite'"
        )
    (variance,), (reference,) = covariance.along(matrix)
    if not variance > 0:
        raise _not_definite()
    square = float((matrix @ covariance.estimate.sample.fit.params - values)[0] ** 2 / variance)
    note = "the p-value is the worst over the declared shocks, and does not come from χ²."
    return WaldTest(square, 1, reference.p_value(square**0.5), None, (note,))


def _restrictions(estimate: Estimate, matrix: Array, values: Array) -> Hypothesis:
    fit = estimate.sample.fit
    directions, gap = _apart(matrix, matrix @ fit.params - values, fit)
    own, covariance = estimate.variances(directions), estimate.covariance.between(directions)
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


def _doubts(
    covariance: Covariance, restrictions: Hypothesis, test: JointTest, remedy: str
) -> Iterator[str]:
    q = restrictions.count
    if covariance.inference.corrects_joint_tests:
        yield from on_too_many(test, "clusters")
        return
    df = _effective_sets(covariance.estimate, restrictions.directions) - 1
    if np.isfinite(df) and (rate := rejection_rate(test, df, NOMINAL_LEVEL)) > FAR_TOO_LIBERAL:
        how_often = "most" if rate > 0.5 else f"{rate:.0%}"
        yield (
            f"with {q} restrictions on about {df + 1:.0f} effective clusters, a "
            f"{NOMINAL_LEVEL:.0%} test can reject a true hypothesis {how_often} of the time; "
            f"{remedy} allows for that."
        )


def _effective_sets(estimate: Estimate, directions: Array) -> float:
    """The fewest independent sets of rows that the restrictions rest on, in any dimension.

    With Γ_g for set g's share of their covariance under iid errors, it is the degrees of freedom
    of a sum of independent squares: q(q + 1) / Σ (tr(Γ_g)² + ‖Γ_g‖²). `directions` must be
    orthonormal under the bread. Without regressors, the clusters are just counted.
    """
    fit, counts, q = estimate.sample.fit, estimate.counts, len(directions)
    fewest = float(counts.fewest_clusters)
    if not fit.has_leverage or fit.root is None:
        return fewest
    if fit.frequencies is not None and estimate.linkage.independent:
        return fewest
    c = fit.influence(directions)
    lagged = [link for link in estimate.linkage.links if link.is_lagged and estimate.window is None]
    for link in (*estimate.independent_sets, *lagged):
        traces = link.sums(np.sum(c**2, axis=1, keepdims=True), divided=True)
        norms = sum(np.sum(link.sums(c * column[:, None], divided=True) ** 2) for column in c.T)
        fewest = min(fewest, q * (q + 1) / float(np.sum(traces**2) + norms))
    return fewest


def _apart(matrix: Array, gap: Array, fit: Fit) -> tuple[Array, Array]:
    """The same restrictions, rewritten to be uncorrelated under the bread.

    Those on nearly collinear terms would otherwise have a covariance that is all but singular.
    """
    from scipy.linalg import solve_triangular

    if len(matrix) == 1 or fit.root is None:
        return matrix, gap
    whitened = matrix @ fit.root
    factor, scales = np.asarray(np.linalg.qr(whitened.T, mode="r")).T, np.abs(matrix).max(axis=0)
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
