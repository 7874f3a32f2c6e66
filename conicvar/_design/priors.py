"""Priors π over (μ, Σ). Each is a finite mixture whose moments are known exactly."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conicvar._design.cones.base import as_operators
from conicvar._design.means import MeanSpace
from conicvar._design.noise import Noise, unless_gaussian
from conicvar._matrices.operators.base import Gram, Identity, Operator, as_operator, combine, zero
from conicvar._support.errors import ConicVarError, TooLargeError
from conicvar._support.exact import Ratio
from conicvar._support.inputs import Array, as_array, as_columns, frozen, is_number, precision_of

#: The most parts that a family may have. Its worst case is sought on 3 to that power faces.
PART_LIMIT = 10
#: Probabilities that were typed to eight decimals may miss a sum of one by this much.
PROBABILITY_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Component:
    """With `probability`: μ ~ N(mean, mean_cov), and noise of covariance `sigma`."""

    probability: float
    mean: Array
    sigma: Operator
    mean_cov: Operator
    noise: Noise | None
    #: The relative rounding error of moments that were given in single precision.
    precision: float = 0.0
    #: If `mean_cov` was given as a multiple of the projector on M, that multiple.
    mean_variance: float | None = None
    #: In a family, the factor to within which its scale is known; infinite if it is not known.
    factor: float = 1.0

    @property
    def mean_square(self) -> Operator:
        return Gram(self.mean[:, None]) if self.mean.any() else zero(len(self.mean))


class Prior(ABC):
    """A distribution over (μ, Σ). It ranks conservative estimators and never affects validity."""

    @abstractmethod
    def _components(self, mean_space: MeanSpace) -> list[Component]: ...


class Gaussian(Prior):
    """A fixed Σ, and μ ~ N(`mean`, `mean_cov`).

    Args:
        sigma: The covariance Σ. A number stands for that multiple of I.
        mean_cov: The covariance of μ. A number stands for that multiple of the projector on M.
        mean: The mean of μ. A number stands for the same value in every row.
        noise: An `IndependentNoise` or a `TensorNoise`. By default the noise is Gaussian.

    Raises:
        ConicVarError: If a variance is negative, or a matrix is not symmetric.
    """

    def __init__(
        self, *, sigma: Any, mean_cov: Any, mean: Any = 0.0, noise: Noise | None = None
    ) -> None:
        self._sigma, self._mean_cov = _covariance(sigma, "sigma"), _covariance(mean_cov, "mean_cov")
        self._mean = frozen(as_array(mean, "mean"))
        self._precision = max(map(precision_of, (self._sigma, self._mean_cov, mean)))
        if not isinstance(noise, Noise | None):
            raise ConicVarError("noise must be an IndependentNoise or a TensorNoise")
        self._noise = unless_gaussian(noise)

    def _components(self, mean_space: MeanSpace) -> list[Component]:
        n = mean_space.size

        def expand(value: float | Operator, unit: Operator, name: str) -> Operator:
            return value * unit if isinstance(value, float) else as_operator(value, name, n)

        mean = np.full(n, self._mean) if self._mean.ndim == 0 else self._mean
        columns = as_columns(mean, "the prior's mean", n)
        if columns.shape[1] != 1:
            raise ConicVarError(f"the prior's mean has shape {mean.shape} but must be a vector")
        sigma = expand(self._sigma, Identity(n), "the prior's sigma")
        mean_cov = expand(self._mean_cov, mean_space.projector, "the prior's mean_cov")
        multiple = self._mean_cov if isinstance(self._mean_cov, float) else None
        return [
            Component(1.0, columns[:, 0], sigma, mean_cov, self._noise, self._precision, multiple)
        ]


class Point(Gaussian):
    """One (μ, Σ), which gives the paper's pointwise problems.

    Args:
        mean: The μ. A number stands for the same value in every row.
        sigma: The covariance Σ. A number stands for that multiple of I.
        noise: An `IndependentNoise` or a `TensorNoise`. By default the noise is Gaussian.

    Raises:
        ConicVarError: If a variance is negative, or a matrix is not symmetric.
    """

    def __init__(self, *, mean: Any = 0.0, sigma: Any, noise: Noise | None = None) -> None:
        super().__init__(sigma=sigma, mean_cov=0.0, mean=mean, noise=noise)


class Mixture(Prior):
    """A mixture of priors.

    Args:
        priors: The priors to mix.
        probabilities: One for each. By default they are equal.

    Raises:
        ConicVarError: Unless the probabilities are nonnegative and sum to one.
    """

    def __init__(self, priors: Iterable[Prior], *, probabilities: Any = None) -> None:
        self._priors = tuple(priors) if isinstance(priors, Iterable) else ()
        count = len(self._priors)
        if not count or not all(isinstance(prior, Prior) for prior in self._priors):
            raise ConicVarError("a mixture needs a list of at least one prior")
        given = np.full(count, 1 / count) if probabilities is None else probabilities
        p = as_array(given, "probabilities")
        if p.shape != (count,):
            raise ConicVarError(f"there are {count} priors but {p.size} probabilities")
        if p.min() < 0 or abs(p.sum() - 1) > max(PROBABILITY_TOLERANCE, precision_of(given)):
            raise ConicVarError(f"probabilities must be nonnegative and sum to 1, not {p.tolist()}")
        self._probabilities = p / p.sum()

    def _components(self, mean_space: MeanSpace) -> list[Component]:
        return [
            replace(component, probability=float(p) * component.probability)
            for prior, p in zip(self._priors, self._probabilities, strict=True)
            for component in prior._components(mean_space)
            if p > 0
        ]


class Family(Prior):
    """All the Gaussian priors with Σ = Σ tᵢ · sigma[i] and Var μ = Σ tⱼ · mean_cov[j].

    A family goes with the criterion "minimax", and with `risk_range`.

    Args:
        sigma: The parts of Σ, each as for `Gaussian`.
        mean_cov: The parts of the means' covariance.
        factor: Each scale t lies between 1/`factor` and `factor`, or with None anywhere from zero
            up. A list has one for each part, those of `sigma` first.

    Raises:
        TooLargeError: Beyond ten parts.
        ConicVarError: If `sigma` has no part, or a factor is below one.
    """

    def __init__(self, *, sigma: Any, mean_cov: Any = (), factor: Any = None) -> None:
        self._sigmas, self._mean_covs = _parts(sigma, "sigma"), _parts(mean_cov, "mean_cov")
        if not self._sigmas:
            raise ConicVarError("a family needs at least one part in sigma")
        count = len(self._sigmas) + len(self._mean_covs)
        if count > PART_LIMIT:
            raise TooLargeError(f"a family may have up to {PART_LIMIT} parts, not {count}")
        factors = [factor] * count if np.ndim(factor) == 0 else list(factor)
        if len(factors) != count:
            raise ConicVarError(f"the family has {count} parts, but {len(factors)} factors")
        for given in factors:
            if given is not None and not (is_number(given) and given >= 1):
                raise ConicVarError(
                    f"factor must be a number of at least 1, or None; not {given!r}"
                )
        self._factors = [np.inf if given is None else float(given) for given in factors]

    def _components(self, mean_space: MeanSpace) -> list[Component]:
        raise ConicVarError(
            "a family is a set of priors, and this needs a single one. Families go with the "
            "criterion 'minimax', and with risk_range"
        )

    def _parts(self, mean_space: MeanSpace) -> list[Component]:
        """One component for each part. Their mixture has the second moment of the centre."""
        priors = [Gaussian(sigma=part, mean_cov=0.0) for part in self._sigmas]
        priors += [Gaussian(sigma=0.0, mean_cov=part) for part in self._mean_covs]
        return [
            replace(prior._components(mean_space)[0], probability=1 / len(priors), factor=factor)
            for prior, factor in zip(priors, self._factors, strict=True)
        ]


def parts_of(family: Family, mean_space: MeanSpace) -> list[Component]:
    return family._parts(mean_space)


def with_factor(family: Family, factor: float | None) -> Family:
    return Family(sigma=family._sigmas, mean_cov=family._mean_covs, factor=factor)


def _parts(given: Any, name: str) -> list[float | Operator]:
    """A list of parts, or one part. A list of rows is one matrix."""
    several = isinstance(given, list | tuple) and not any(
        not isinstance(part, Operator) and np.ndim(part) == 1 for part in given
    )
    return [
        _covariance(part, f"{name}[{k}]") for k, part in enumerate(given if several else [given])
    ]


def components_of(prior: Any, mean_space: MeanSpace) -> list[Component]:
    if prior is None:
        return []
    if not isinstance(prior, Prior):
        raise ConicVarError(
            f"prior must come from conicvar.priors, not be a {type(prior).__name__}"
        )
    return prior._components(mean_space)


def _covariance(value: Any, name: str) -> float | Operator:
    """A number, a matrix, or a list of such parts with an operator among them, for their sum."""
    if isinstance(value, list | tuple) and any(isinstance(part, Operator) for part in value):
        return combine([(1.0, part) for part in as_operators(value, name)])
    if not (np.isscalar(value) or (isinstance(value, np.ndarray) and value.ndim == 0)):
        return as_operator(value, name)
    scalar = float(as_array(value, name))
    if scalar < 0:
        raise ConicVarError(f"{name} is a variance and cannot be negative, but is {scalar}")
    return Ratio.of(value if isinstance(value, numbers.Rational) else scalar)
