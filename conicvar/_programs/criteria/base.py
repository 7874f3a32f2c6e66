"""What a criterion can offer.

A `value` and an `objective` are enough to solve it. With `bounds` the answer can be certified, and
a `closed_form` or a `split` makes it quicker.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from conicvar._design.design import Design
from conicvar._design.priors import Component, Family, components_of
from conicvar._matrices.symmetry.symmetry import Blocks
from conicvar._numerics.linalg import ROUNDING
from conicvar._numerics.solvers.constraints import Affine
from conicvar._numerics.solvers.douglas_rachford import Prox
from conicvar._programs.certificates.bounds import Bound, Evidence
from conicvar._programs.reduced.reduction import Reduced
from conicvar._programs.reduced.restrictions.base import AffineSet
from conicvar._programs.reduced.space import Space
from conicvar._programs.reduced.whitening import Whitening
from conicvar._support.errors import ConicVarError


@dataclass(frozen=True)
class Objective:
    """A criterion in cvxpy: its value is `unit * expression`."""

    expression: Any
    unit: float
    constraints: list[Any] = field(default_factory=list)
    #: After solving, the second moment for which the solution is also level-optimal.
    second_moment: Callable[[], Blocks | None] = lambda: None


@dataclass(frozen=True)
class Split:
    """A criterion for splitting, as a function of the whitened Z.

    It is ⟨cost, Z⟩, or (tr Z - target)² + 2‖Z‖², either of which shares an `eigh` with (C2); or
    else it has a proximal map of its own.
    """

    cost: Blocks | None = None
    target: float | None = None
    prox: Prox | None = None
    #: Whether it depends on the eigenvalues of Z alone.
    is_spectral: bool = False
    #: As in `Objective`, at the last step.
    second_moment: Callable[[], Blocks | None] = lambda: None


@dataclass(frozen=True)
class ClosedForm:
    matrix: Blocks | None  # None stands for ET
    reason: str
    #: A lower bound that is worked out apart from `matrix`, where rounding could spoil that.
    floor: float | None = None
    #: The Σ of a dual point that shows it to be optimal.
    sigma: Blocks | None = None


class Criterion(ABC):
    """A convex function of A that the symmetries of the problem leave unchanged."""

    #: The argument of `solve`, and what a report calls it, which by default is the same.
    name: ClassVar[str]
    title: ClassVar[str]
    needs_prior: ClassVar[bool] = True
    #: A linear criterion does not see the shape of the noise, and gives an algorithm no curvature.
    is_linear: ClassVar[bool] = False
    #: Whether its value is the same whatever the units of the rows.
    is_unit_free: ClassVar[bool] = False
    #: Whether algorithms may work in the coordinates that turn its `metric` into I.
    whitens: ClassVar[bool] = False
    #: Whether it is a polynomial in A, and not the largest of several.
    is_smooth: ClassVar[bool] = True
    #: Whether it is tr(AΨ), for which there are algorithms on the dual and in low rank.
    is_trace: ClassVar[bool] = False
    #: Whether it is a ratio to a baseline over a family of priors, and not a value under one.
    is_over_a_family: ClassVar[bool] = False
    #: How many constraints of the size of M its `objective` poses.
    blocks_on_means: ClassVar[int] = 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and "title" not in vars(cls):
            cls.title = cls.name

    def __init__(self, problem: Reduced) -> None:
        self.problem = problem

    @classmethod
    def takes(cls, prior: Any) -> bool:
        if prior is None:
            return not cls.needs_prior
        return isinstance(prior, Family) == cls.is_over_a_family

    @classmethod
    def components(cls, prior: Any, design: Design) -> list[Component]:
        """The user's prior, validated."""
        components = components_of(prior, design.means)
        if cls.needs_prior and not components:
            raise ConicVarError(
                f"the {cls.name} criterion needs a prior over the means and covariances, such as "
                "priors.Gaussian(sigma=1.0, mean_cov=1.0)"
            )
        return [replace(c, noise=None) for c in components] if cls.is_linear else components

    @abstractmethod
    def value(self, a: Blocks) -> float: ...

    def scale(self) -> float:
        """The size of a typical value, which does not vanish by cancellation."""
        return abs(self.value(self.problem.et)) or 1.0

    def floor(self) -> Bound:
        """A lower bound that needs no solver."""
        return Bound(-np.inf)

    def bounds(self, space: Space, evidence: Evidence) -> Iterator[Bound]:
        """Verified lower bounds, the cheapest first."""
        return iter(())

    def bound_without_slack(self, admissible: AffineSet, a: Blocks) -> Bound:
        """A verified lower bound over the unbiased estimators, from any one of them."""
        return Bound(-np.inf)

    def objective(self, space: Space, z: Affine, unit: float) -> Objective:
        """The criterion at A = unit · space.matrix(z)."""
        raise self.lacks("objective for cvxpy")

    def split(self) -> Split:
        """The criterion as splitting takes it."""
        raise self.lacks("proximal map")

    @classmethod
    def is_certifiable(cls) -> bool:
        return cls.offers(Criterion.bounds)

    def dual_mean_cov(self, sigma: Blocks) -> Blocks | None:
        """The Ω that goes with a dual point's Σ, if the two are a least favourable pair."""
        return None

    def may_have_closed_form(self) -> bool:
        """False if a few products rule every closed form out, long before an `eigh` could."""
        return False

    def closed_form(self) -> ClosedForm | str:
        """A known optimum, or else the reason why there is none."""
        return f"no closed form is known for the {self.name} criterion"

    @classmethod
    def offers(cls, part: Callable[..., Any]) -> bool:
        """Whether it has its own version of a `part`, such as `Criterion.split`."""
        return getattr(cls, part.__name__) is not part

    @classmethod
    def lacks(cls, part: str) -> ConicVarError:
        return ConicVarError(f"the {cls.name} criterion has no {part}")

    @property
    def is_spectral(self) -> bool:
        """Whether raising eigenvalues in the whitened coordinates is the cheapest repair."""
        return self.is_linear

    def metric(self) -> Blocks:
        """The matrix that a whitened formulation turns into I."""
        return self.problem.psi

    @cached_property
    def whitening(self) -> Whitening:
        """Of the metric, among the matrices that annihilate X."""
        return Whitening(self.metric(), self.problem.residual_projector)

    @cached_property
    def dual_whitening(self) -> Whitening:
        """Of the covariance that a dual Σ is likely to resemble, among all matrices."""
        identity = self.problem.symmetry.identity()
        if self.needs_prior and self.problem.has_dominant_means:
            return Whitening(self.problem.sigma, identity)
        if self.problem.restrictions.residuals is None:
            return self.whitening
        return Whitening(self.metric(), identity)


def noise_of(problem: Reduced) -> Blocks:
    """What sets the scale of a value. Large means do not, because an optimum may cancel them."""
    return problem.sigma if problem.sigma.frobenius() else problem.psi


def least_scale(problem: Reduced) -> float:
    """Where the noise misses W altogether, the scale comes from their sizes alone."""
    noise = noise_of(problem)
    size = problem.weights.frobenius() * noise.frobenius()
    is_missed = problem.weights.map(np.matmul, noise).frobenius() <= ROUNDING * size
    return size if is_missed and noise.has_clear_rank() else 0.0
