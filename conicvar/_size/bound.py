"""A bound on an interval's size that holds for every mean, and over a whole cone.

The interval is c'Y ± z‖F'Y‖, with normal errors. Given c'Y, the vector F'Y is normal with the
covariance F'CF times Var(c'Y), where C = (Σ - Σcc'Σ / c'Σc) / c'Σc. A shift can only lower the
normal mass of a ball (Anderson, 1955). So whatever the mean,

    size ≤ Φ(z² · eigenvalues of F'CF).

Φ is convex and decreasing in F'CF, and C is concave in Σ where c'Σc = 1. So the bound is largest on
a generator of the cone, and what holds for the generators holds for all their sums.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from conicvar._operators.base import Operator
from conicvar._operators.units import diagonal_matrix, diagonal_of
from conicvar._size.distribution import chance_of_positive, miss_rates, squared_critical_values
from conicvar._size.unequal_variances import UnequalVariances
from conicvar._support import chebyshev
from conicvar._support.inputs import Array, Parameter, counted, preview
from conicvar._support.linalg import EPSILON, PRODUCT_ERROR, ROUNDING, symmetrize

#: Between the points that are tried, the logarithm of a bound is found to within this.
ACCURACY = 1e-6
#: Where c'Σc vanishes in a family, its limit is taken from a point this much nearer the middle.
NUDGE = 1e-4
#: So many generators are worked on at once.
BATCH = 32
#: Up to this many rows, every pattern of high and low variances is tried.
LISTED_ROWS = 12


@dataclass(frozen=True)
class Member:
    """A generator of a cone."""

    sigma: Operator
    #: Where it lies, in words, and its parameter if it has one.
    name: str
    parameter: Parameter | None = None


@dataclass(frozen=True)
class Continuum:
    """Generators with a parameter, which is rescaled to the cube [-1, 1]ᵈ."""

    dimension: int
    at: Callable[[Array], Member]
    #: What the parameter is called.
    name: str


@dataclass(frozen=True)
class Vertices:
    """The 2ⁿ diagonal generators in which each variance is its least, or `ratio` times that."""

    least: Array
    ratio: float

    @property
    def are_listed(self) -> bool:
        return len(self.least) <= LISTED_ROWS

    def at(self, is_high: Array) -> Member:
        rows, name = np.flatnonzero(is_high), "equal variances"
        if 0 < len(rows) < len(is_high):
            name = f"high variances in {counted(len(rows), 'row')} ({preview(rows, LISTED_ROWS)})"
        variances = self.least * np.where(is_high, self.ratio, 1)
        return Member(diagonal_matrix(variances), name)

    def known(self) -> list[Member]:
        """All of them if they are few, and otherwise the one with equal variances."""
        if not self.are_listed:
            return [self.at(np.zeros(len(self.least), dtype=bool))]
        return [self.at(np.array(p)) for p in product([False, True], repeat=len(self.least))][:-1]


Generators = Sequence[Member | Continuum | Vertices]


def unlisted(generators: Generators) -> list[Vertices]:
    return [each for each in generators if isinstance(each, Vertices) and not each.are_listed]


def joint_covariance(sigma: Operator, c: Array, loadings: Array) -> Array | None:
    """The covariance of (c'Y, F'Y) over the variance of c'Y; None if that variance is zero.

    A variance that is within its own rounding error counts as zero.
    """
    columns = np.column_stack([c, loadings])
    joint = symmetrize(sigma._form(columns)[0])
    rounding = 4 * EPSILON * (np.sqrt(np.abs(diagonal_of(sigma))) @ np.abs(columns)) ** 2
    varies = joint.diagonal() > rounding
    return joint * np.outer(varies, varies) / joint[0, 0] if varies[0] else None


def given_the_estimate(joint: Array) -> Array:
    """F'CF."""
    return np.asarray(joint[1:, 1:] - np.outer(joint[0, 1:], joint[0, 1:]))


def exact_size(joint: Array, signs: Array, critical_value: float) -> float:
    """At a zero mean, for the estimate Σ signᵢ (fᵢ'Y)². A negative estimate counts as a miss."""
    # c'Y is the first normal, and keeps its variance of one however large or singular the rest is.
    values, vectors = np.linalg.eigh(given_the_estimate(joint))
    kept = values > PRODUCT_ERROR * np.trace(joint[1:, 1:])
    rest = np.vstack([np.zeros(kept.sum()), vectors[:, kept] * np.sqrt(values[kept])])
    factor = np.column_stack([joint[0], rest])
    form = (factor.T * np.append(1, -(critical_value**2) * signs)) @ factor
    values = np.linalg.eigvalsh(form)
    return chance_of_positive(values * (np.abs(values) > PRODUCT_ERROR))[0]


