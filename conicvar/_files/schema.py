"""The schema of problem files. Each table validates itself and builds what Python would."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from scipy import sparse

from conicvar import weights
from conicvar._errors import ConicVarError, TooLargeError
from conicvar._inputs import Array, as_array, as_columns, preview, suggest
from conicvar._model import means
from conicvar._model.cones import base, generated, patterns
from conicvar._model.noise import IndependentNoise, Noise, TensorNoise
from conicvar._model.priors import Gaussian, Mixture, Prior
from conicvar._operators.base import Gram, Identity, Operator, as_operator, zero
from conicvar._operators.linalg import require_dense
from conicvar._operators.truncation import truncate

FORMAT = 1
#: The most rows that a problem file may declare.
ROW_LIMIT = 20_000_000


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return data


def _kinded(data: Any) -> Any:
    """A bare word stands for a table with that kind and nothing else."""
    return {"kind": data} if isinstance(data, str) else data


def _sourced(data: Any) -> Any:
    if isinstance(data, str):
        return {"file": data}
    return data if isinstance(data, dict) else {"values": data}


class Source(Table):
    """Numbers or labels, inline or in a file beside the problem."""

    values: Any = None
    file: str | None = None
    column: str | None = None
    decimal: Literal[".", ","] | None = None

    def load(self, folder: Path) -> Any:
        if (self.values is None) == (self.file is None):
            raise ConicVarError("give either values or a file")
        if self.file is None:
            return self.values
        from conicvar._files.data import DataFile, read_matrix

        if self.column is None:
            return read_matrix(folder / self.file, decimal=self.decimal)
        table = DataFile.open(folder / self.file, decimal=self.decimal)
        return table.frame([self.column], ids=[self.column])[self.column]

    def vector(self, folder: Path, name: str) -> Array:
        return as_array(self.load(folder), name).squeeze()


Values = Annotated[Source, BeforeValidator(_sourced)]
Count = Annotated[int, Field(ge=1)]


@dataclass(frozen=True)
class Context:
    """What the tables of one file share."""

    folder: Path
    n: int
    ids: dict[str, Any]
    weights: Operator | None = None

    def labels(self, name: str) -> Any:
        if self.ids.get(name) is None:
            count = {"unit": "units", "time": "periods"}[name]
            raise ConicVarError(f"this kind needs {name} ids; give [rows] a {name} or {count} key")
        return self.ids[name]

    def panel(self) -> tuple[Any, Any]:
        return self.labels("unit"), self.labels("time")


class Rows(Table):
    """`n` rows; or a balanced panel, unit by unit; or the labels of each row."""

    n: Count | None = None
    units: Count | None = None
    periods: Count | None = None
    unit: Values | None = None
    time: Values | None = None

    def build(self, folder: Path) -> Context:
        ids = {
            name: None if source is None else source.load(folder)
            for name, source in (("unit", self.unit), ("time", self.time))
        }
        if any(np.isscalar(labels) for labels in ids.values()):
            raise ConicVarError(
                "unit and time list a label for each row; for counts use units and periods"
            )
        sizes = {len(labels) for labels in ids.values() if labels is not None} | {self.n}
        if self.units or self.periods:
            if self.unit or self.time:
                raise ConicVarError("give either units and periods, or unit and time labels")
            sizes.add((self.units or 1) * (self.periods or 1))
        known = sorted(size for size in sizes if size is not None)
        if len(known) != 1:
            raise ConicVarError(f"the number of rows must be given once, but is [{preview(known)}]")
        if (n := known[0]) > ROW_LIMIT:
            raise TooLargeError(f"{n:,} rows are more than the limit of {ROW_LIMIT:,}")
        if self.units or self.periods:
            ids = dict(zip(ids, np.divmod(np.arange(n), self.periods or 1), strict=True))
        return Context(folder, n, ids)


class Term(Table):
    scale: float = 1.0

    def build(self, context: Context) -> Operator:
        return self.scale * as_operator(self._matrix(context), "the matrix", context.n)

    def _matrix(self, context: Context) -> Any:
        raise NotImplementedError


class PlainTerm(Term):
    kind: Literal["identity", "ones", "two_way", "cgm2", "plug_in", "et"]

    def _matrix(self, context: Context) -> Any:
        if self.kind in ("two_way", "cgm2"):
            return getattr(weights, self.kind)(*context.panel())
        if self.kind in ("identity", "ones"):
            return Identity(context.n) if self.kind == "identity" else Gram(np.ones((context.n, 1)))
        if context.weights is None:
            raise ConicVarError(
                f"{self.kind!r} is derived from the weights, so it cannot define them"
            )
        return context.weights if self.kind == "plug_in" else truncate(context.weights)


class Grouped(Table):
    """Groups are the units, the periods, or labels of their own."""

    by: Literal["unit", "time"] = "unit"
    ids: Values | None = None

    def groups(self, context: Context) -> Any:
        return context.labels(self.by) if self.ids is None else self.ids.load(context.folder)


class ClusterTerm(Term, Grouped):
    kind: Literal["cluster"]

    def _matrix(self, context: Context) -> Any:
        return weights.cluster(self.groups(context))


class LagTerm(Term):
    kind: Literal["hac", "chs", "c2nw"]
    lags: int
    kernel: str = "bartlett"
    spacing: str = "observed"

    def _matrix(self, context: Context) -> Any:
        options: dict[str, Any] = {
            "lags": self.lags,
            "kernel": self.kernel,
            "spacing": self.spacing,
        }
        if self.kind == "hac":
            return weights.hac(context.n, time=context.ids["time"], **options)
        return getattr(weights, self.kind)(*context.panel(), **options)


class ValuesTerm(Term, Source):
    """A full matrix, a diagonal, a Toeplitz matrix by its first bands, or FF' for columns F."""

    kind: Literal["matrix", "diagonal", "toeplitz", "outer"]

    def _matrix(self, context: Context) -> Any:
        if self.kind == "matrix":
            return self.load(context.folder)
        if self.kind == "toeplitz":
            bands = as_array(self.load(context.folder), "values").ravel()[: context.n]
            require_dense(int((2 * len(bands) * context.n) ** 0.5), "this many bands")
            offsets = np.arange(1 - len(bands), len(bands))
            return sparse.diags_array(
                list(bands[abs(offsets)]), offsets=offsets, shape=(context.n,) * 2
            )
        columns = as_columns(self.load(context.folder), "values", context.n)
        return Gram(columns) if self.kind == "outer" else sparse.diags_array(columns.ravel())


