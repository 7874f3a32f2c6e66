"""From a sample and the options to a covariance: the one path that every way in shares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._regression.estimators.base import Estimate, Estimator
from conicvar._regression.estimators.registry import ESTIMATORS, as_estimator
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.registry import INFERENCES
from conicvar._regression.options import Options
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array


@dataclass(frozen=True, eq=False)
class Covariance:
    """An estimate, as a way of testing scales it. Each variance is worked out when it is wanted."""

    estimator: Estimator
    estimate: Estimate
    inference: Inference

    @staticmethod
    def of(sample: Sample, options: Options) -> "Covariance":
        estimator, kind = as_estimator(options.method), INFERENCES[options.inference]
        if sample.dependence is not None and not estimator.takes_dependence:
            usable = (name for name, other in ESTIMATORS.items() if other.takes_dependence)
            raise ConicVarError(f"with a dependence, method is one of {', '.join(usable)}")
        if absent := [ids for ids in estimator.needs if getattr(sample, ids) is None]:
            raise ConicVarError(f"method {estimator.name!r} needs {' and '.join(absent)} ids")
        estimate = estimator.estimate(sample.repeated if kind.needs_rows else sample, options)
        return Covariance(estimator, estimate, kind(estimate, options.small_sample != "none"))

    def announced(self) -> "Covariance":
        """Issue each of the estimate's notes as a warning."""
        for note in self.estimate.notes:
            warn(note)
        return self

    def along(self, directions: Array) -> tuple[Array, Array]:
        """For each row l, the variance of l'β and its degrees of freedom. NaN if it has none."""
        sample, variances = self.estimate.sample, self.estimate.variances(directions)
        factors, freedoms = self.inference.along(directions)
        void = np.abs(variances) <= sample.noise.along(directions)
        void |= directions[:, sample.fit.unidentified].any(axis=1)
        return np.where(void, np.nan, variances * factors), freedoms

    @cached_property
    def by_term(self) -> tuple[Array, Array]:
        return self.along(np.eye(len(self.estimate.covariance.matrix)))

    @property
    def matrix(self) -> Array:
        """Each variance has its own factor, and the correlations stay."""
        plain, variances = self.estimate.covariance.matrix, self.by_term[0]
        scales = np.sqrt(variances / np.where(np.isnan(variances), 1, np.diag(plain)))
        return np.asarray(plain * np.outer(scales, scales))
