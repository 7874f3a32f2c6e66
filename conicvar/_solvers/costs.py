"""Predicts the time and memory that each solver needs, before anything is built.

The constants were fitted on two cores. Only their ratios and orders of magnitude matter.
"""

from dataclasses import dataclass

import numpy as np

from conicvar._inputs import Array

#: The default ceiling on a solver's predicted memory, in gigabytes.
MEMORY_LIMIT = 8.0


@dataclass(frozen=True)
class Shape:
    """What decides the cost of a conic program."""

    blocks: Array  # sizes of the PSD constraints
    variables: float
    nonzeros: float

    def seconds(self, solver: str) -> float:
        sizes = self.blocks.astype(float)
        packed, cubes = sizes * (sizes + 1) / 2, np.sum(sizes**3)
        setup = 1e-3 * np.count_nonzero(sizes > 1) + 1e-6 * self.nonzeros
        if solver == "clarabel":  # factorises a dense block for each PSD constraint
            return float(setup + 2e-10 * np.sum(packed**3) + 4e-7 * np.sum(packed**2))
        if solver == "scs":  # many cheap iterations, each with an eigendecomposition
            return float(setup + 0.5 + 2e-6 * cubes + 1e-5 * self.nonzeros)
        schur = self.variables**3 + 30 * self.variables * cubes / 100
        return float(setup + 0.05 + 1e-9 * schur + 2e-7 * cubes + 2e-8 * self.nonzeros**2 / 10)

    def gigabytes(self, solver: str) -> float:
        sizes = self.blocks.astype(float)
        dense = {"clarabel": 60 * np.sum((sizes * (sizes + 1) / 2) ** 2), "sdpa": 24 * self.variables**2}
        return float(dense.get(solver, 0) + 300 * self.nonzeros + 1000 * np.sum(sizes**2)) / 1e9
