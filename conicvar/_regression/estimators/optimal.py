"""The trimmed jackknife: CR3 with each cluster's square weighted down as far as is safe."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property

import numpy as np

from conicvar._labels.ids import RowSets
from conicvar._operators.leverage import Leverage
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.estimators.corrected import JACKKNIFE, Corrected, CorrectedEstimate
from conicvar._regression.estimators.leaving import Leaving, each_cluster
from conicvar._regression.options import Options
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.maker import ResidualBlocks
from conicvar._regression.sample import Sample
from conicvar._support import progress
from conicvar._support.errors import warned
from conicvar._support.inputs import Array, preview


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedEstimate(CorrectedEstimate):
    """Its `covariance` is the jackknife's. Each variance gets its own weights, on demand."""

    jackknife: CorrectedEstimate
    _solved: dict[bytes, Array] = field(default_factory=dict)
    _notes: list[str] = field(default_factory=list)

    def forms(self, directions: Array) -> Iterator[Form]:
        return map(self._trimmed, directions, self.jackknife.forms(directions))

    def variances(self, directions: Array) -> Array:
        variances, fit = self.jackknife.variances(directions), self.sample.fit
        residuals = fit.working_regression("this").residuals[:, None]
        for k in np.flatnonzero(variances > self.sample.noise.along(directions)):
            progress.report(f"trimming the jackknife, {k + 1} of {len(directions)}")
            variances[k] = min(self.form(directions[k]).between(residuals)[0, 0], variances[k])
        return variances

    @property
    def joint(self) -> Estimate:
        return self.jackknife

    def later_notes(self) -> Sequence[str]:
        return [*self.remarks, *self._notes]

    @cached_property
    def _leverage(self) -> Leverage:
        return self.sample.makers.blocks(self.parts[0].sets, nested_only=True).leverage

    def _trimmed(self, direction: Array, whole: Form) -> Form:
        d, sets = whole.row_loadings, self.parts[0].sets
        if (key := direction.astype(float).tobytes()) not in self._solved:
            self._solved[key] = self._weights(direction, d)
        trimmed = d * np.sqrt(self._solved[key])[sets.ids.codes]
        return Form.of_squares([(sets, trimmed[:, None])], len(d))

    def _weights(self, direction: Array, d: Array) -> Array:
        # The solver takes longer to import than most fits take to run.
        from conicvar._certificates.bounds import GAP_TOLERANCE
        from conicvar._solve.trimmed.coverage import Coverage
        from conicvar._solve.trimmed.route import trim

        c = self.sample.makers.influence(direction[None])[:, 0]
        weights, gap = trim(Coverage(self._leverage, c, d))
        if gap > GAP_TOLERANCE:
            terms = preview(self.sample.fit.names[k] for k in np.flatnonzero(direction))
            self._notes.append(
                warned(
                    f"the variance for {terms} is conservative, but the gap to its lower bound is "
                    f"{gap:.1e}."
                )
            )
        return weights


class Optimal(Corrected):
    name, power = "optimal", JACKKNIFE
    uses = ("unit", "time")

    def plan(self, sample: Sample, options: Options, notes: list[str]) -> Leaving:
        return each_cluster(self.name, sample, options, notes)

    def estimate(self, sample: Sample, options: Options) -> TrimmedEstimate:
        jackknife = super().estimate(sample, options)
        parts = {part.name: getattr(jackknife, part.name) for part in fields(jackknife)}
        return TrimmedEstimate(jackknife=jackknife, **parts)

    def blocks(self, sample: Sample, sets: RowSets) -> ResidualBlocks:
        return sample.makers.blocks(sets, nested_only=True)
