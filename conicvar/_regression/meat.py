"""The variance of a sum of scores, for any model at all."""

from dataclasses import replace
from typing import Any

from conicvar._labels.matching import Rows
from conicvar._matrices.truncation.quadrature import ACCURACY
from conicvar._regression.covariance import Covariance, checked
from conicvar._regression.dependence.declarations import keys_of
from conicvar._regression.estimators.et import ET
from conicvar._regression.fit import Fit
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._regression.unused import unused_options
from conicvar._support.inputs import Array, as_columns


def meat(
    scores: Any,
    *,
    unit: Any = None,
    time: Any = None,
    dependence: Any = None,
    method: Any = "et",
    lags: int | str = "auto",
    kernel: str = "bartlett",
    spacing: str = "observed",
    small_sample: str = "none",
    eigenvalue_correction: bool = False,
    accuracy: float = ACCURACY,
) -> Array:
    """Estimate the variance of the sum of the scores, as a k x k array.

    With S the scores, it is S'AS. For ET, A = W⁺, where W has a one within a unit and the kernel's
    weight between units.

    Args:
        scores: An array of shape (n,) or (n, k).
        unit: A label for each row.
        time: A period for each row. With lags, the labels must have an order in time.
        dependence: A declaration from `conicvar.dependence`, in place of `unit`.
        method: "et", "plug_in" (W itself), "ehw", "cluster_unit", "cluster_time", "newey_west",
            "driscoll_kraay", "cgm", "cgm2", "chs", "chs_xtregtwo" or "c2nw"; or any n x n operator
            or solution.
        lags: A whole number, or "auto" for Andrews' rule.
        kernel: The weight by lag: "bartlett", "uniform", "parzen", "tukey_hanning" or
            "quadratic_spectral".
        spacing: "observed" counts lags in observed periods, "real" in the labels' own distance.
        small_sample: "none"; "residual" for n/(n-k); "per_term" for G/(G-1) · (n-1)/(n-k) with
            each term's own G; or "min_clusters" for the least G throughout.
        eigenvalue_correction: Set the negative eigenvalues of the k x k result to zero.
        accuracy: Where ET needs an iteration, the most by which a variance may be too large.

    Returns:
        The k x k estimate.

    Raises:
        ConicVarError: If an id is missing or has the wrong length, or the method lacks an id that
            it needs.

    Examples:
        >>> scores = np.tile([1.0, 2.0], 10)
        >>> cv.meat(scores, unit=np.arange(20) // 2).tolist()
        [[90.0]]

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Corollaries 1 and
        2; Andrews (1991) for the lags.
    """
    options = checked(
        Options(method, lags, kernel, spacing, small_sample, eigenvalue_correction, accuracy)
    )
    options = replace(options, method=ET.name) if options.is_automatic else options
    columns = as_columns(scores, "scores")
    keys = keys_of(dependence, Rows(len(columns)), unit, time, shifts=False)
    # If the scores have no index, ids that have one must at least agree with each other.
    indexed = [x for x in (scores, *keys.values()) if hasattr(x, "iloc") and len(x) == len(columns)]
    rows = Rows(len(columns), index=indexed[0].index if indexed else None)
    labels = {role: rows.labels(key, role) for role, key in keys.items()}
    sample = Sample.of(Fit(scores=columns), keys, labels, dependence)
    covariance = Covariance.of(sample, options).announced()
    unused_options(covariance, options)
    return covariance.estimate.covariance.matrix
