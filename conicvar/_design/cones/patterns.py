"""Cones of the PSD matrices with a zero pattern. Each pattern is a 0/1 operator."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeGuard, cast

import numpy as np
from scipy import sparse

from conicvar._design.cones.base import Cone, require_inequalities
from conicvar._design.cones.bounded import BoundedVariances
from conicvar._design.cones.members import Generators, Member, Vertices
from conicvar._design.cones.pieces import Piece
from conicvar._design.cones.sections import Cliques, NonnegativeSection, PatternSection
from conicvar._labels.ids import Ids, as_ids, singletons
from conicvar._labels.periods import consecutive
from conicvar._matrices.operators import panel
from conicvar._matrices.operators.base import Explicit, Identity, Operator, as_operator
from conicvar._matrices.operators.kernels import Kernel
from conicvar._matrices.operators.units import Units, diagonal_of
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_count, as_row_count, is_number

#: The search for cliques is cubic in the worst case, and is made up to this many rows.
CLIQUE_SEARCH_LIMIT = 2000
#: Under bounded variances, coverage is verified up to this many rows.
COVERAGE_ROWS = 1000


class UnitFreeCone(Cone):
    """A cone that is the same whatever the units of the rows."""

    def _variances(self) -> Array | None:
        return None

    def _in_units(self, units: Units) -> Cone:
        return self


class PSD(UnitFreeCone):
    """Every covariance matrix. The cone is its own dual.

    Args:
        n: The number of rows.

    Raises:
        ConicVarError: If `n` is not a positive whole number.
    """

    def __init__(self, n: int) -> None:
        self._n = as_row_count(n)

    @property
    def size(self) -> int:
        return self._n

    def _hints(self) -> Sequence[Operator]:
        return ()

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        return [PatternSection(symmetry, None, lambda: None)]


class MaskCone(UnitFreeCone):
    """The PSD matrices that vanish where `_mask` does."""

    _mask: Operator
    #: Whether it holds all such matrices, and not only those that meet a further condition.
    _is_whole = True

    @property
    def size(self) -> int:
        return self._mask.size

    def _cliques(self) -> Cliques | None:
        """The maximal cliques, if the pattern is known to be chordal."""
        return None

    def _hints(self) -> Sequence[Operator]:
        return [self._mask]

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        if not symmetry.keeps_pattern(self._mask):
            return None
        return [PatternSection(symmetry, self._mask, self._cliques)]


class Block(MaskCone):
    """Independent clusters. B is in the dual if each diagonal block is PSD.

    Args:
        ids: Each row's cluster.

    Raises:
        ConicVarError: If an id is missing.
    """

    def __init__(self, ids: Any) -> None:
        self._ids = as_ids(ids, "ids")
        self._mask = panel.cluster(self._ids)

    def _cliques(self) -> Cliques:
        return self._ids.by_size()

    def _partitions(self) -> Sequence[Ids]:
        return [self._ids] if self._is_whole else ()


class Diagonal(Block):
    """Uncorrelated observations. With any variances, B is in the dual if diag B ≥ 0.

    Args:
        n: The number of rows.
        max_ratio: A bound r on the largest variance over the least. B is then in the dual if
            Σ min(Bᵢᵢ, rBᵢᵢ) ≥ 0. Coverage can be verified on such a cone for up to 1,000 rows.

    Raises:
        TooLargeError: With `max_ratio`, beyond 2,000 rows that no symmetry equates.
        ConicVarError: If `n` is not a positive whole number, or `max_ratio` is below one.
    """

    def __init__(self, n: int, *, max_ratio: float | None = None) -> None:
        super().__init__(singletons(as_row_count(n)))
        if max_ratio is not None and not (is_number(max_ratio) and max_ratio >= 1):
            raise ConicVarError(f"max_ratio must be a number of at least 1, not {max_ratio!r}")
        self._ratio = np.inf if max_ratio is None else float(max_ratio)
        self._is_whole = self._ratio == np.inf
        self._unit = cast(Operator, Identity(n))

    def __repr__(self) -> str:
        bound = "" if self._is_whole else f", max_ratio={self._ratio:g}"
        return f"{type(self).__name__}(n={self.size}{bound})"

    def _variances(self) -> Array | None:
        return None if self._is_whole else diagonal_of(self._unit)

    def _in_units(self, units: Units) -> Cone:
        cone = copy.copy(self)
        cone._unit = units.covariance(self._unit)
        return cone

    def _extreme_rays(self) -> Generators | None:
        if self._ratio == 1:
            return [Member(self._unit, "equal variances")]
        if self._is_whole or self.size > COVERAGE_ROWS:
            return None
        return [Vertices(diagonal_of(self._unit), self._ratio)]

    def _require_room(self, block: int) -> None:
        if not self._is_whole:
            require_inequalities(2 * block, self)

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        if self._is_whole or not symmetry.keeps_pattern(self._mask):
            return super()._pieces(symmetry)
        require_inequalities(2 * int(np.sum(np.equal(*symmetry.pairs))), self)
        unit = symmetry.reduce(self._unit)
        return None if unit is None else [BoundedVariances(unit, self._ratio)]


class Band(MaskCone):
    """No correlation between rows more than `bandwidth` apart.

    B is in the dual if every window of `bandwidth` + 1 consecutive rows is PSD.

    Args:
        n: The number of rows.
        bandwidth: The largest distance at which rows may be correlated.

    Raises:
        ConicVarError: If `n` or `bandwidth` is not a count.
    """

    def __init__(self, n: int, *, bandwidth: int) -> None:
        n = as_row_count(n)
        self._width = min(as_count(bandwidth, "bandwidth"), n - 1)
        self._mask = panel.lagged(consecutive(singletons(n)), Kernel("uniform", self._width))

    def _cliques(self) -> Cliques:
        return [np.arange(self.size - self._width)[:, None] + np.arange(self._width + 1)]


class Panel(MaskCone):
    """Any correlation within a unit, and between units up to `lags` periods apart.

    Args:
        unit: Each row's unit, such as its firm.
        time: Each row's period. With lags, the labels must have an order in time.
        lags: The largest lag at which two units may be correlated.
        spacing: "observed" counts lags in observed periods, and "real" in the labels' own distance.

    Raises:
        ConicVarError: If an id is missing, the ids differ in length, or lags are asked of periods
            with no order.
    """

    def __init__(self, unit: Any, time: Any, *, lags: int, spacing: str = "observed") -> None:
        self._mask = panel.panel(unit, time, Kernel("uniform", lags), spacing)

    def _partitions(self) -> Sequence[Ids]:
        return [ids for pair in self._mask._declared_ids() for ids in pair if ids is not None]


class TwoWay(Panel):
    """Any correlation between rows that share a unit or a period. The pattern is not chordal.

    Args:
        unit: Each row's unit, such as its firm.
        time: Each row's period, or its cluster in a second dimension.

    Raises:
        ConicVarError: If an id is missing, or the ids differ in length.
    """

    def __init__(self, unit: Any, time: Any) -> None:
        super().__init__(unit, time, lags=0)


class Pattern(MaskCone):
    """Zero covariance wherever the symmetric `mask` is zero. Variances are always free.

    B is in the dual if it agrees on the pattern with some PSD matrix.

    Args:
        mask: An n x n matrix or operator, such as the design's weights.
        nonnegative: Whether no covariance may be negative. B is then in the dual if on the pattern
            it is at least some PSD matrix, entry by entry.

    Raises:
        TooLargeError: With `nonnegative`, beyond 4,000 covariances that no symmetry equates.
        ConicVarError: If the mask is not symmetric.
    """

    def __init__(self, mask: Any, *, nonnegative: bool = False) -> None:
        self._mask, self._is_whole = as_mask(mask, "mask"), not nonnegative
        if not diagonal_of(self._mask).all():
            matrix = self._mask.matrix if isinstance(self._mask, Explicit) else self._mask._dense()
            self._mask = as_mask(
                abs(sparse.csr_array(matrix)) + sparse.eye_array(self.size), "mask"
            )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n={self.size}{'' if self._is_whole else ', nonnegative=True'})"
        )

    def _pieces(self, symmetry: Symmetry) -> list[Piece] | None:
        if self._is_whole or not symmetry.keeps_pattern(self._mask):
            return super()._pieces(symmetry)
        allowed = self._mask._entries(*symmetry.pairs) != 0
        is_covariance = np.not_equal(*symmetry.pairs)[allowed]
        require_inequalities(int(is_covariance.sum()), self)
        signs = sparse.eye_array(len(is_covariance), format="csr")[is_covariance].toarray()
        return [NonnegativeSection(symmetry, symmetry.orbits(allowed), signs)]

    def _cliques(self) -> Cliques | None:
        return self._found_cliques

    @cached_property
    def _found_cliques(self) -> Cliques | None:
        import networkx as nx

        if self.size > CLIQUE_SEARCH_LIMIT:
            return None
        graph = nx.from_numpy_array(np.triu(self._mask._dense(), 1))
        if not nx.is_chordal(graph):
            return None
        found = [sorted(clique) for clique in nx.find_cliques(graph)]
        return [np.array([c for c in found if len(c) == size]) for size in {len(c) for c in found}]


def is_zero_pattern(cone: Cone) -> TypeGuard[MaskCone]:
    """Whether the cone holds every PSD matrix that vanishes off some pattern."""
    return isinstance(cone, MaskCone) and cone._is_whole


def grown_clique(cone: MaskCone, first: int, most: int = 200) -> Array:
    """Rows that are all linked, taken greedily in their order from the `first`."""
    rows = np.empty(0, dtype=int)
    pool = np.roll(np.arange(cone.size), -first)
    while len(pool) and len(rows) < most:
        rows, pool = np.append(rows, pool[0]), pool[1:]
        pool = pool[cone._mask._entries(rows[-1:], pool) != 0]
    return rows


def mask_of(cone: MaskCone) -> Operator:
    return cone._mask


def cliques_of(cone: MaskCone) -> Cliques | None:
    return cone._cliques()


def clusters_of(cone: Cone) -> Ids | None:
    """The clusters, if the cone is one of independent clusters."""
    return cone._ids if isinstance(cone, Block) and cone._is_whole else None


def as_mask(mask: Any, name: str, size: int | None = None) -> Operator:
    """An operator with the zeros of `mask`; a dense or sparse one is reduced to zeros and ones."""
    operator = as_operator(mask, name, size)
    if isinstance(operator, Explicit):
        return Explicit((operator.matrix != 0).astype(float))
    return operator
