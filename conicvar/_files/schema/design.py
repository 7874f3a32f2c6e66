"""Mean spaces and cones."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from conicvar._files.schema.matrices import Grouped, Matrix, build_matrix
from conicvar._files.schema.rows import Context, Table, Values, kinded
from conicvar._model import means
from conicvar._model.cones import base, generated, patterns, series


class PlainMeans(Table):
    kind: Literal["unrestricted", "zero", "constant", "sum_zero"]

    def build(self, context: Context) -> means.MeanSpace:
        kinds = {
            "unrestricted": means.Unrestricted,
            "zero": means.Zero,
            "constant": means.Constant,
            "sum_zero": means.SumZero,
        }
        return kinds[self.kind](context.n)


class SpanMeans(Table):
    kind: Literal["span", "complement"]
    x: Values

    def build(self, context: Context) -> means.MeanSpace:
        return (means.Span if self.kind == "span" else means.Complement)(
            self.x.load(context.folder)
        )


class ConeTable(Table):
    enlarged: bool = False

    def build(self, context: Context) -> base.Cone:
        cone = self._cone(context)
        return cone.enlarged(context.weights) if self.enlarged else cone

    def _cone(self, context: Context) -> base.Cone:
        raise NotImplementedError


class PlainCone(ConeTable):
    kind: Literal["psd", "iid", "diagonal", "two_way"]

    def _cone(self, context: Context) -> base.Cone:
        if self.kind == "two_way":
            return patterns.TwoWay(*context.panel())
        kinds = {"psd": patterns.PSD, "iid": generated.IID, "diagonal": patterns.Diagonal}
        return kinds[self.kind](context.n)


class BlockCone(ConeTable, Grouped):
    kind: Literal["block"]

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Block(self.groups(context))


class BandCone(ConeTable):
    kind: Literal["band"]
    bandwidth: int

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Band(context.n, bandwidth=self.bandwidth)


class StationaryCone(ConeTable):
    kind: Literal["stationary"]
    bandwidth: int | None = None
    max_correlation: float | list[float] | None = None

    def _cone(self, context: Context) -> base.Cone:
        return series.Stationary(
            context.n, bandwidth=self.bandwidth, max_correlation=self.max_correlation
        )


class AR1Cone(ConeTable):
    kind: Literal["ar1"]
    low: float = 0.0
    high: float = 0.7

    def _cone(self, context: Context) -> base.Cone:
        return series.AR1(context.n, low=self.low, high=self.high)


class PanelCone(ConeTable):
    kind: Literal["panel"]
    lags: int
    spacing: str = "observed"

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Panel(*context.panel(), lags=self.lags, spacing=self.spacing)


class PatternCone(ConeTable):
    kind: Literal["pattern"]
    mask: Matrix

    def _cone(self, context: Context) -> base.Cone:
        return patterns.Pattern(build_matrix(self.mask, context))


class GeneratedCone(ConeTable):
    kind: Literal["generated"]
    matrices: list[Matrix]

    def _cone(self, context: Context) -> base.Cone:
        return generated.Generated([build_matrix(matrix, context) for matrix in self.matrices])


class AlignedCone(ConeTable):
    kind: Literal["aligned"]
    basis: Values | None = None

    def _cone(self, context: Context) -> base.Cone:
        return base.Aligned(context.weights, self.basis and self.basis.load(context.folder))


AnyCone = Annotated[
    PlainCone
    | BlockCone
    | BandCone
    | StationaryCone
    | AR1Cone
    | PanelCone
    | PatternCone
    | GeneratedCone
    | AlignedCone,
    Field(discriminator="kind"),
    BeforeValidator(kinded),
]
