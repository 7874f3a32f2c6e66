"""An interval c'Y ± z‖F'Y‖ in a design: its centre, its level and its length under a prior."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from conicvar._design.priors import Component
from conicvar._intervals.size.distribution import mean_length
from conicvar._matrices.operators.base import Gram, Operator
from conicvar._matrices.operators.units import diagonal_of
from conicvar._numerics.linalg import PRODUCT_ERROR, ROUNDING, TOLERANCE
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, is_number, precision_of

#: The least and the most coverage that a solution may be asked for, or saved with.
LEAST_COVERAGE, MOST_COVERAGE = 0.5, 0.999


@dataclass(frozen=True)
class Centre:
    c: Array
    #: Whether the sign of c had to be chosen, and its entries differ in sign so that none is plain.
    is_sign_in_doubt: bool = False


def centre_of(weights: Operator) -> Centre:
    """The c with W = cc'. Where only W was given, its last entry that is not zero is positive."""
    match weights._terms():
        case [(scale, Gram(factor=c))] if scale > 0 and c.shape[1] == 1 and c.any():
            return Centre(np.sqrt(scale) * c[:, 0])
    diagonal = diagonal_of(weights)
    precision = max(TOLERANCE, 8 * precision_of(weights))
    if diagonal.max() > 0:
        c = weights._entries(np.arange(weights.size), np.array([diagonal.argmax()]))
        c = c / np.sqrt(diagonal.max())
        # Each row is probed in its own units, so that a small one cannot hide a second estimate.
        sizes = np.maximum(np.abs(c), np.sqrt(np.abs(diagonal)))
        sizes = np.where(sizes > 0, sizes, sizes.max())[:, None]
        probes = np.random.default_rng(0).standard_normal((len(c), 2)) / sizes
        missed = (weights._apply(probes) - np.outer(c, c @ probes)) / sizes
        if np.abs(missed).max() <= precision * np.sqrt(len(c)):
            clear = c[np.abs(c) > TOLERANCE * np.abs(c).max()]
            return Centre(c * np.sign(clear[-1]), bool(clear.min() < 0 < clear.max()))
    raise ConicVarError(
        "an interval is for one estimate c'Y, so it needs the weights W = cc', and these are not "
        "of rank one. Give the design weights.contrast(c), where c has each row's weight in the "
        "estimate: for a mean, 1/n"
    )


def length_ratio(prior: Iterable[Component], c: Array, loadings: Array) -> float | None:
    """E‖F'Y‖ over E√(c'Σc), which an oracle would use; None if that is zero."""
    length = oracle = 0.0
    for each in prior:
        length += each.probability * mean_length(*_moments(each, loadings))
        oracle += each.probability * np.sqrt(max(each.sigma.estimate(c), 0.0))
    return float(length / oracle) if oracle else None


def as_coverage(level: Any, name: str, least: float = 0.0, most: float = 1 - 1e-6) -> float:
    if not (is_number(level) and 0 < float(level) < 1):
        raise ConicVarError(f"{name} must be a probability such as 0.95, not {level!r}")
    if not least <= float(level) <= most:
        raise ConicVarError(f"{name} must be between {least:g} and {most:g}, not {level!r}")
    return float(level)


def second_moment(prior: Iterable[Component], loadings: Array) -> Array:
    """F'ΨF."""
    moments = ((each.probability, *_moments(each, loadings)) for each in prior)
    return np.asarray(sum(p * (spread + np.outer(mean, mean)) for p, spread, mean in moments))


def degrees_of_freedom(moment: Array) -> float:
    """Satterthwaite's, for ‖F'Y‖², from the second moment of F'Y."""
    return float(np.trace(moment) ** 2 / np.sum(moment**2))


def _moments(prior: Component, loadings: Array) -> tuple[Array, Array]:
    """The covariance and the mean of F'Y, less what rounding leaves of means that F cannot see."""
    mean, sizes = prior.mean @ loadings, np.linalg.norm(loadings, axis=0)
    mean = mean * np.any(np.abs(mean) > ROUNDING * np.linalg.norm(prior.mean) * sizes)
    spread = prior.sigma.estimate(loadings)
    if total := diagonal_of(prior.mean_cov).sum():
        of_means = prior.mean_cov.estimate(loadings)
        spread += of_means * np.any(of_means.diagonal() > PRODUCT_ERROR * total * sizes**2)
    return spread, mean
