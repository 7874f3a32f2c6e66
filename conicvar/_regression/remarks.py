"""What a reader of a covariance should be told about it."""

from typing import Any

import numpy as np

from conicvar._regression.counts import Counts
from conicvar._regression.fit import Fit
from conicvar._regression.sample import Sample
from conicvar._support.inputs import Array, preview

#: Fewer clusters than this draw a warning.
FEW_CLUSTERS = 10


def on_clusters(counts: Counts, sample: Sample) -> list[str]:
    given = {} if sample.dependence else {"unit": sample.unit, "time": sample.time}
    notes = [
        f"{name} has only {count} clusters; with so few, these standard errors are noisy "
        "and tend to be too small."
        for name, count in counts.by_name.items()
        if count < FEW_CLUSTERS
    ]
    for name, ids in counts.clusters.items():
        if ids.count == counts.observations and _are_tuples(given.get(name)):
            notes.append(
                f"the columns of {name} are combined, which leaves one row in each cluster. "
                "To cluster on each of them, use dependence.Multiway."
            )
    return notes


def on_grand_means(fit: Fit) -> list[str]:
    note = "the constant is the mean of the absorbed effects, so its variance is NaN."
    return [note] if fit.grand_means else []


def on_variances(fit: Fit, variances: Array, noise: Array) -> tuple[list[str], tuple[int, ...]]:
    """Say which variances are no estimate of anything, and list the terms that have none."""
    notes = []

    def listed(terms: Any) -> str:
        return preview(fit.names[k] if fit.names else f"column {k}" for k in terms)

    vanishing = np.abs(variances) <= noise
    zero = [k for k in np.flatnonzero(vanishing & bool(fit.names)) if k not in fit.unidentified]
    if fit.unidentified:
        notes.append(f"{listed(fit.unidentified)} are collinear, so their variances are NaN.")
    if zero:
        notes.append(
            f"the variance of {listed(zero)} is zero by construction, and is given as NaN. "
            "Either the fit is perfect or constrained, or the scores sum to zero within every "
            "cluster, as when a term varies only with the clusters and their effects."
        )
    if len(negative := np.flatnonzero((variances < 0) & ~vanishing)):
        notes.append(
            f"the variance estimate is negative for {listed(negative)}, because these weights "
            "are not PSD; method='et' cannot be negative and is conservative."
        )
    return notes, (*map(int, zero), *fit.unidentified)


def _are_tuples(labels: Any) -> bool:
    return hasattr(labels, "iloc") and isinstance(labels.iloc[0], tuple)
