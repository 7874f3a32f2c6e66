"""Finitely generated cones."""

import copy
from collections.abc import Sequence
from typing import Any

from conicvar._design.cones.base import (
    Cone,
    as_covariance,
    as_operators,
    reduce_all,
)
from conicvar._design.cones.members import Generators, Member
from conicvar._design.cones.pieces import Piece, Rays
from conicvar._matrices.operators.base import Identity, Operator
from conicvar._matrices.operators.units import Units, typical_variances
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._support.inputs import Array, as_row_count


class Generated(Cone):
    """The nonnegative combinations of the given PSD matrices, as in a variance-components model.

    B is in the dual if tr(BΣ) ≥ 0 for each generator Σ.

    Args:
        matrices: The generators. A number stands for that multiple of I.

    Raises:
        ConicVarError: If a generator is not PSD, or they differ in size.
    """

    def __init__(self, matrices: Any) -> None:
        given = enumerate(as_operators(matrices, "matrices"))
        self._generators = [as_covariance(matrix, f"matrices[{k}]") for k, matrix in given]

    @property
    def size(self) -> int:
        return self._generators[0].size

    def _extreme_rays(self) -> Generators:
        if len(self._generators) == 1:
            return [Member(self._generators[0], type(self).__name__)]
        return [Member(sigma, f"matrices[{k}]") for k, sigma in enumerate(self._generators)]

    def _hints(self) -> Sequence[Operator]:
        return self._generators

    def _variances(self) -> Array:
        return typical_variances(self._generators)

    def _in_units(self, units: Units) -> Cone:
        cone = copy.copy(self)
        cone._generators = list(map(units.covariance, self._generators))
        return cone

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        if (generators := reduce_all(symmetry, self._generators)) is None:
            return None
        nonzero = [generator for generator in generators if generator.frobenius() > 0]
        return [Rays(nonzero)] if nonzero else []


class IID(Generated):
    """The multiples σ²I. B is in the dual if tr B ≥ 0.

    Args:
        n: The number of rows.

    Raises:
        ConicVarError: If `n` is not a positive whole number.
    """

    def __init__(self, n: int) -> None:
        super().__init__([Identity(as_row_count(n))])


def generators_of(cone: Generated) -> list[Operator]:
    return cone._generators
