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

    blocks: Array  # the sizes of the PSD constraints
    variables: float
    nonzeros: float
    iterations: int = 20_000  # that a first-order method will need
    coupled: bool = False  # whether several large blocks share their variables

    def seconds(self, solver: str) -> float:
        sizes = self.blocks.astype(float)
        packed, cubes = sizes * (sizes + 1) / 2, np.sum(sizes**3)
        if solver == "clarabel":  # factorises a dense matrix for each PSD constraint
            dense = np.sum(packed**2 * (1 + packed / 20_000)) * (3.5 if self.coupled else 1)
            time = 8e-7 * dense + 3e-6 * self.nonzeros
        elif solver == "scs":  # an eigendecomposition for each constraint in each iteration
            step = 5e-5 + 1.1e-7 * np.sum(sizes**2) + 2e-10 * cubes + 1e-8 * self.nonzeros
            time = 0.1 + self.iterations * step
        else:  # factorises one dense matrix with a row for each variable
            schur = self.variables**2 * (3e-6 + 2e-10 * self.variables)
            time = 0.15 + schur + 6e-8 * cubes + 1e-5 * self.nonzeros / max(1, cubes / 1e6)
        return float(time + 2e-3 * np.count_nonzero(sizes > 1))

    def gigabytes(self, solver: str) -> float:
        sizes = self.blocks.astype(float)
        dense = {
            "clarabel": 60 * np.sum((sizes * (sizes + 1) / 2) ** 2),
            "sdpa": 24 * self.variables**2,
        }
        return float(dense.get(solver, 0) + 300 * self.nonzeros + 3000 * np.sum(sizes**2)) / 1e9
