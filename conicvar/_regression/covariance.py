"""From a sample and the options to a covariance: the one path that every way in shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from conicvar._inference.reference import Reference, with_freedom
from conicvar._operators.base import Operator
from conicvar._regression.estimators.base import Estimate, Estimator
from conicvar._regression.estimators.registry import ESTIMATORS, as_estimator
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.normal import Normal
from conicvar._regression.inference.registry import INFERENCES
from conicvar._regression.options import Options
from conicvar._regression.residuals.in_outcome import in_outcome
from conicvar._regression.sample import Sample
from conicvar._support.errors import ConicVarError, warn
from conicvar._support.inputs import Array, as_choice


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
        kind = Normal if estimate.is_calibrated else kind
        return Covariance(estimator, estimate, kind(estimate, options.small_sample != "none"))

    def announced(self) -> "Covariance":
        """Issue each of the estimate's notes as a warning."""
        for note in self.estimate.notes:
            warn(note)
        return self

    @cached_property
    def joint(self) -> "Covariance":
        """The same for the estimate whose one matrix serves every direction."""
        if (estimate := self.estimate.joint) is self.estimate:
            return self
        return Covariance(self.estimator, estimate, type(self.inference)(estimate))

    def along(self, directions: Array) -> tuple[Array, Sequence[Reference]]:
        """For each row l, the variance of l'β, or NaN if it has none; and its reference."""
        sample, variances = self.estimate.sample, self.estimate.variances(directions)
        factors, freedoms = self.inference.along(directions)
        void = np.abs(variances) <= sample.noise.along(directions)
        void |= directions[:, sample.fit.unidentified].any(axis=1)
        references: Sequence[Reference] = list(map(with_freedom, freedoms))
        if self.estimate.is_calibrated:
            references = self.estimate.references(directions)
        return np.where(void, np.nan, variances * factors), references

    @cached_property
    def by_term(self) -> tuple[Array, Sequence[Reference]]:
        return self.along(np.eye(len(self.estimate.covariance.matrix)))

    def matrix(self) -> Array:
        """The covariance as a user gets it, with a warning if one matrix cannot say everything."""
        plain, shown = self.estimate.covariance.matrix, self
        if self.estimate.is_calibrated:
            if len(plain) > 1:
                warn(
                    f"each {self.estimator.name} interval is solved for alone, so there are no "
                    "covariances, and they are given as NaN. For a combination use contrast()."
                )
            return np.where(np.eye(len(plain), dtype=bool), self.by_term[0], np.nan)
        if np.count_nonzero(~np.isnan(self.by_term[0])) > 1:
            shown = self.joint
            if shown is not self:
                warn(
                    "each trimmed variance is for one combination of the terms, so this is the "
                    "jackknife's matrix, which is conservative for all of them. Its diagonal is "
                    "above the squared standard errors; contrast() trims any one combination."
                )
            if not self.inference.has_one_factor:
                warn(
                    f"inference={self.inference.name!r} gives each combination of the terms its "
                    "own factor, which no one matrix can do. This one is right for single terms; "
                    "for any other combination use contrast() or wald_test()."
                )
        variances = shown.by_term[0]
        scales = np.sqrt(variances / np.where(np.isnan(variances), 1, np.diag(plain)))
        return np.asarray(plain * np.outer(scales, scales))

    def in_outcome(self, direction: Array) -> Operator:
        """The A for which the variance of l'β is Y'AY."""
        sample = self.estimate.sample
        working = sample.fit.working_regression("the estimator's matrix")
        if not sample.fit.is_least_squares or working.is_transformed:
            raise ConicVarError("only for least squares on the rows as given is a variance Y'AY")
        if not self.inference.has_one_factor:
            raise ConicVarError(
                f"here inference={self.inference.name!r} scales each variance by a factor that "
                "depends on the outcome, so it is no quadratic form. Fit again with "
                "inference='normal'"
            )
        if np.isnan(self.along(direction[None])[0][0]):
            raise ConicVarError("this term has no variance estimate; the fit's notes say why")
        form, factor = (
            self.estimate.exact_form(direction),
            self.inference.along(direction[None])[0][0],
        )
        return float(factor) * in_outcome(form, sample.makers, working.roots)


def checked(options: Options) -> Options:
    """The options, once their names and their combination are known to be valid."""
    as_estimator(options.method)
    kind = INFERENCES[as_choice(options.inference, "inference", INFERENCES)]
    if not kind.is_fixed and options.small_sample != "none":
        raise ConicVarError(f"inference={kind.name!r} has its own factors; drop small_sample")
    return options