@dataclass(frozen=True, eq=False)
class Seen:
    """A generator, as an interval sees it."""

    member: Member
    joint: Array

    @cached_property
    def weights(self) -> Array:
        """The eigenvalues of F'CF, less what rounding may have added to them."""
        rounding = PRODUCT_ERROR * np.trace(self.joint[1:, 1:])
        return np.asarray(
            np.maximum(np.linalg.eigvalsh(given_the_estimate(self.joint)) - rounding, 0)
        )


@dataclass(frozen=True)
class Worst:
    #: No generator has a larger value.
    bound: float
    #: The generators that are worst, at least among their neighbours, and the worst of all first.
    places: list[Seen]


class SizeBound:
    """For the interval c'Y ± z‖F'Y‖ and any z, over the cone of some generators."""

    def __init__(self, generators: Generators, c: Array, loadings: Array) -> None:
        self._c, self._loadings = c, loadings
        self._continua = [each for each in generators if isinstance(each, Continuum)]
        members = [each for each in generators if isinstance(each, Member)]
        self._unlisted: list[tuple[Vertices, UnequalVariances]] = []
        for each in generators:
            if isinstance(each, Vertices):
                members += each.known()
                if not each.are_listed:
                    roots = np.sqrt(each.least)
                    relaxed = UnequalVariances(roots * c, roots[:, None] * loadings, each.ratio)
                    self._unlisted.append((each, relaxed))
        self._listed = [seen for seen in map(self._seen, members) if seen is not None]
        self._known: dict[tuple[int, bytes], Seen | None] = {}

    def size(self, critical_value: float) -> Worst:
        """The largest probability of a miss."""
        tiny = np.finfo(float).tiny
        bounds = [relaxed.size(critical_value) for _, relaxed in self._unlisted]
        self._list_the_worst_vertices(critical_value)
        return self._worst(lambda weights: miss_rates(critical_value**2 * weights) + tiny, bounds)

    def critical_value(self, size: float, accuracy: float = ACCURACY) -> Worst:
        """The least z at which the bound is `size`; infinite if there is none."""
        if bounds := [relaxed.critical_value(size) for _, relaxed in self._unlisted]:
            self._list_the_worst_vertices(max(bounds) if np.isfinite(bounds).all() else 1.0)
        worst = self._worst(lambda w: squared_critical_values(w, size) ** 0.5, bounds, accuracy)
        # The margin lets `size`, which has an error of its own, confirm this value.
        margin = 4 * ACCURACY if self._continua else ROUNDING
        return Worst(worst.bound * (1 + margin), worst.places)

    @property
    def tried(self) -> list[Seen]:
        return [*self._listed, *(seen for seen in self._known.values() if seen is not None)]

    def _list_the_worst_vertices(self, critical_value: float) -> None:
        for vertices, relaxed in self._unlisted:
            members = map(vertices.at, np.unique(relaxed.patterns(critical_value), axis=0))
            self._listed += [seen for seen in map(self._seen, members) if seen is not None]

    def _worst(
        self, value_of: Callable[[Array], Array], bounds: list[float], accuracy: float = ACCURACY
    ) -> Worst:
        """`bounds` are those over the vertices that are not listed."""

        def value(seen: Seen | None) -> float:
            return 0.0 if seen is None else float(value_of(seen.weights[None])[0])

        places, bounds = list(self._listed), list(bounds)
        for k, continuum in enumerate(self._continua):
            if self._at(k, np.full(continuum.dimension, 1 / np.pi)) is None:
                continue  # c'Σc is analytic, so it vanishes throughout.

            def logs(points: Array, k: int = k) -> Array:
                with np.errstate(divide="ignore"):
                    return np.log([value(self._at(k, point)) for point in points])

            found = chebyshev.maximum(logs, continuum.dimension, accuracy)
            bounds.append(float(np.exp(found.bound)))
            places += [seen for point in found.points if (seen := self._at(k, point)) is not None]
        batches = (places[k : k + BATCH] for k in range(0, len(places), BATCH))
        values = [v for batch in batches for v in value_of(np.array([s.weights for s in batch]))]
        ranked = [places[k] for k in np.argsort(values, kind="stable")[::-1]]
        return Worst(float(max([*bounds, *values], default=0.0)), ranked)

    def _at(self, k: int, point: Array) -> Seen | None:
        if (key := (k, (np.round(point, 14) + 0.0).tobytes())) not in self._known:
            member_at = self._continua[k].at
            nearby = point - NUDGE * np.where(point > 0, 1, -1)
            self._known[key] = self._seen(member_at(point)) or self._seen(member_at(nearby))
        return self._known[key]

    def _seen(self, member: Member) -> Seen | None:
        joint = joint_covariance(member.sigma, self._c, self._loadings)
        return None if joint is None else Seen(member, joint)
