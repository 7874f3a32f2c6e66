"""Degrees of freedom for each term, from the χ² that is nearest to its variance estimate."""

import contextlib

import numpy as np
from scipy import sparse

from conicvar._inference.joint import Hypothesis, JointTest, most_cautious
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.estimators.weighted import WeightedEstimate
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.cluster_sizes import Parts
from conicvar._regression.inference.student import Student
from conicvar._regression.residuals.moments import moments, moments_of_squares
from conicvar._regression.residuals.probes import own_noise
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array


class Satterthwaite(Inference):
    """Bell and McCaffrey's if the estimator allows for leverage; else from the clusters' sizes."""

    name = "satterthwaite"
    corrects_joint_tests = True

    def __init__(self, estimate: Estimate, has_factor: bool = False) -> None:
        super().__init__(estimate)
        self._by_counts: Student | None = None
        self._by_sizes: Parts | None = None
        if isinstance(estimate, WeightedEstimate):
            self._by_counts = Student(estimate)
            if estimate.counts.by_name:
                fit = estimate.sample.fit
                self._by_sizes = Parts.of(estimate.weights, fit, estimate.counts.row_weights)

    @property
    def allows_for_leverage(self) -> bool:
        return self.estimate.allows_for_leverage

    @property
    def has_one_factor(self) -> bool:
        return self._by_sizes is None or self._by_sizes.periods is None

    def along(self, directions: Array) -> tuple[Array, Array]:
        estimate = self.estimate
        if self._by_sizes is not None:
            pairs = map(self._by_sizes.along, directions, estimate.variances(directions))
            factors, freedoms = np.transpose(list(pairs))
            return factors, np.asarray(freedoms)
        if self._by_counts is not None:
            return self._by_counts.along(directions)
        known, freedoms = estimate.variances(directions) > 0, np.full(len(directions), np.nan)
        forms = estimate.forms(directions[known])
        makers, noise = estimate.sample.makers, self._noise
        freedoms[known] = [moments_of_squares(form, makers, noise).df for form in forms]
        return np.ones(len(directions)), freedoms

    def joint(self, restrictions: Hypothesis) -> JointTest:
        """Sizes say nothing of leverage, so for least squares iid errors are tried beside them."""
        tests = []
        if self._by_sizes is not None:
            tests.append(self._by_sizes.joint(restrictions, self.estimate.sample.fit.root))
        elif self._by_counts is not None:
            (factor,), (df,) = self._by_counts.along(restrictions.directions[:1])
            same, factors = np.eye(restrictions.count), np.full(restrictions.count, factor)
            tests.append(restrictions.scaled(same, factors).hotelling_test(df))
        fit = self.estimate.sample.fit
        if fit.has_leverage and fit.root is not None and fit.frequencies is None:
            tests.append(self._under_iid_errors(restrictions))
        return most_cautious(tests)

    @property
    def _noise(self) -> Array | None:
        return self.estimate.sample.fit.working_regression("this").noise_readings[0]

    def _under_iid_errors(self, restrictions: Hypothesis) -> JointTest:
        estimate = self.estimate
        sample, form = estimate.sample, estimate.joint_form(restrictions.directions)
        c = sample.fit.influence(restrictions.directions)
        roots = np.ones(len(c)) if self._noise is None else np.sqrt(self._noise)
        truth = (c.T * roots**2) @ c
        if form.families:
            with contextlib.suppress(TooLargeError):
                exact = moments_of_squares(form, sample.makers, self._noise)
                return restrictions.test_under(exact, truth)
        noise = sparse.diags_array(roots) @ own_noise(sample, estimate.linkage)
        return restrictions.test_under(moments(form, noise, c, sample.makers), truth)
