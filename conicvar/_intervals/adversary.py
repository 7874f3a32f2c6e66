"""Searches a cone for a covariance under which an interval misses often. It refutes, or is silent.

With Σ = GG', the interval misses if ξ'G'QGξ > 0, where Q = cc' - z²A. That chance is smooth in G
but not concave, so it is climbed from several starts. Whatever is found is a member of the cone by
construction, and its size is then worked out afresh.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from conicvar._design.cones import membership
from conicvar._design.cones.base import Cone, partitions, unreduced_pieces
from conicvar._design.cones.members import Continuum, Member, Vertices
from conicvar._design.cones.patterns import PSD, cliques_of, grown_clique, is_zero_pattern
from conicvar._intervals.factored import Case, Factored
from conicvar._intervals.size.bound import joint_covariance
from conicvar._intervals.size.distribution import chance_of_positive
from conicvar._matrices.operators.base import Combination, Explicit, Gram
from conicvar._matrices.operators.units import reciprocals
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._numerics.linalg import PRODUCT_ERROR, TOLERANCE
from conicvar._support.inputs import Array
from conicvar._support.threads import ONE_BLAS_THREAD

#: A climb takes at most so many steps, on at most so many shocks, or mixes so many covariances.
STEPS, SHOCKS, MIXED = 60, 80, 8
#: Climbs start from so many of the most telling shocks, with the others at the second share.
FIRST_SHOCKS, FAINT = (2, 3, 4, 6, 12, SHOCKS), 0.02
#: Further climbs are on so many shocks: those that the estimator can least tell from others.
ALIKE_SHOCKS = 12
#: Where each member is chosen by the gradient at the last, there are so many rounds. If that choice
#: needs a solver, it is made up to so many rows.
ROUNDS, SOLVER_ROWS = 5, 300
#: They end once one adds less than this share to the size.
PROGRESS = 0.01
#: A family is tried at up to so many points; at fewer, if points times the rank's square would pass
#: the second number.
FAMILY_POINTS, FAMILY_WORK = 600, 300_000

#: The rows of a clique, and a shock's values on them.
Shock = tuple[Array, Array]


class Adversary:
    def __init__(self, interval: Factored, critical_value: float) -> None:
        self._interval, self._z = interval, critical_value
        self._event = interval.event(critical_value)
        lengths = np.linalg.norm(interval.columns, axis=1)
        self._row_scales = np.where(lengths > 0, lengths, 1.0)

    def within(self, cone: Cone) -> list[Case]:
        """For a cone that cannot list its generators."""
        with ONE_BLAS_THREAD:
            if isinstance(cone, PSD) or is_zero_pattern(cone):
                return list(self._on_cliques(list(_some_cliques(cone))))
            return self._by_dual_margins(cone) if cone.size <= SOLVER_ROWS else []

    def at(self, member: Member) -> Case:
        case = self._interval.case(member.sigma, self._z)
        return replace(case, name=member.name, parameter=member.parameter)

    def along(self, family: Continuum) -> Case:
        """The worst of the family's own points, and then of those near it."""
        from scipy.optimize import minimize, minimize_scalar

        rng, cases = np.random.default_rng(0), list[Case]()
        points = rng.permutation(family.points)[: max(FAMILY_WORK // len(self._event) ** 2, 25)]

        def coverage_at(point: Array) -> float:
            cases.append(self.at(family.at(np.clip(np.atleast_1d(point), -1, 1))))
            return cases[-1].error - cases[-1].size

        best = points[np.argmin([coverage_at(point) for point in points[:FAMILY_POINTS]])]
        if family.dimension > 1:
            steps = np.vstack([0 * best, np.diag(np.where(best > 0, -0.1, 0.1))])
            options = {"maxfev": STEPS, "initial_simplex": best + steps}
            minimize(coverage_at, best, method="Nelder-Mead", options=options)
        else:
            below = points[points < best].max(initial=-1)
            above = points[points > best].min(initial=1)
            options = {"maxiter": 8, "xatol": (above - below) / 1000}
            minimize_scalar(coverage_at, bounds=(below, above), options=options)
        return max(cases, key=lambda case: case.size - case.error)

    def among(self, vertices: Vertices) -> Case:
        """Each step gives the high variance to the rows in which the size rises with it."""
        interval, cases = self._interval, list[Case]()
        is_high = np.zeros(len(vertices.least), dtype=bool)
        for _ in range(ROUNDS):
            member = vertices.at(is_high)
            joint = joint_covariance(member.sigma, interval.c, interval.loadings)
            cases.append(self.at(member))
            assert joint is not None
            slopes = np.sum(interval.columns @ self._size_and_slope(joint)[1] * interval.columns, 1)
            if np.array_equal(is_high, is_high := slopes > 0):
                break
        return max(cases, key=lambda case: case.size)

    def mixed(self, cases: Sequence[Case]) -> Case:
        """The worst sum of the worst few. Unlike the bound, the size can peak between them."""
        interval = self._interval
        chosen = sorted(cases, key=lambda case: -case.size)
        chosen = chosen[: MIXED // 2] + chosen[MIXED // 2 :: max(1, 2 * len(chosen) // MIXED)]
        pairs = [
            (c.sigma, joint_covariance(c.sigma, interval.c, interval.loadings)) for c in chosen
        ]
        sigmas = [sigma / sigma.estimate(interval.c) for sigma, j in pairs if j is not None]
        if len(sigmas) < 2:
            return chosen[0]
        joints = np.array([joint for _, joint in pairs if joint is not None])

        def size(roots: Array) -> tuple[float, Array]:
            chance, slope = self._size_and_slope(np.tensordot(roots**2, joints, 1))
            return chance, 2 * roots * np.tensordot(joints, slope, 2)

        eye = np.eye(len(sigmas))
        starts = [eye[i] + eye[j] + FAINT for i, j in combinations(range(len(eye)), 2)]
        roots = _climbed(size, max(starts, key=lambda start: size(start)[0]))
        terms = tuple(zip((roots**2).tolist(), sigmas, strict=True))
        return interval.case(Combination(len(interval.c), terms), self._z)

    def _size_and_slope(self, joint: Array) -> tuple[float, Array]:
        """For a covariance of the interval's `columns`; and the gradient in that covariance."""
        variances, axes = np.linalg.eigh(joint)
        root = axes * np.sqrt(np.maximum(variances, 0))
        values, vectors = np.linalg.eigh((root.T * self._event) @ root)
        kept = np.abs(values) > PRODUCT_ERROR * np.abs(values).max()
        chance, slopes = chance_of_positive(values[kept])
        modes = self._event[:, None] * (root @ vectors[:, kept])
        return chance, (modes * slopes / values[kept]) @ modes.T

    def _on_cliques(self, cliques: list[Array]) -> Iterator[Case]:
        """Σ is a sum of shocks, each on the rows of one clique."""
        cliques = [rows[~self._interval.is_faint[rows]] for rows in cliques]
        shocks, reach = zip(*(self._best_shock(rows) for rows in cliques), strict=True)
        telling = [(cliques[k], shocks[k]) for k in np.argsort(reach)[::-1] if reach[k] > 0]
        if not telling:
            return
        yield (alone := self._interval.case(Gram(self._written_out(telling[:1])[0]), self._z))
        if alone.size > 0.5:
            return
        yield from self._climbs(telling[:SHOCKS])
        # A correction for leverage can make each of a few shocks look harmless, though together
        # they leave the estimate hardly any degrees of freedom.
        most_alike = np.argsort(-self._likeness(telling))[:ALIKE_SHOCKS]
        yield from self._climbs([telling[k] for k in most_alike])

    def _likeness(self, shocks: Sequence[Shock]) -> Array:
        """For each, the sum of the squared cosines between what A sees of it and of the others."""
        seen = np.array([values @ self._interval.loadings[rows] for rows, values in shocks])
        seen *= reciprocals(np.linalg.norm(seen, axis=1))[:, None]
        return np.asarray(np.sum(seen @ (seen.T @ seen) * seen, axis=1))

    def _written_out(self, shocks: Sequence[Shock]) -> tuple[Array, Array]:
        """A column for each, and a mask of its clique."""
        factor, allowed = np.zeros((2, len(self._row_scales), len(shocks)))
        for column, (rows, values) in enumerate(shocks):
            factor[rows, column], allowed[rows, column] = values, 1
        return factor, allowed

    def _climbs(self, shocks: Sequence[Shock]) -> Iterator[Case]:
        """Each starts from the first few of the shocks, and may change all within their cliques."""
        columns = self._interval.columns
        factor, allowed = self._written_out(shocks)
        free, scales = np.nonzero(allowed), self._row_scales[:, None]

        def placed(entries: Array) -> Array:
            g = np.zeros(factor.shape)
            g[free] = entries
            return np.asarray(g / scales)

        def size(entries: Array) -> tuple[float, Array]:
            seen = columns.T @ placed(entries)
            values, vectors = np.linalg.eigh(seen.T @ (weighted := self._event[:, None] * seen))
            chance, slopes = chance_of_positive(values)
            gradient = 2 * columns @ (weighted @ (vectors * slopes) @ vectors.T) / scales
            return chance, gradient[free]

        rng = np.random.default_rng(0)
        for count in sorted({min(count, len(shocks)) for count in FIRST_SHOCKS}):
            shares = np.where(np.arange(len(shocks)) < count, 1, FAINT)
            start = (factor * scales * shares * rng.uniform(0.9, 1.1, factor.shape))[free]
            yield self._interval.case(Gram(placed(_climbed(size, start))), self._z)

    def _best_shock(self, rows: Array) -> tuple[Array, float]:
        """The v on these rows with c'v = 1 and the least v'Av; and 1 over that."""
        c, loadings = self._interval.c[rows], self._interval.loadings[rows]
        if not c.any():
            return c, 0.0
        scales = self._row_scales[rows]
        c, loadings = c / scales, loadings / scales[:, None]
        seen = (loadings * self._interval.signs) @ loadings.T
        values, vectors = np.linalg.eigh(np.outer(c, c) - self._z**2 * seen)
        if values[-1] > TOLERANCE:  # Alone, this shock always makes the interval miss.
            return vectors[:, -1] / scales, np.inf
        v = np.linalg.lstsq(seen, c, rcond=TOLERANCE)[0]
        return v / scales / (c @ v or 1.0), float(abs(c @ v))

    def _by_dual_margins(self, cone: Cone) -> list[Case]:
        """Frank and Wolfe's method: each new member is the one that best suits the gradient."""
        interval, pieces = self._interval, unreduced_pieces(cone)
        columns, symmetry = interval.columns, Symmetry.trivial(cone.size)
        centres = (
            piece.member(piece.make_feasible(piece.centre(), piece.centre())) for piece in pieces
        )
        cases = [interval.case(centre, self._z) for centre in centres]
        slope = np.diag(self._event)
        for _ in range(ROUNDS):
            b = symmetry.read(Explicit(-columns @ slope @ columns.T))
            if (member := membership.dual_margin(pieces, b, b.norm()).witness) is None:
                break
            before = max(case.size for case in cases)
            cases.append(interval.case(member, self._z))
            cases.append(worst := self.mixed(cases))
            if before < worst.size < (1 + PROGRESS) * before:
                break
            joint = joint_covariance(worst.sigma, interval.c, interval.loadings)
            if joint is None or not (slope := self._size_and_slope(joint)[1]).any():
                break
        return cases


def _climbed(size: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
    from scipy.optimize import minimize

    def descent(x: Array) -> tuple[float, Array]:
        chance, gradient = size(x)
        return -np.log(chance := chance + PRODUCT_ERROR), -gradient / chance

    options = {"maxiter": STEPS, "ftol": 1e-10, "gtol": 1e-8}
    start = start / np.abs(start).max()
    return np.asarray(minimize(descent, start, jac=True, method="L-BFGS-B", options=options).x)


def _some_cliques(cone: Any) -> Iterator[Array]:
    """Sets of rows that may have any covariance: all the maximal ones, where those are known."""
    if isinstance(cone, PSD):
        yield np.arange(cone.size)
    elif (known := cliques_of(cone)) is not None:
        yield from (rows for same_size in known for rows in same_size)
    else:
        yield from (rows for ids in partitions(cone) for rows in ids.members())
        for first in np.unique(np.linspace(0, cone.size - 1, SHOCKS).astype(int)):
            yield grown_clique(cone, first)
