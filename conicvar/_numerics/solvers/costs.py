"""Predicts the time and memory that each method needs, before anything is built.

The rates were fitted on two cores. Only their ratios and orders of magnitude matter.
"""

from dataclasses import dataclass

import numpy as np

from conicvar._support.inputs import Array

#: The default ceiling on a method's predicted memory, in gigabytes.
MEMORY_LIMIT = 8.0

# cvxpy, whichever solver it calls: it builds each PSD constraint, and copies the data many times.
CVXPY_SECONDS_PER_CONSTRAINT = 2e-3
CVXPY_BYTES_PER_NONZERO = 300
CVXPY_BYTES_PER_PSD_ENTRY = 3000

# Clarabel factorises, for each PSD constraint, a dense matrix with a row for each packed entry.
CLARABEL_SECONDS_PER_ENTRY = 8e-7
CLARABEL_CUBIC_FROM = 20_000  # rows, from which the factorisation outweighs the assembly
CLARABEL_COUPLED_FILL = 3.5  # the extra fill when several large blocks share their variables
CLARABEL_SECONDS_PER_NONZERO = 3e-6
CLARABEL_BYTES_PER_ENTRY = 60

# SCS takes a sparse solve and an eigendecomposition of each constraint in each iteration.
SCS_SETUP_SECONDS = 0.1
SCS_SECONDS_PER_NONZERO = 1e-8
SCS_EIGH_SECONDS = (5e-5, 1.1e-7, 2e-10)  # fixed, per squared size and per cubed size

# SDPA factorises one dense Schur complement with a row for each variable.
SDPA_SETUP_SECONDS = 0.15
SDPA_SCHUR_SECONDS = (3e-6, 2e-10)  # per squared and per cubed number of variables
SDPA_SECONDS_PER_CUBE = 6e-8
SDPA_SECONDS_PER_NONZERO = 1e-5  # in passing the data over, which large blocks come to hide
SDPA_HIDDEN_FROM = 1e6  # the sum of the cubed sizes from which they do
SDPA_BYTES_PER_ENTRY = 24

# Splitting takes one `eigh` of each block for each matrix unknown, and products besides.
EIGH_SECONDS = (3e-5, 8e-8, 3e-11)  # for one block: fixed, per squared size and per cubed size
EIGHS_PER_STEP = 2.5
STEP_OVERHEAD_SECONDS = 2e-4
ARRAYS_FOR_THE_PROBLEM = 45  # of the size of A: the data, the best answer, and its verification
ARRAYS_PER_UNKNOWN = 27  # Anderson's memory, in single precision, and the iterates


@dataclass(frozen=True)
class Shape:
    """What decides the cost of a conic program in cvxpy."""

    blocks: Array  # the sizes of the PSD constraints
    variables: float
    nonzeros: float
    iterations: int = 20_000  # that a first-order method will need
    coupled: bool = False  # whether several large blocks share their variables

    def seconds(self, solver: str) -> float:
        sizes = self.blocks.astype(float)
        packed = sizes * (sizes + 1) / 2
        squares = np.sum(sizes**2)
        cubes = np.sum(sizes**3)
        if solver == "clarabel":
            entries = np.sum(packed**2 * (1 + packed / CLARABEL_CUBIC_FROM))
            entries *= CLARABEL_COUPLED_FILL if self.coupled else 1
            time = CLARABEL_SECONDS_PER_ENTRY * entries
            time += CLARABEL_SECONDS_PER_NONZERO * self.nonzeros
        elif solver == "scs":
            step = np.dot(SCS_EIGH_SECONDS, [1, squares, cubes])
            step += SCS_SECONDS_PER_NONZERO * self.nonzeros
            time = SCS_SETUP_SECONDS + self.iterations * step
        else:
            time = SDPA_SETUP_SECONDS + SDPA_SECONDS_PER_CUBE * cubes
            time += np.dot(SDPA_SCHUR_SECONDS, [self.variables**2, self.variables**3])
            time += SDPA_SECONDS_PER_NONZERO * self.nonzeros / max(1, cubes / SDPA_HIDDEN_FROM)
        return float(time + CVXPY_SECONDS_PER_CONSTRAINT * np.count_nonzero(sizes > 1))

    def gigabytes(self, solver: str) -> float:
        sizes = self.blocks.astype(float)
        dense = {
            "clarabel": CLARABEL_BYTES_PER_ENTRY * np.sum((sizes * (sizes + 1) / 2) ** 2),
            "sdpa": SDPA_BYTES_PER_ENTRY * self.variables**2,
        }
        data = CVXPY_BYTES_PER_NONZERO * self.nonzeros
        data += CVXPY_BYTES_PER_PSD_ENTRY * np.sum(sizes**2)
        return float(dense.get(solver, 0) + data) / 1e9


def eigh_seconds(sizes: Array) -> float:
    sizes = sizes.astype(float)
    return float(np.dot(EIGH_SECONDS, [len(sizes), np.sum(sizes**2), np.sum(sizes**3)]))


def splitting_step_seconds(sizes: Array, unknowns: int = 1) -> float:
    return STEP_OVERHEAD_SECONDS + unknowns * EIGHS_PER_STEP * eigh_seconds(sizes)


def splitting_gigabytes(sizes: Array, unknowns: int = 1) -> float:
    arrays = ARRAYS_FOR_THE_PROBLEM + unknowns * ARRAYS_PER_UNKNOWN
    return float(8 * arrays * np.sum(sizes.astype(float) ** 2) / 1e9)
