"""The problem that a proof is about, in fractions, with a copy in floats for the search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod
from typing import Any, TypeVar

import numpy as np

from conicvar._claims.proofs import rationals, reading
from conicvar._claims.proofs.checker import MAX_PARTS, MAX_ROWS
from conicvar._claims.proofs.layout import Layout, NotAlike, wide_layouts
from conicvar._claims.proofs.rationals import congruent, echelon, exact, written
from conicvar._design.cones.base import symmetry_hints
from conicvar._design.design import Design
from conicvar._design.means import vectors_of
from conicvar._design.priors import Component
from conicvar._matrices.operators.base import Operator
from conicvar._numerics.linalg import EPSILON
from conicvar._programs.criteria.base import Criterion
from conicvar._programs.reduced.restrictions.registry import Restrictions
from conicvar._programs.reduced.restrictions.support import Support
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.exact import simplest
from conicvar._support.inputs import Array

T = TypeVar("T")
#: Up to this many rows, a proof states every entry. Beyond, it needs units that are alike.
WHOLE_LIMIT = MAX_ROWS


@dataclass(frozen=True)
class PriorComponent:
    """One component of the prior."""

    probability: Any
    mean: Array
    sigma: Array
    mean_cov: Array

    @cached_property
    def covariance(self) -> Array:
        return np.asarray(self.sigma + self.mean_cov)


@dataclass(frozen=True)
class Statement:
    """Matrices are held by the sectors of `layout`, patterns by its blocks, and vectors as rows."""

    layout: Layout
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
    is_unbiased: bool
    criterion: type[Criterion] | None
    prior: list[PriorComponent]

    @staticmethod
    def of(
        design: Design,
        layout: Layout,
        criterion: type[Criterion] | None = None,
        components: Sequence[Component] = (),
        constraints: Restrictions | None = None,
    ) -> "Statement":
        constraints = constraints or Restrictions()
        is_complement = vectors_of(design.means).is_complement
        w = reading.entries(design.weights, layout, "W")
        parts = reading.cone_parts(design.cone, layout)
        given = reading.vectors(design.means, layout, "the means")
        means = rationals.orthogonal_complement(given) if is_complement else echelon(given)[0]
        x = (
            given[:0]
            if constraints.residuals is None
            else reading.vectors(constraints.residuals, layout, "annihilate")
        )
        annihilated, pivots = echelon(x)
        beyond = means - rationals.product(means[:, pivots], annihilated)
        tested = means[sorted(echelon(beyond.T)[1])] if len(x) and len(means) else means
        restricted = constraints.find(Support)
        support = reading.pattern(restricted.mask if restricted else None, layout, "the support")
        prior = _prior(components, layout, given, is_complement)
        if max(len(parts), len(prior), len(given), len(x)) > MAX_PARTS:
            raise TooLargeError(f"a proof takes up to {MAX_PARTS} generators, priors or vectors")
        declared = "complement" if is_complement else "span", given, x
        is_unbiased = constraints.pinning is not None
        return Statement(
            layout,
            w,
            parts,
            means,
            tested,
            declared,
            annihilated,
            support,
            is_unbiased,
            criterion,
            prior,
        )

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
        arrays = ("weights", "means", "tested_means", "annihilated")
        floats: dict[str, Any] = {name: getattr(self, name).astype(float) for name in arrays}
        prior = [
            PriorComponent(*(np.asarray(getattr(c, f.name), dtype=float) for f in fields(c)))
            for c in self.prior
        ]
        parts = [(kind, m if kind == "pattern" else m.astype(float)) for kind, m in self.parts]
        return replace(self, parts=parts, prior=prior, **floats)

    def gradient(self, a: Array) -> Array:
        """Of the level or the MSE."""
        total, inner = 0 * self.weights, self.layout.inner
        for c in self.prior:
            all_units = c.mean * prod(self.layout.counts)
            second = c.covariance + np.outer(c.mean, all_units) if c.mean.any() else c.covariance
            if not self.is_quadratic:
                total = total + c.probability * second
                continue
            bias = inner(a, second) - inner(self.weights, c.sigma)
            slope = second * (2 * bias) + 4 * congruent(c.covariance, a)
            if c.mean.any():
                shift = np.outer(c.covariance @ (a @ c.mean), 4 * all_units)
                slope = slope + shift + shift.T
            total = total + slope * c.probability
        return np.asarray(total)

    def value(self, a: Array) -> Any:
        """Both criteria are quadratic at most, so the trapezoid rule integrates the gradient."""
        inner = self.layout.inner
        targets = [c.probability * inner(self.weights, c.sigma) ** 2 for c in self.prior]
        at_zero = sum(targets) if self.is_quadratic else 0
        return at_zero + inner(self.gradient(a) + self.gradient(0 * a), a) / 2

    def record(self) -> dict[str, Any]:
        """The problem as the proof's file states it."""
        (kind, given, x), matrix = self.declared, self.layout.written

        def pattern(blocks: Array) -> Any:
            return self.layout.written_blocks(exact(blocks.astype(int)))

        record: dict[str, Any] = (
            {"exchangeable": list(self.layout.counts)} if self.layout.counts else {}
        )
        record["weights"], record["means"] = matrix(self.weights), {kind: written(given)}
        record["cone"] = [
            {kind: pattern(part) if kind == "pattern" else matrix(part)}
            for kind, part in self.parts
        ]
        if self.criterion is None:
            return record
        record["criterion"] = self.criterion.name
        record["prior"] = [
            {"probability": written(c.probability), "mean": written(c.mean)}
            | {"sigma": matrix(c.sigma), "mean_cov": matrix(c.mean_cov)}
            for c in self.prior
        ]
        record["annihilate"], record["support"] = written(x), pattern(self.support)
        return record | ({"unbiased": True} if self.is_unbiased else {})