def _terms(data: Any) -> Any:
    """Expand the short forms of a matrix into a list of terms."""
    if isinstance(data, int | float):
        return [{"kind": "identity", "scale": data}]
    if isinstance(data, str):
        return [{"kind": "matrix", "file": data} if "." in data else {"kind": data}]
    if isinstance(data, dict):
        return [
            data
            if "kind" in data or not {"file", "values"} & set(data)
            else {"kind": "matrix", **data}
        ]
    if isinstance(data, list) and not all(isinstance(term, dict | str) for term in data):
        return [{"kind": "matrix", "values": data}]
    return [_terms(term)[0] for term in data] if isinstance(data, list) else data


AnyTerm = Annotated[PlainTerm | ClusterTerm | LagTerm | ValuesTerm, Field(discriminator="kind")]
Matrix = Annotated[list[AnyTerm], BeforeValidator(_terms), Field(min_length=1)]


def build_matrix(terms: Matrix, context: Context) -> Operator:
    return sum((term.build(context) for term in terms), zero(context.n))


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
    PlainCone | BlockCone | BandCone | PanelCone | PatternCone | GeneratedCone | AlignedCone,
    Field(discriminator="kind"),
    BeforeValidator(_kinded),
]


class NoiseTable(Table):
    skewness: Values | None = None
    excess_kurtosis: Values | None = None
    loadings: Values | None = None
    third_moments: Values | None = None
    fourth_cumulants: Values | None = None

    def build(self, context: Context) -> Noise:
        given = {name: source.vector(context.folder, name) for name, source in self if source}
        if self.loadings:
            given["loadings"] = self.loadings.load(context.folder)
        tensors = {"third_moments", "fourth_cumulants"}
        if tensors & set(given) and set(given) - tensors:
            raise ConicVarError("give either tensors, or the skewness and kurtosis of components")
        return TensorNoise(**given) if tensors & set(given) else IndependentNoise(**given)


class PointPrior(Table):
    kind: Literal["point"]
    sigma: Matrix
    mean: Values = Source(values=0.0)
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
        table._is_scalar = isinstance(data["mean_cov"], int | float)
        return table

    def _mean_cov(self, context: Context) -> Any:
        # A number is a multiple of the projector on M, and not of I.
        return self.mean_cov[0].scale if self._is_scalar else build_matrix(self.mean_cov, context)


class MixturePrior(Table):
    kind: Literal["mixture"]
    priors: list["AnyPrior"]
    probabilities: list[float] | None = None

    def build(self, context: Context) -> Prior:
        parts = [prior.build(context) for prior in self.priors]
        return Mixture(parts, probabilities=self.probabilities)


AnyPrior = Annotated[PointPrior | GaussianPrior | MixturePrior, Field(discriminator="kind")]


class Constraints(Table):
    spectral: bool = False
    annihilate: Values | None = None
    support: Matrix | None = None

    def build(self, context: Context) -> dict[str, Any]:
        x = self.annihilate
        ones = x is not None and x.file == "ones"
        return {
            "spectral": self.spectral,
            "annihilate": np.ones(context.n) if ones else x and x.load(context.folder),
            "support": self.support and build_matrix(self.support, context),
        }


class ProblemFile(Table):
    format: int
    title: str = ""
    criterion: str | None = None
    rows: Rows
    means: Annotated[PlainMeans | SpanMeans, Field(discriminator="kind"), BeforeValidator(_kinded)]
    cone: Annotated[
        list[AnyCone],
        BeforeValidator(lambda c: c if isinstance(c, list) else [c]),
        Field(min_length=1),
    ]
    weights: Matrix
    prior: AnyPrior | None = None
    constraints: Constraints = Constraints()
    estimators: dict[str, Matrix] = {}
    theory: dict[str, Any] = {}
