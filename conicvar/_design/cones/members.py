"""The members of a cone whose sums are all of it: single ones, families, and patterns of
variances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from conicvar._design.cones.patches import Patch
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.units import diagonal_matrix
from conicvar._support.inputs import Array, Parameter, counted, preview

#: Up to this many rows, every pattern of high and low variances is tried.
LISTED_ROWS = 12


@dataclass(frozen=True)
class Member:
    """A generator of a cone."""

    sigma: Operator
    #: Where it lies, in words, and its parameter if it has one.
    name: str
    parameter: Parameter | None = None


@dataclass(frozen=True)
class Continuum:
    """Generators with a parameter, which is rescaled to the cube [-1, 1]ᵈ."""

    at: Callable[[Array], Member]
    #: What the parameter is called.
    name: str
    #: Points, one in each row, that lie close enough together to show the family's features.
    points: Array
    #: For some columns V, a patch that encloses V'ΣV over the whole cube.
    enclosing: Callable[[Array], Patch]

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])


@dataclass(frozen=True)
class Vertices:
    """The 2ⁿ diagonal generators in which each variance is its least, or `ratio` times that."""

    least: Array
    ratio: float

    @property
    def are_listed(self) -> bool:
        return len(self.least) <= LISTED_ROWS

    def at(self, is_high: Array) -> Member:
        rows, name = np.flatnonzero(is_high), "equal variances"
        if 0 < len(rows) < len(is_high):
            name = f"high variances in {counted(len(rows), 'row')} ({preview(rows, LISTED_ROWS)})"
        variances = self.least * np.where(is_high, self.ratio, 1)
        return Member(diagonal_matrix(variances), name)

    def known(self) -> list[Member]:
        """All of them if they are few, and otherwise the one with equal variances."""
        if not self.are_listed:
            return [self.at(np.zeros(len(self.least), dtype=bool))]
        return [self.at(np.array(p)) for p in product([False, True], repeat=len(self.least))][:-1]


Generators = Sequence[Member | Continuum | Vertices]


def unlisted(generators: Generators) -> list[Vertices]:
    return [each for each in generators if isinstance(each, Vertices) and not each.are_listed]
