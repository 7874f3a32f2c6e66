"""Mean spaces and cones."""

from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from conicvar._design import means
from conicvar._design.cones import aligned, base, generated, parametric, patterns, series, spatial
from conicvar._files.schema.matrices import Grouped, Matrix, Placed, build_matrix
from conicvar._files.schema.rows import Context, Number, TomlTable, Values, kinded
from conicvar._labels.periods import Periods, as_periods, series_periods
from conicvar._matrices.operators.toeplitz import Toeplitz, banded
from conicvar._numerics.linalg import require_dense


class PlainMeans(TomlTable):
    kind: Literal["unrestricted", "zero", "constant", "sum_zero"]

    def build(self, context: Context) -> means.MeanSpace:
        kinds = {
            "unrestricted": means.Unrestricted,
            "zero": means.Zero,
            "constant": means.Constant,
            "sum_zero": means.SumZero,
        }
        return kinds[self.kind](context.n)


class SpanMeans(TomlTable):
    kind: Literal["span", "complement"]
    x: Values

    def build(self, context: Context) -> means.MeanSpace:
        return (means.Span if self.kind == "span" else means.Complement)(
            self.x.numbers(context.folder)
        )


class ConeTable(TomlTable):
    enlarged: bool = False

    def build(self, context: Context) -> base.Cone:
        cone = self._cone(context)
        return cone.enlarged(context.weights) if self.enlarged else cone

    def _cone(self, context: Context) -> base.Cone:
        raise NotImplementedError


class PlainCone(ConeTable):
    kind: Literal["psd", "iid", "two_way"]

    def _cone(self, context: Context) -> base.Cone:
        if self.kind == "two_way":
            return patterns.TwoWay(*context.panel())
        return (patterns.PSD if self.kind == "psd" else generated.IID)(context.n)


class DiagonalCone(ConeTable):
    kind: Literal["diagonal"]
    max_ratio: Number | None = None

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Diagonal(context.n, max_ratio=self.max_ratio)


class BlockCone(ConeTable, Grouped):
    kind: Literal["block"]

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Block(self.groups(context))


class BandCone(ConeTable):
    kind: Literal["band"]
    bandwidth: int

    def _cone(self, context: Context) -> base.Cone:
        """Rows that share a period are no lag apart."""
        band = patterns.Band(context.n, bandwidth=self.bandwidth)
        time = context.ids.get("time")
        if time is None:
            return band
        labels = as_periods(time, spacing="real")
        steps = series_periods(Periods(np.arange(labels.count), labels.positions), labels.count)
        periods = steps[labels.codes]
        if np.array_equal(periods, np.arange(context.n)):
            return band
        return patterns.Pattern(banded(np.ones(min(self.bandwidth, periods.max()) + 1), periods))


class StationaryCone(ConeTable):
    kind: Literal["stationary"]
    bandwidth: int | None = None
    max_correlation: Number | list[Number] | None = None

    def _cone(self, context: Context) -> base.Cone:
        return series.Stationary(
            context.n,
            bandwidth=self.bandwidth,
            max_correlation=self.max_correlation,
            time=context.series(self.kind),
        )


class AR1Cone(ConeTable):
    kind: Literal["ar1"]
    low: Number = 0.0
    high: Number = 0.7

    def _cone(self, context: Context) -> base.Cone:
        return series.AR1(context.n, low=self.low, high=self.high, time=context.series(self.kind))


class ARMACone(ConeTable):
    """An ARMA(1, 1), with the least and the greatest of each coefficient."""

    kind: Literal["arma"]
    ar: Annotated[list[Annotated[Number, Field(gt=-1, lt=1)]], Field(min_length=2, max_length=2)]
    ma: Annotated[list[Number], Field(min_length=2, max_length=2)]

    def _cone(self, context: Context) -> base.Cone:
        require_dense(context.n, "an ARMA cone")
        periods = context.periods(self.kind)
        low, high = zip(self.ar, self.ma, strict=True)
        return parametric.Parametric(
            lambda x: Toeplitz.arma(x[0], x[1], periods), low=low, high=high
        )


class SpatialCone(ConeTable, Placed):
    kind: Literal["spatial"]
    max_range: Number
    model: str = "exponential"
    smoothness: Number | None = None

    def _cone(self, context: Context) -> base.Cone:
        return spatial.Spatial(
            *self.coordinates(context),
            max_range=self.max_range,
            distance=self.distance,
            model=self.model,
            smoothness=self.smoothness,
        )


class PanelCone(ConeTable):
    kind: Literal["panel"]
    lags: int
    spacing: str = "observed"

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Panel(*context.panel(), lags=self.lags, spacing=self.spacing)


class PatternCone(ConeTable):
    kind: Literal["pattern"]
    mask: Matrix
    nonnegative: bool = False

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Pattern(build_matrix(self.mask, context), nonnegative=self.nonnegative)


class GeneratedCone(ConeTable):
    kind: Literal["generated"]
    matrices: list[Matrix]

    def _cone(self, context: Context) -> base.Cone:
        return generated.Generated([build_matrix(matrix, context) for matrix in self.matrices])


class AlignedCone(ConeTable):
    kind: Literal["aligned"]
    basis: Values | None = None

    def _cone(self, context: Context) -> base.Cone:
        return aligned.Aligned(context.weights, self.basis and self.basis.numbers(context.folder))


AnyCone = Annotated[
    PlainCone
    | DiagonalCone
    | BlockCone
    | BandCone
    | StationaryCone
    | AR1Cone
    | ARMACone
    | SpatialCone
    | PanelCone
    | PatternCone
    | GeneratedCone
    | AlignedCone,
    Field(discriminator="kind"),
    BeforeValidator(kinded),
]
