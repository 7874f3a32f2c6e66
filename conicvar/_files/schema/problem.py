"""The whole file."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from conicvar._files.schema.design import AnyCone, PlainMeans, SpanMeans
from conicvar._files.schema.matrices import Matrix, build_matrix
from conicvar._files.schema.priors import AnyPrior
from conicvar._files.schema.rows import Context, Rows, Table, Values, kinded

FORMAT = 1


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
    means: Annotated[PlainMeans | SpanMeans, Field(discriminator="kind"), BeforeValidator(kinded)]
    cone: Annotated[
        list[AnyCone],
        BeforeValidator(lambda c: c if isinstance(c, list) else [c]),
        Field(min_length=1),
    ]
    weights: Matrix
    prior: AnyPrior | None = None
    constraints: Constraints = Constraints()
    estimators: dict[str, Matrix] = Field(default_factory=dict)
    theory: dict[str, Any] = Field(default_factory=dict)
