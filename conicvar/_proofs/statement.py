"""The problem that a proof is about, in fractions, with a copy in floats for the search."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from conicvar._criteria.base import Criterion
from conicvar._model.design import Design
from conicvar._model.means import vectors_of
from conicvar._model.priors import Component
from conicvar._proofs import rationals, reading
from conicvar._proofs.checker import MAX_PARTS, MAX_ROWS
from conicvar._proofs.rationals import congruent, echelon, exact, simplest, written
from conicvar._reduced.restrictions.registry import Restrictions
from conicvar._reduced.restrictions.support import Support
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.inputs import Array
from conicvar._support.linalg import EPSILON


@dataclass(frozen=True)
class Normal:
    """One component of the prior."""

    probability: Any
    mean: Array
    sigma: Array
    mean_cov: Array

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(self.sigma + self.mean_cov)

    @cached_property
    def second(self) -> Array:
        return np.asarray(self.covariance + np.outer(self.mean, self.mean))


@dataclass(frozen=True)
class Statement:
    """Sets of vectors are stored as rows."""

    weights: Array
    parts: list[tuple[str, Array]]
    #: A basis of M, and the part of it that AX = 0 leaves for (C2) to test.
    means: Array
    tested_means: Array
    #: As the user gave them: the means' kind and vectors, and X.
    declared: tuple[str, Array, Array]
    #: A well-conditioned basis of the span of X.
    annihilated: Array
    support: Array
    criterion: type[Criterion] | None
    prior: list[Normal]

    @staticmethod
    def of(
        design: Design,
        criterion: type[Criterion] | None = None,
        components: Sequence[Component] = (),
        constraints: Restrictions | None = None,
    ) -> "Statement":
        n, constraints = design.size, constraints or Restrictions()
        given, is_complement = (
            reading.vectors(design.means, "the means"),
            vectors_of(design.means).is_complement,
        )
        means = rationals.orthogonal_complement(given) if is_complement else echelon(given)[0]
        x = (
            given[:0]
            if constraints.residuals is None
            else reading.vectors(constraints.residuals, "annihilate")
        )
        annihilated, pivots = echelon(x)
        beyond = means - rationals.product(means[:, pivots], annihilated)
        tested = means[sorted(echelon(beyond.T)[1])] if len(x) and len(means) else means
        support = (
            np.ones((n, n))
            if (constraint := constraints.find(Support)) is None
            else constraint.mask._dense() != 0
        )
        parts, prior = reading.cone_parts(design.cone), _prior(components, given, is_complement)
        if max(len(parts), len(prior), len(given), len(x)) > MAX_PARTS:
            raise TooLargeError(f"a proof takes up to {MAX_PARTS} generators, priors or vectors")
        declared = "complement" if is_complement else "span", given, x
        w, support = reading.entries(design.weights), exact(1 * support)
        return Statement(w, parts, means, tested, declared, annihilated, support, criterion, prior)

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def is_largest_eigenvalue(self) -> bool:
        """Whether the criterion is the largest eigenvalue of A - W on M."""
        return self.criterion is not None and not self.criterion.is_smooth

    @property
    def is_quadratic(self) -> bool:
        return self.criterion is not None and not self.criterion.is_linear

    @cached_property
    def in_floats(self) -> "Statement":
        """The same problem in floats."""
        arrays = ("weights", "means", "tested_means", "annihilated", "support")
        floats: dict[str, Any] = {name: getattr(self, name).astype(float) for name in arrays}
        prior = [
            Normal(*(np.asarray(getattr(c, f.name), dtype=float) for f in fields(c)))
            for c in self.prior
        ]
        parts = [(kind, matrix.astype(float)) for kind, matrix in self.parts]
        return replace(self, parts=parts, prior=prior, **floats)

    def gradient(self, a: Array) -> Array:
        """Of the level or the MSE."""
        total = 0 * self.weights
        for c in self.prior:
            if not self.is_quadratic:
                total = total + c.probability * c.second
                continue
            bias = np.sum(a * c.second) - np.sum(self.weights * c.sigma)
            slope = c.second * (2 * bias) + 4 * congruent(c.covariance, a)
            if c.mean.any():
                shift = np.outer(c.covariance @ (a @ c.mean), 4 * c.mean)
                slope = slope + shift + shift.T
            total = total + slope * c.probability
        return np.asarray(total)

    def value(self, a: Array) -> Any:
        """Both criteria are quadratic at most, so the trapezoid rule integrates the gradient."""
        targets = [c.probability * np.sum(self.weights * c.sigma) ** 2 for c in self.prior]
        at_zero = sum(targets) if self.is_quadratic else 0
        return at_zero + np.sum((self.gradient(a) + self.gradient(0 * a)) * a) / 2

    def record(self) -> dict[str, Any]:
        kind, given, x = self.declared
        design = {
            "weights": written(self.weights),
            "means": {kind: written(given)},
            "cone": [{kind: written(matrix)} for kind, matrix in self.parts],
        }
        if self.criterion is None:
            return design
        prior = [{f.name: written(getattr(c, f.name)) for f in fields(c)} for c in self.prior]
        constraints = {"annihilate": written(x), "support": written(self.support)}
        return design | {"criterion": self.criterion.name, "prior": prior} | constraints


def require_provable(design: Design) -> None:
    if design.size > MAX_ROWS:
        raise TooLargeError(f"exact proofs are limited to {MAX_ROWS} rows, not {design.size:,}")


def _prior(components: Sequence[Component], given: Array, is_complement: bool) -> list[Normal]:
    if any(c.noise is not None for c in components):
        raise ConicVarError("no exact proof: the MSE is proved for Gaussian noise only")
    # Nested mixtures and rescaling leave a few roundings in the probabilities.
    shares = rationals.near([c.probability for c in components], 5 * EPSILON)
    prior = []
    for c, share in zip(components, shares, strict=True):
        if c.mean_variance:
            on_means = rationals.projector(given)
            on_means = exact(np.eye(len(on_means))) - on_means if is_complement else on_means
            mean_cov = simplest(c.mean_variance) * on_means
        else:
            mean_cov = reading.covariance(reading.entries(c.mean_cov), "the prior's mean_cov")
        sigma = reading.covariance(reading.entries(c.sigma), "the prior's sigma")
        prior.append(Normal(Fraction(share / shares.sum()), exact(c.mean), sigma, mean_cov))
    return prior
