"""Finds the options that have no effect, since a user who sets one expects a different number."""

from collections.abc import Collection, Iterator

from conicvar._regression.covariance import Covariance
from conicvar._regression.options import Options
from conicvar._support.errors import warned
from conicvar._support.inputs import listed


def unused_options(
    covariance: Covariance, options: Options, used_elsewhere: Collection[str] = ()
) -> list[str]:
    """Warn of them, and return the note. Ids may be `used_elsewhere`, as by a formula's lags."""
    estimator = covariance.estimator
    ids = [role for role in _unused_ids(covariance) if role not in used_elsewhere]
    if not (names := [*ids, *_unused_settings(covariance, options)]):
        return []
    verb = "has" if len(names) == 1 else "have"
    note = f"{listed(names)} {verb} no effect on these {estimator.name} errors"
    if ids and not estimator.uses:
        note += ", which take every row to be independent" if estimator.takes_dependence else ""
    return [warned(f"{note}.")]


def _unused_ids(covariance: Covariance) -> Iterator[str]:
    sample, estimator = covariance.estimate.sample, covariance.estimator
    for role in ("unit", "time"):
        if getattr(sample, role) is not None and not estimator.reads_ids(role):
            yield role
    if sample.dependence is not None and not estimator.uses:
        yield "dependence"


def _unused_settings(covariance: Covariance, options: Options) -> Iterator[str]:
    estimator = covariance.estimator
    estimate = covariance.estimate
    default = Options()
    # Automatic lags that come to zero are the data's doing, and not the user's.
    has_lags = estimate.lags > 0 or (
        estimator.has_lags
        and estimate.sample.is_timed
        and options.lags == "auto"
        and "kernel" in estimator.reads
    )
    has_effect = {
        "lags": estimator.has_lags or options.lags == 0,
        "kernel": has_lags and "kernel" in estimator.reads,
        "spacing": has_lags,
        "window": estimate.window is not None,
        "inference": not estimate.is_calibrated or options.inference == covariance.inference.name,
        "small_sample": not estimate.allows_for_leverage,
        "eigenvalue_correction": "eigenvalue_correction" in estimator.reads,
        "accuracy": "accuracy" in estimator.reads,
    }
    for name, is_used in has_effect.items():
        if not is_used and getattr(options, name) != getattr(default, name):
            yield name
