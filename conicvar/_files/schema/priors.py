"""Priors and their noise."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from conicvar._design.noise import IndependentNoise, Noise, TensorNoise
from conicvar._design.priors import Family, Gaussian, Mixture, Prior
from conicvar._files.schema.matrices import Matrix, build_matrix
from conicvar._files.schema.rows import ColumnSource, Context, Number, TomlTable, Values, as_number
from conicvar._support.errors import ConicVarError


class NoiseTable(TomlTable):
    skewness: Values | None = None
    excess_kurtosis: Values | None = None
    loadings: Values | None = None
    third_moments: Values | None = None
    fourth_cumulants: Values | None = None

    def build(self, context: Context) -> Noise:
        given = {name: source.vector(context.folder, name) for name, source in self if source}
        if self.loadings:
            given["loadings"] = self.loadings.numbers(context.folder)
        tensors = {"third_moments", "fourth_cumulants"}
        if tensors & set(given) and set(given) - tensors:
            raise ConicVarError("give either tensors, or the skewness and kurtosis of components")
        return TensorNoise(**given) if tensors & set(given) else IndependentNoise(**given)


class PointPrior(TomlTable):
    kind: Literal["point"]
    sigma: Matrix
    mean: Values = ColumnSource(values=0.0)
    noise: NoiseTable | None = None

    def build(self, context: Context) -> Prior:
        return Gaussian(
            sigma=build_matrix(self.sigma, context),
            mean_cov=self._mean_cov(context),
            mean=self.mean.vector(context.folder, "mean"),
            noise=None if self.noise is None else self.noise.build(context),
        )

    def _mean_cov(self, context: Context) -> Any:
        return 0.0


class GaussianPrior(PointPrior):
    kind: Literal["gaussian"]  # type: ignore[assignment]
    mean_cov: Matrix
    _is_scalar: bool = False

    @model_validator(mode="wrap")
    @classmethod
    def _note_scalar(cls, data: Any, handler: Any) -> Any:
        table = handler(data)
        table._is_scalar = isinstance(as_number(data["mean_cov"]), int | float)
        return table

    def _mean_cov(self, context: Context) -> Any:
        # A number is a multiple of the projector on M, and not of I.
        return self.mean_cov[0].scale if self._is_scalar else build_matrix(self.mean_cov, context)


class MixturePrior(TomlTable):
    kind: Literal["mixture"]
    priors: list["AnyPrior"]
    probabilities: list[Number] | None = None

    def build(self, context: Context) -> Prior:
        parts = [prior.build(context) for prior in self.priors]
        return Mixture(parts, probabilities=self.probabilities)


class FamilyPrior(TomlTable):
    kind: Literal["family"]
    sigma: list[Matrix]
    mean_cov: list[Number | Matrix] = Field(default_factory=list)
    #: Without one, no scale is known. In a list, `inf` says that of one part.
    factor: float | list[Annotated[float, Field(allow_inf_nan=True)]] | None = None

    def build(self, context: Context) -> Prior:
        return Family(
            sigma=[build_matrix(part, context) for part in self.sigma],
            mean_cov=[
                x if isinstance(x, float) else build_matrix(x, context) for x in self.mean_cov
            ],
            factor=self.factor,
        )


AnyPrior = Annotated[
    PointPrior | GaussianPrior | MixturePrior | FamilyPrior, Field(discriminator="kind")
]
