"""The trimmed jackknife: CR3 with each cluster's square weighted down as far as is safe."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from conicvar._matrices.operators.leverage import Leverage
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.estimators.corrected import JACKKNIFE, Corrected, CorrectedEstimate
from conicvar._regression.estimators.leaving import Leaving, each_cluster
from conicvar._regression.options import Options
from conicvar._regression.residuals.blocks import leverage_of
from conicvar._regression.residuals.forms import Form
from conicvar._regression.sample import Sample
from conicvar._support import progress
from conicvar._support.inputs import Array, preview


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedEstimate(CorrectedEstimate):
    """Variances with weights of their own, found on demand. `covariance` is the jackknife's."""

    jackknife: CorrectedEstimate
    _solved: dict[bytes, tuple[Array, float]] = field(default_factory=dict)

    def forms(self, directions: Array) -> Iterator[Form]:
        return map(self._trimmed, directions, self.jackknife.forms(directions))

    def variances(self, directions: Array) -> Array:
        variances = self.jackknife.variances(directions)
        fit = self.sample.fit
        residuals = fit.linear.residuals[:, None]
        for k in np.flatnonzero(variances > self.sample.noise.along(directions)):
            progress.report(f"trimming the jackknife, {k + 1} of {len(directions)}")
            variances[k] = min(self.form(directions[k]).between(residuals)[0, 0], variances[k])
        return variances

    @property
    def joint(self) -> Estimate:
        return self.jackknife

    def doubts(self, directions: Array) -> list[str]:
        from conicvar._programs.certificates.bounds import GAP_TOLERANCE

        notes = []
        for direction in directions:
            _, gap = self._solved.get(direction.astype(float).tobytes(), (None, 0.0))
            if gap > GAP_TOLERANCE:
                terms = preview(self.sample.fit.names[k] for k in np.flatnonzero(direction))
                notes.append(
                    f"the variance for {terms} is conservative, but the gap to its lower bound is "
                    f"{gap:.1e}."
                )
        return notes

    @cached_property
    def _leverage(self) -> Leverage:
        return leverage_of(self.sample.makers, self.parts[0].sets.ids)

    def _trimmed(self, direction: Array, whole: Form) -> Form:
        d, sets = whole.row_loadings, self.parts[0].sets
        key = direction.astype(float).tobytes()
        if key not in self._solved:
            self._solved[key] = self._weights(direction, d)
        trimmed = d * np.sqrt(self._solved[key][0])[sets.ids.codes]
        return Form.of_squares([(sets, trimmed[:, None])], len(d))

    def _weights(self, direction: Array, d: Array) -> tuple[Array, float]:
        """Each cluster's weight, and the gap to the lower bound."""
        # The solver takes longer to import than most fits take to run.
        from conicvar._programs.solve.trimmed.coverage import Coverage
        from conicvar._programs.solve.trimmed.route import trim

        c = self.sample.makers.influence(direction[None])[:, 0]
        return trim(Coverage(self._leverage, c, d))


class Optimal(Corrected):
    name, power = "optimal", JACKKNIFE
    needs_whole_blocks = True
    uses = ("unit", "time")

    def plan(self, sample: Sample, options: Options) -> Leaving:
        return each_cluster(self.name, sample, options)

    def estimate(self, sample: Sample, options: Options) -> TrimmedEstimate:
        jackknife = super().estimate(sample, options)
        parts = {part.name: getattr(jackknife, part.name) for part in fields(jackknife)}
        return TrimmedEstimate(jackknife=jackknife, **parts)
