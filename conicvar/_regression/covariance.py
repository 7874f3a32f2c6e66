"""From a sample and the options to a covariance: the one path that every way in shares."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from conicvar._intervals.inference.reference import NORMAL, Reference, with_freedom
from conicvar._matrices.operators.base import Operator
from conicvar._regression.choice import chosen_inference, chosen_method
from conicvar._regression.estimators.base import Estimate, Estimator
from conicvar._regression.estimators.registry import ESTIMATORS, as_estimator
from conicvar._regression.identification import on_hidden_terms, suspected_terms
from conicvar._regression.inference.base import Inference
from conicvar._regression.inference.normal import Normal
from conicvar._regression.inference.registry import INFERENCES
from conicvar._regression.options import AUTO, Options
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
    #: Why no term has a variance, if that is so.
    withheld: tuple[str, ...] = ()

    @staticmethod
    def of(sample: Sample, given: Options) -> "Covariance":
        sample, options = chosen_method(sample, given)
        estimator = as_estimator(options.method)
        kind = INFERENCES.get(options.inference)
        if sample.dependence is not None and not estimator.takes_dependence:
            usable = (name for name, other in ESTIMATORS.items() if other.takes_dependence)
            raise ConicVarError(f"with a dependence, method is one of {', '.join(usable)}")
        if absent := [ids for ids in estimator.needs if getattr(sample, ids) is None]:
            raise ConicVarError(f"method {estimator.name!r} needs {' and '.join(absent)} ids")
        needs_rows = kind is not None and kind.needs_rows
        estimate = estimator.estimate(sample.repeated if needs_rows else sample, options)
        kind = kind or chosen_inference(estimate, given.is_automatic)
        kind = Normal if estimate.is_calibrated else kind
        return Covariance(estimator, estimate, kind(estimate, options.small_sample != "none"))

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """The doubts that are known before any variance is asked for."""
        estimate = self.estimate
        sample, hidden = estimate.sample, []
        fit = sample.fit
        copies_matter = fit.frequencies is not None and estimate.linkage.independent
        if fit.has_leverage and not estimate.allows_for_leverage and not copies_matter:
            terms = np.setdiff1d(np.arange(len(fit.names)), [*estimate.void, *fit.grand_means])
            hidden = suspected_terms(sample, estimate.independent_sets, terms)
        return (*self.withheld, *estimate.notes, *on_hidden_terms(sample, hidden, is_nan=False))

    def announced(self) -> "Covariance":
        """Issue each of the notes as a warning."""
        for note in self.notes:
            warn(note)
        return self

    @cached_property
    def joint(self) -> "Covariance":
        """The covariance of the estimate whose one matrix serves every direction."""
        if (estimate := self.estimate.joint) is self.estimate:
            return self
        return replace(self, estimate=estimate, inference=type(self.inference)(estimate))

    def along(self, directions: Array) -> tuple[Array, Sequence[Reference]]:
        """For each row l, the variance of l'β, or NaN if it has none; and its reference."""
        if self.withheld:
            return np.full(len(directions), np.nan), [NORMAL] * len(directions)
        variances = self._unscaled(directions)
        factors, freedoms = self.inference.along(directions)
        if self.estimate.is_calibrated:
            return variances, self.estimate.references(directions)
        return variances * factors, list(map(with_freedom, freedoms))

    def doubts(self, directions: Array) -> list[str]:
        """What came to light when these variances were worked out."""
        return [] if self.withheld else self.estimate.doubts(directions)

    @cached_property
    def by_term(self) -> tuple[Array, Sequence[Reference]]:
        terms = np.eye(len(self.estimate.covariance.matrix))
        found = self.along(terms)
        for note in self.doubts(terms):
            warn(note)
        return found

    def matrix(self) -> Array:
        """The covariance as a user gets it, with a warning if one matrix cannot say everything."""
        terms = np.eye(len(self.estimate.covariance.matrix))
        if self.estimate.is_calibrated or self.withheld:
            return self.estimate.matrix(self.by_term[0])
        shown = self
        if np.count_nonzero(~np.isnan(self.joint._unscaled(terms))) > 1:
            shown = self.joint
            if shown is not self:
                warn(
                    "each trimmed variance is for one combination of the terms, so this is the "
                    "jackknife's matrix, which is conservative for all of them. Its diagonal is "
                    "above the squared standard errors; contrast() trims any one combination."
                )
            if self.inference.depends_on_the_outcome:
                warn(
                    f"inference={self.inference.name!r} gives each combination of the terms its "
                    "own factor, which no one matrix can do. This one is right for single terms; "
                    "for any other combination use contrast() or wald_test()."
                )
        return self.estimate.matrix(shown._unscaled(terms) * shown.inference.factors(terms))

    def _unscaled(self, directions: Array) -> Array:
        """The estimate's own variances; NaN where they are negative, or no estimate of anything."""
        sample = self.estimate.sample
        variances = self.estimate.variances(directions)
        void = variances <= sample.noise.along(directions)
        void |= directions[:, sample.fit.unidentified].any(axis=1)
        return np.where(void, np.nan, variances)

    def in_outcome(self, direction: Array) -> Operator:
        """The A for which the variance of l'β is Y'AY."""
        sample = self.estimate.sample
        working = sample.fit.working_regression("the estimator's matrix")
        if not sample.fit.is_least_squares or working.is_transformed:
            raise ConicVarError("only for least squares on the rows as given is a variance Y'AY")
        if self.inference.depends_on_the_outcome:
            raise ConicVarError(
                f"here inference={self.inference.name!r} scales each variance by a factor that "
                "depends on the outcome, so it is no quadratic form. Fit again with "
                "inference='normal'"
            )
        if np.isnan(self.along(direction[None])[0][0]):
            raise ConicVarError("this term has no variance estimate; the fit's notes say why")
        factor = float(self.inference.factors(direction[None])[0])
        return factor * in_outcome(
            self.estimate.exact_form(direction), sample.makers, working.roots
        )


def checked(options: Options) -> Options:
    """The options, once their names and their combination are known to be valid."""
    if isinstance(options.method, str):
        as_choice(options.method, "method", [AUTO, *ESTIMATORS])
    kind = INFERENCES.get(as_choice(options.inference, "inference", [AUTO, *INFERENCES]))
    if kind and not kind.is_fixed and options.small_sample != "none":
        raise ConicVarError(f"inference={kind.name!r} has its own factors; drop small_sample")
    return options
