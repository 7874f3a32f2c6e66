"""The table that stands for the means, the cone and the weights of a regression."""

from pathlib import Path
from typing import Literal

import numpy as np

from conicvar._files.schema.rows import Number, TomlTable, Values
from conicvar._regression.coefficient import LinearEstimate
from conicvar._support.inputs import as_columns


class RegressionTable(TomlTable):
    x: Values
    intercept: bool = False
    coefficient: int | str | None = None
    contrast: list[Number] | None = None
    clusters: Values | None = None
    means: Literal["span", "unrestricted"] = "span"

    def build(self, folder: Path) -> LinearEstimate:
        x = self.x.numbers(folder)
        if self.intercept and hasattr(x, "columns"):
            x.insert(0, "Intercept", 1.0, allow_duplicates=True)
        elif self.intercept:
            x = np.insert(as_columns(x, "x"), 0, 1.0, axis=1)
        clusters = self.clusters and self.clusters.load(folder)
        return LinearEstimate.of(x, self.coefficient, self.contrast, clusters)
