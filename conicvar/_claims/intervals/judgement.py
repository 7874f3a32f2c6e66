"""What can be proved of one interval's size over a cone, and what a search can attain."""

import contextlib

import numpy as np

from conicvar._claims.intervals.cauchy import CauchyFloor, least_ratio_among, verified_floor
from conicvar._design.cones.base import listed_generators
from conicvar._design.cones.members import Continuum, Member, unlisted
from conicvar._design.design import Design
from conicvar._intervals.adversary import Adversary
from conicvar._intervals.factored import Case, Factored
from conicvar._intervals.size import mixtures
from conicvar._intervals.size.bound import exact_size, joint_covariance
from conicvar._intervals.size.worst_case import Seen, SizeBound
from conicvar._numerics.linalg import TOLERANCE
from conicvar._support.inputs import Array
from conicvar._support.threads import ONE_BLAS_THREAD

#: The exact size is worked out at this many of the worst generators, and as many of the others.
EXACT_CASES = 12
#: An exact critical value is sought within e to this power of one.
LARGEST_LOG = 12.0
#: The search for a critical value looks for bad cases at most so many times.
SEARCHES = 6
#: Up to this many rows the matrices are small, and threads only get in each other's way.
FEW_ROWS = 400


class Judgement:
    """For the interval with the critical value z, which may miss with the chance `allowed`."""

    def __init__(self, design: Design, interval: Factored, allowed: float, z: float) -> None:
        self._design, self._interval = design, interval
        self._allowed, self._z = allowed, z
        self._rays, self._others = listed_generators(design.cone)
        self._is_blind = interval.is_blind(design)
        #: The size is at most this.
        self.bound = 1.0
        self.critical_value = np.inf
        self.notes: list[str] = []
        self._cases: list[Case] = []

    @property
    def worst(self) -> Case | None:
        seen = (case for case in self._cases if case.error)
        return max(seen, key=lambda case: case.size - case.error, default=None)

    @property
    def holds(self) -> bool | None:
        worst = self.worst
        if worst is not None and worst.size - worst.error > self._allowed:
            return False
        return self.bound <= self._allowed + TOLERANCE or None

    def decided(self) -> "Judgement":
        with ONE_BLAS_THREAD if self._design.size <= FEW_ROWS else contextlib.nullcontext():
            if self._has_one_shape:
                self._use_the_exact_size()
            else:
                self._use_the_bound()
        if self.holds:
            self.critical_value = min(self.critical_value, self._z)
        return self

    def searched_critical_value(self) -> float:
        """The least z at which no case that the search finds fails. Infinite if there is none."""
        interval, z = self._interval, self._z
        needed, bound = 0.0, self._size_bound(may_boost=False)
        for _ in range(SEARCHES):
            cases = self._found(z, bound.guess(z).places, self._along_families(z))
            for case in sorted(cases, key=lambda case: -case.size):
                joint = joint_covariance(case.sigma, interval.c, interval.loadings)
                if joint is not None and case.error < self._allowed / 10:
                    needed = self._exact_critical_value(joint, needed)
            if not 0 < needed < np.inf or abs(needed - z) <= 1e-4 * z:
                break
            z = needed
        return needed

    @property
    def _has_one_shape(self) -> bool:
        """Whether that, and no part for the means to play, leave a single case."""
        rays = self._rays
        return (
            self._is_blind and not self._others and len(rays) == 1 and isinstance(rays[0], Member)
        )

    def _use_the_exact_size(self) -> None:
        interval, (member,) = self._interval, self._rays
        assert isinstance(member, Member)
        self._cases = [Adversary(interval, self._z).at(member)]
        self.bound = self._cases[0].size
        joint = joint_covariance(member.sigma, interval.c, interval.loadings)
        if joint is not None and interval.is_psd:
            self.critical_value = self._exact_critical_value(joint, 0.0) or np.inf

    def _use_the_bound(self) -> None:
        interval, z = self._interval, self._z
        verifies = interval.is_psd and not self._others
        bound = self._size_bound(may_boost=verifies and self._is_blind)
        along = self._along_families(z)
        bound.meet([Member(case.sigma, case.name, case.parameter) for case in along])
        worst = bound.size(z, self._allowed) if verifies else bound.guess(z)
        if verifies:
            self.bound = min(worst.bound, 1.0)
            self.critical_value = bound.critical_value(self._allowed).bound or np.inf
        self._cases = self._found(z, worst.places, along)
        attained = self.worst.size if self.worst else 0.0
        if (
            bound.may_boost
            and bound.is_listed
            and bound.known
            and self.bound > attained + TOLERANCE
        ):
            joints = [seen.joint for seen in bound.known]
            self.bound = min(self.bound, mixtures.sharpened(joints, z, attained, self._allowed))
        if interval.is_psd and self._is_blind:
            self._use_cauchys_law()
        if not interval.is_psd:
            self.notes.append(
                "the estimate can be negative, which counts as a miss. No coverage can be verified "
                "for such an A, so the cone was searched for a bad case."
            )
        elif self._others and np.isinf(self.critical_value):
            self.notes.append(
                f"on {self._others[0]!r} coverage can be verified only for an estimator that is "
                "zero on the means, and never expects less than some share of the target. So it "
                "was searched for a bad case, which can show that an interval fails, and never "
                "that it holds."
            )
        if not self._is_blind:
            self.notes.append(
                "the estimate depends on the mean. What is verified holds for every mean, and only "
                "a zero mean was searched for a bad case."
            )

    def _use_cauchys_law(self) -> None:
        def is_a_gain(floor: CauchyFloor) -> bool:
            is_shorter = floor.critical_value(self._allowed) < self.critical_value
            return is_shorter or floor.size(self._z) < self.bound

        members = [case.sigma for case in self._cases if case.error]
        at_best = least_ratio_among(self._interval, members)
        if np.isfinite(at_best) and not is_a_gain(CauchyFloor(at_best)):
            return
        floor = verified_floor(self._design, self._interval, at_best)
        if is_a_gain(floor):
            self.bound = min(self.bound, floor.size(self._z))
            self.critical_value = min(self.critical_value, floor.critical_value(self._allowed))
            self.notes.append(
                f"the estimate expects at least {floor.ratio:.4g} times the target, so the "
                "interval covers at least as under Cauchy's law. That is verified, and is often "
                "far too cautious."
            )

    def _size_bound(self, *, may_boost: bool) -> SizeBound:
        return SizeBound(self._rays, self._interval.c, self._interval.loadings, may_boost=may_boost)

    def _along_families(self, z: float) -> list[Case]:
        adversary = Adversary(self._interval, z)
        return [adversary.along(ray) for ray in self._rays if isinstance(ray, Continuum)]

    def _found(self, z: float, places: list[Seen], along: list[Case]) -> list[Case]:
        """Bad cases: the `places`, worst first; those `along` families; and by further searches."""
        adversary = Adversary(self._interval, z)
        chosen = [*places[:EXACT_CASES], *places[EXACT_CASES :: 1 + len(places) // EXACT_CASES]]
        cases = sorted((adversary.at(seen.member) for seen in chosen), key=lambda case: case.name)
        cases += along
        cases += [adversary.among(vertices) for vertices in unlisted(self._rays)]
        for cone in self._others:
            cases += adversary.within(cone)
        largest = max((case.size for case in cases), default=0.0)
        if len(cases) > 1 and self.bound > largest + mixtures.ENOUGH / 10:
            mixed = adversary.mixed(cases)
            cases += [mixed] if mixed.size > largest + 1e-6 else []
        return cases

    def _exact_critical_value(self, joint: Array, least: float) -> float:
        """Under one covariance, the least z from `least` on at which the size is as allowed."""
        from scipy.optimize import brentq

        def excess(log_z: float) -> float:
            return exact_size(joint, self._interval.signs, np.exp(log_z)) - self._allowed

        low = np.log(least) if least else -LARGEST_LOG
        if np.isinf(least) or excess(low) <= 0:
            return least
        if excess(LARGEST_LOG) >= 0:
            return np.inf
        return float(np.exp(brentq(excess, low, LARGEST_LOG, xtol=1e-13)))
