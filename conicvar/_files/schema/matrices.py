"""Matrices, as sums of terms."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field
from scipy import sparse

from conicvar import weights
from conicvar._files.schema.rows import ColumnSource, Context, Number, TomlTable, Values, as_number
from conicvar._labels.ids import as_column
from conicvar._matrices.operators.base import Gram, Identity, Operator, as_operator, zero
from conicvar._matrices.operators.residuals import both_ways
from conicvar._matrices.operators.toeplitz import Toeplitz, banded
from conicvar._matrices.truncation.truncation import truncate
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_array, as_columns


class Term(TomlTable):
    scale: Number = 1.0
    #: Whether the quadratic form is taken of deviations from the sample mean.
    demeaned: bool = False

    def build(self, context: Context) -> Operator:
        matrix = as_operator(self._matrix(context), "the matrix", context.n)
        if self.demeaned:  # With u the row means less half the grand mean, subtract u1' + 1u'.
            ones = np.ones((context.n, 1))
            means = matrix @ ones / context.n
            matrix = matrix - both_ways(means - means.mean() / 2, ones)
        return self.scale * matrix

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


class ResidualTerm(Term):
    kind: Literal["hc0", "hc2", "hc3", "cr0", "cr2", "cr3", "leave_out"]

    def _matrix(self, context: Context) -> Any:
        if context.estimate is None:
            raise ConicVarError(f"{self.kind!r} needs a [regression] table")
        return context.estimate.estimator(self.kind)


class Grouped(TomlTable):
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


class AR1Term(Term):
    kind: Literal["ar1"]
    rho: Annotated[Number, Field(ge=-1, le=1)]

    def _matrix(self, context: Context) -> Any:
        return Toeplitz.autoregressive(self.rho, context.periods(self.kind))


class Timed(TomlTable):
    """If `lags` is given, even as zero, the rows' periods are one more dimension."""

    lags: int | None = None
    spacing: str = "observed"

    def in_time(self, context: Context) -> dict[str, Any]:
        if self.lags is None:
            return {}
        return {"time": context.labels("time"), "lags": self.lags, "spacing": self.spacing}


class MultiwayTerm(Term, Timed):
    kind: Literal["multiway"]
    ids: list[Values]
    kernel: str = "bartlett"

    def _matrix(self, context: Context) -> Any:
        ids = [source.load(context.folder) for source in self.ids]
        return weights.multiway(*ids, kernel=self.kernel, **self.in_time(context))


class Placed(TomlTable):
    latitude: Values | None = None
    longitude: Values | None = None
    x: Values | None = None
    y: Values | None = None

    @property
    def distance(self) -> str:
        return "planar" if self.x else "great_circle"

    def coordinates(self, context: Context) -> tuple[Array, Array]:
        given = [name for name in ("latitude", "longitude", "x", "y") if getattr(self, name)]
        if given not in (["latitude", "longitude"], ["x", "y"]):
            raise ConicVarError("give either latitude and longitude, or planar x and y")
        first, second = (np.ravel(getattr(self, name).variable(context.folder)) for name in given)
        return first, second


class SpatialTerm(Term, Timed, Placed):
    kind: Literal["spatial"]
    cutoff: Number
    kernel: str = "uniform"
    lag_kernel: str = "bartlett"
    combine: str = "product"

    def _matrix(self, context: Context) -> Any:
        first, second = self.coordinates(context)
        options = self.in_time(context)
        options.update(kernel=self.kernel, lag_kernel=self.lag_kernel, combine=self.combine)
        return weights.spatial(first, second, cutoff=self.cutoff, distance=self.distance, **options)


class DyadicTerm(Term):
    kind: Literal["dyadic"]
    first: Values
    second: Values

    def _matrix(self, context: Context) -> Any:
        from conicvar._files.data.coded import in_common

        return weights.dyadic(
            *in_common(*(x.coded(context.folder) for x in (self.first, self.second)))
        )


class NetworkTerm(Term):
    kind: Literal["network"]
    adjacency: Values
    hops: int = 1
    #: By default, the rows' units if those are the network's labels.
    nodes: Values | None = None

    def _matrix(self, context: Context) -> Any:
        from conicvar._files.data.networks import NetworkFile
        from conicvar._labels import matching
        from conicvar._labels.networks.forms import as_graph

        given, unit = self.adjacency, context.ids.get("unit")
        if given.file is None or given.columns or given.values is not None:
            graph = as_graph(given.load(context.folder))
        else:
            file = NetworkFile(
                context.folder / given.file, None, given.decimal, given.sheet, given.missing
            )
            known = unit if self.nodes is None else self.nodes.coded(context.folder).spelled()
            graph = file.read(() if known is None else known)
        if self.nodes is not None:
            nodes = self.nodes.coded(context.folder).like(graph.labels)
        else:
            columns = {} if unit is None else {"unit": as_column(list(unit), "unit")}
            nodes = graph.nodes_of(
                matching.Rows(context.n, names=list(columns), column=columns.get)
            )
        return weights.network(graph, hops=self.hops, nodes=nodes)


class ValuesTerm(Term, ColumnSource):
    """A full matrix, a diagonal, a Toeplitz matrix by its bands, FF' for columns F, or cc'."""

    kind: Literal["matrix", "diagonal", "toeplitz", "outer", "contrast"]

    def _matrix(self, context: Context) -> Any:
        if self.kind == "matrix":
            return self.numbers(context.folder)
        if self.kind == "contrast":
            return weights.contrast(self.vector(context.folder, "values"))
        if self.kind == "toeplitz":
            bands = as_array(self.numbers(context.folder), "values").ravel()
            return banded(bands, context.periods(self.kind))
        columns = as_columns(self.numbers(context.folder), "values", context.n)
        return Gram(columns) if self.kind == "outer" else sparse.diags_array(columns.ravel())


def _terms(data: Any) -> Any:
    """Expand the short forms of a matrix into a list of terms."""
    data = as_number(data)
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


AnyTerm = Annotated[
    PlainTerm
    | ResidualTerm
    | ClusterTerm
    | LagTerm
    | AR1Term
    | MultiwayTerm
    | SpatialTerm
    | DyadicTerm
    | NetworkTerm
    | ValuesTerm,
    Field(discriminator="kind"),
]
Matrix = Annotated[list[AnyTerm], BeforeValidator(_terms), Field(min_length=1)]


def build_matrix(terms: Matrix, context: Context) -> Operator:
    return sum((term.build(context) for term in terms), zero(context.n))