def in_some_layout(design: Design, others: Sequence[Operator], read: Callable[[Layout], T]) -> T:
    """What `read` gives in the first layout that fits. `others` may lend their ids."""
    if design.size <= WHOLE_LIMIT:
        return read(Layout.whole(design.size))
    causes = []
    operators = [design.weights, *symmetry_hints(design.cone), *others, design.means.projector]
    for layout in wide_layouts(operators):
        try:
            return read(layout)
        except NotAlike as error:
            causes.append(str(error))
    cause = "its rows are not a balanced grid of that kind"
    if causes:  # A layout that fits W says more than one that does not.
        cause = f"{min(causes, key='W'.__eq__)} does not treat them alike"
    raise TooLargeError(
        f"an exact proof takes up to {MAX_ROWS} rows, or any number of units that the design "
        f"treats alike, with up to {MAX_ROWS} periods unless those are alike too. This design has "
        f"{design.size:,} rows, and {cause}"
    )


def _prior(
    components: Sequence[Component], layout: Layout, given: Array, is_complement: bool
) -> list[PriorComponent]:
    def covariance(matrix: Operator, name: str) -> Array:
        return reading.covariance(reading.entries(matrix, layout, name), name)

    if any(c.noise is not None for c in components):
        raise ConicVarError("no exact proof: the MSE is proved for Gaussian noise only")
    # Nested mixtures and rescaling leave a few roundings in the probabilities.
    shares = [rationals.near(c.probability, 5 * EPSILON * c.probability)[()] for c in components]
    if shares:
        shares[int(np.argmax(shares))] += 1 - sum(shares)
    prior = []
    for c, share in zip(components, shares, strict=True):
        if c.mean_variance:
            on_means = rationals.projector(given)
            on_means = exact(np.eye(len(on_means))) - on_means if is_complement else on_means
            mean_cov = simplest(c.mean_variance) * on_means
        else:
            mean_cov = covariance(c.mean_cov, "the prior's mean_cov")
        sigma = covariance(c.sigma, "the prior's sigma")
        mean = reading.common_mean(c.mean, layout)
        prior.append(PriorComponent(share, mean, sigma, mean_cov))
    return prior
