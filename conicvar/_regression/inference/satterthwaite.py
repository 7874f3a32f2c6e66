"""Degrees of freedom for each term, from the χ² that is nearest to its variance estimate."""

import contextlib

import numpy as np
from scipy import sparse

from conicvar._intervals.inference.joint import Hypothesis, JointTest, most_cautious
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.estimators.weighted import WeightedEstimate
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.cluster_sizes import Parts
from conicvar._regression.inference.student import Student
from conicvar._regression.residuals.moments import moments, moments_of_squares
from conicvar._regression.residuals.probes import own_noise
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array
from conicvar._support.threads import side_by_side

#: From so many rows, the terms are worth working on side by side.
PARALLEL_ROWS = 100_000


class Satterthwaite(Inference):
    """Bell and McCaffrey's if the estimator allows for leverage; else from the clusters' sizes.

    Weights that have two readings get the fewer degrees of freedom, and a variance that is short
    under either reading is scaled up.
    """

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
    def depends_on_the_outcome(self) -> bool:
        return self._by_sizes is not None and self._by_sizes.periods is not None

    def factors(self, directions: Array) -> Array:
        if self._by_counts is None and not self._may_fall_short:
            return np.ones(len(directions))
        return super().factors(directions)

    def along(self, directions: Array) -> tuple[Array, Array]:
        estimate = self.estimate
        if self._by_sizes is not None:
            pairs = map(self._by_sizes.along, directions, estimate.variances(directions))
            factors, freedoms = np.transpose(list(pairs))
            return factors, np.asarray(freedoms)
        if self._by_counts is not None:
            return self._by_counts.along(directions)
        results = np.tile([1.0, np.nan], (len(directions), 1))
        known = np.flatnonzero(estimate.variances(directions) > 0)
        if estimate.sample.size < PARALLEL_ROWS:
            found = list(map(self._from_moments, directions[known]))
        else:
            found = side_by_side(self._from_moments, list(directions[known]), "degrees of freedom")
        results[known] = np.reshape(found, (-1, 2))
        return results[:, 0], results[:, 1]

    def joint(self, restrictions: Hypothesis) -> JointTest:
        """Sizes say nothing of leverage, so for least squares iid errors are tried beside them."""
        tests = []
        if self._by_sizes is not None:
            tests.append(self._by_sizes.joint(restrictions, self.estimate.sample.fit.root))
        elif self._by_counts is not None:
            (factor,), (df,) = self._by_counts.along(restrictions.directions[:1])
            same = np.eye(restrictions.count)
            factors = np.full(restrictions.count, factor)
            tests.append(restrictions.scaled(same, factors).hotelling_test(df))
        fit = self.estimate.sample.fit
        if fit.has_leverage and fit.root is not None and fit.frequencies is None:
            readings = fit.linear.noise_readings
            readings = readings if self._by_counts is None else readings[:1]
            tests += [self._under(noise, restrictions) for noise in readings]
        return most_cautious(tests)

    @property
    def _may_fall_short(self) -> bool:
        """HC2 and CR2 are unbiased under one reading of the weights only."""
        if self._by_counts is not None or self.estimate.is_conservative:
            return False
        return len(self.estimate.sample.fit.linear.noise_readings) > 1

    def _from_moments(self, direction: Array) -> tuple[float, float]:
        sample, form = self.estimate.sample, self.estimate.form(direction)
        factor, freedom = 1.0, np.inf
        for noise in sample.fit.linear.noise_readings:
            found = moments_of_squares(form, sample.makers, noise)
            freedom = np.minimum(freedom, found.df)
            if self._may_fall_short and noise is not None:
                truth = noise @ sample.makers.influence(direction[None])[:, 0] ** 2
                factor = max(factor, truth / found.mean[0, 0])
        return factor, freedom

    def _under(self, variances: Array | None, restrictions: Hypothesis) -> JointTest:
        """Hotelling's test, for independent errors with these variances."""
        estimate = self.estimate
        sample = estimate.sample
        form = estimate.joint_form(restrictions.directions)
        c = sample.fit.influence(restrictions.directions)
        roots = np.ones(len(c)) if variances is None else np.sqrt(variances)
        truth = (c.T * roots**2) @ c
        if form.families:
            with contextlib.suppress(TooLargeError):
                exact = moments_of_squares(form, sample.makers, variances)
                return restrictions.test_under(exact, truth)
        noise = sparse.diags_array(roots) @ own_noise(sample.fit, estimate.linkage)
        return restrictions.test_under(moments(form, noise, c, sample.makers), truth)
