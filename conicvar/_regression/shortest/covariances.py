"""The covariance of a few sums of the rows, under each course of some `Shocks`.

The rows are first summed in their *spots*, each a site in a period. The courses share their work:
each is a mixture of a few *pieces*, which for counted periods are the products at each lag.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.links import PAIR_LIMIT
from conicvar._numerics.linalg import symmetrize
from conicvar._numerics.tall import Tall
from conicvar._regression.dependence.shocks import Shocks
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse

#: The least and the largest gap at which a piece is not zero, and its weight by the gap.
Piece = tuple[float, float, Callable[[Array], Array]]


class Covariances:
    """What every estimate needs to know of one kind of shock."""

    def __init__(self, shocks: Shocks) -> None:
        self.shocks = shocks
        sites, time = shocks.sites, shocks.time
        #: The rows that always get the same shock.
        self.spots = sites if time is None else sites.cross(time)
        self._positions = np.zeros(1) if time is None else time.positions
        self._pieces, self._mixtures = self._in_pieces()

    def of(self, columns: Tall, multiplier: Array) -> Array:
        """For each course: V'DSDV, for the columns V, the diagonal D and the shocks' covariance
        S."""
        if self.is_noise:
            return columns.form(sparse.diags_array(multiplier**2, format="csc"))[None]
        sums = columns.mixed_by(self.spots.weighted(multiplier)).compact()
        if self._are_independent:
            return sums.form()[None]
        if self._has_matrices:
            pieces = np.array([sums.form(matrix) for matrix in self._matrices()])
        else:
            pieces = self._on_the_grid(sums)
        return symmetrize(np.tensordot(self._mixtures, pieces, 1))

    @property
    def is_noise(self) -> bool:
        return self.spots.count == len(self.spots) and self._are_independent

    @property
    def _are_independent(self) -> bool:
        return not self.shocks.across and not any(course.lags for course in self.shocks.courses)

    def _in_pieces(self) -> tuple[list[Piece], Array]:
        """The pieces, and courses by pieces: how much each has of each."""
        courses = self.shocks.courses
        positions = self._positions - self._positions[0]
        longest = max(course.lags for course in courses)
        if longest and not np.any(positions % 1) and 1 in np.diff(positions):
            lags = np.arange(min(longest, positions[-1]) + 1)
            return [(k, k, np.ones_like) for k in lags], np.array([each(lags) for each in courses])
        return [(0, each.lags + bool(each.lags), each) for each in courses], np.eye(len(courses))

    @cached_property
    def _has_matrices(self) -> bool:
        """Whether each piece is best written out between the spots, as when few of them are
        used."""
        if len(self.shocks.across) > 1:
            return False
        if self.shocks.time is None or self.shocks.sites.count == 1:
            return True
        used = np.bincount(self._site_of_spot).astype(float)
        between = self._between_sites
        pairs = used @ (between.astype(bool) @ used)
        return bool(pairs <= min(between.nnz * len(self._positions), 2 * PAIR_LIMIT))

    def _matrices(self) -> Iterator[Sparse]:
        if self.shocks.time is None:
            yield self._between_sites
        elif self.shocks.sites.count == 1:
            yield from map(partial(_between_periods, self._positions), self._pieces)
        else:
            pairs, gaps = self._pairs
            for low, high, weight in self._pieces:
                near = (gaps >= low) & (gaps <= high)
                entries = pairs.data[near] * weight(gaps[near]), (pairs.row[near], pairs.col[near])
                yield sparse.csr_array(entries, shape=pairs.shape)

    @cached_property
    def _between_sites(self) -> Sparse:
        across = self.shocks.across
        return across[0] if across else sparse.eye_array(self.shocks.sites.count, format="csr")

    @cached_property
    def _site_of_spot(self) -> Array:
        return self.spots.first(self.shocks.sites.codes)

    @cached_property
    def _period_of_spot(self) -> Array:
        time = self.shocks.time
        return 0 * self._site_of_spot if time is None else self.spots.first(time.codes)

    @cached_property
    def _pairs(self) -> tuple[Sparse, Array]:
        """The correlation between the spots' sites, and the gap in time for each of its entries."""
        pairs = self._between_sites[self._site_of_spot][:, self._site_of_spot].tocoo()
        dates = self._positions[self._period_of_spot]
        return pairs, np.abs(dates[pairs.row] - dates[pairs.col])

    def _on_the_grid(self, sums: Tall) -> Array:
        """On the grid of sites by periods, the two correlations act on an axis each."""
        sites, periods = self.shocks.sites.count, len(self._positions)
        at = self._site_of_spot, self._period_of_spot
        in_time = [_between_periods(self._positions, piece) for piece in self._pieces]
        height = periods * max([sites, *(matrix.shape[0] for matrix in self.shocks.across)])
        pieces = np.empty((len(in_time), sums.shape[1], sums.shape[1]))
        for columns, strip in sums.strips(height):
            grid = np.zeros((sites, periods, strip.shape[1]))
            grid[at] = strip
            grid = _in_turn(self.shocks.across, grid.reshape(sites, -1)).reshape(grid.shape)
            by_period = grid.swapaxes(0, 1).reshape(periods, -1)
            for k, matrix in enumerate(in_time):
                image = (matrix @ by_period).reshape(periods, sites, -1)
                pieces[k, :, columns] = sums.inner(image[at[::-1]])
        return pieces


def _in_turn(matrices: Sequence[Sparse], y: Array) -> Array:
    for matrix in matrices:
        y = matrix @ y
    return y


def _between_periods(positions: Array, piece: Piece) -> Sparse:
    low, high, weight = piece
    first = np.searchsorted(positions, positions + low)
    counts = np.searchsorted(positions, positions + high, side="right") - first
    if counts.sum() > PAIR_LIMIT:
        raise TooLargeError(
            f"the lags link {counts.sum():,} pairs of periods, and the limit is {PAIR_LIMIT:,}. "
            "Use fewer lags or longer periods, or spacing='observed'"
        )
    starts = np.append(0, np.cumsum(counts))
    later = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
    gaps = positions[later] - np.repeat(positions, counts)
    weights = weight(gaps) * np.where(gaps == 0, 0.5, 1)
    upper = sparse.csr_array((weights, later, starts), shape=(len(positions),) * 2)
    return upper + upper.T
