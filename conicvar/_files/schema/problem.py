"""The whole file."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from conicvar._design.means import vectors_of
from conicvar._files.schema.design import AnyCone, PlainMeans, SpanMeans
from conicvar._files.schema.matrices import Matrix, build_matrix
from conicvar._files.schema.priors import AnyPrior
from conicvar._files.schema.regression import RegressionTable
from conicvar._files.schema.rows import Context, Number, RowsTable, TomlTable, Values, kinded
from conicvar._regression.coefficient import LinearEstimate
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_columns

FORMAT = 1

Means = Annotated[PlainMeans | SpanMeans, Field(discriminator="kind"), BeforeValidator(kinded)]
Cones = Annotated[
    list[AnyCone], BeforeValidator(lambda c: c if isinstance(c, list) else [c]), Field(min_length=1)
]


class Constraints(TomlTable):
    spectral: bool = False
    annihilate: Values | None = None
    support: Matrix | None = None
    min_df: float | None = None
    unbiased: bool = False
    coverage: Number | None = None

    def build(self, context: Context) -> dict[str, Any]:
        x = self.annihilate
        ones = x is not None and x.file == "ones"
        columns = np.ones(context.n) if ones else x and x.numbers(context.folder)
        if context.estimate is not None:
            given = [] if columns is None else [as_columns(columns, "annihilate", context.n)]
            columns = np.hstack([vectors_of(context.estimate.span).given, *given])
        optional = {
            "min_df": self.min_df,
            "unbiased": self.unbiased or None,
            "coverage": self.coverage,
        }
        return {
            "spectral": self.spectral,
            "annihilate": columns,
            "support": self.support and build_matrix(self.support, context),
        } | {name: value for name, value in optional.items() if value is not None}


class IntervalTable(TomlTable):
    """The interval that ``conicvar check`` judges for each estimator."""

    level: Number = 0.95
    critical_value: Number | None = None


class ProblemFile(TomlTable):
    format: int
    title: str = ""
    criterion: str | None = None
    rows: RowsTable | None = None
    means: Means | None = None
    cone: Cones = Field(default_factory=list)
    weights: Matrix = Field(default_factory=list)
    regression: RegressionTable | None = None
    prior: AnyPrior | None = None
    safeguard: list[AnyPrior] = Field(default_factory=list)
    constraints: Constraints = Constraints()
    interval: IntervalTable | None = None
    estimators: dict[str, Matrix] = Field(default_factory=dict)
    theory: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _one_design(self) -> "ProblemFile":
        for key in ("rows", "means", "cone", "weights"):
            if self.regression is None and key not in self.model_fields_set:
                raise ValueError(f"the key {key!r} is missing")
            if self.regression is not None and key in self.model_fields_set - {"rows"}:
                raise ValueError(f"[regression] already settles {key!r}; remove one of them")
        return self

    def context(self, folder: Path, estimate: LinearEstimate | None) -> Context:
        """The rows. In a regression the clusters are the units, unless `rows` names others."""
        if self.rows is None:
            assert estimate is not None
            ids = {"unit": estimate.clusters.codes, "time": None}
            return Context(folder, len(estimate.clusters), ids, estimate=estimate)
        context = self.rows.build(folder)
        if estimate is not None and len(estimate.clusters) != context.n:
            raise ConicVarError(f"there are {context.n}, but x has {len(estimate.clusters)}")
        return replace(context, estimate=estimate)
