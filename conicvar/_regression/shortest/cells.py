"""The cells whose summed scores the variance estimate is a quadratic form in.

Any choice keeps the guarantee, since that is verified for the estimate that results. A good one
makes the interval short: each cell carries a like share of the estimate, and linked rows stay
together. Nothing here depends on the outcome, or on the order of the rows.
"""

import heapq

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids, graph_components, rank_integers, singletons
from conicvar._regression.dependence.linkage import Link
from conicvar._regression.dependence.structures import Distances, Hops, Structure, Timing
from conicvar._support.inputs import Array, Sparse

#: There are at most so many cells, and no more than keep rows times cells within the second number,
#: though never fewer than the third.
MOST_CELLS, ENTRIES, FEWEST_CELLS = 150, 50_000_000, 60
#: Shares are compared to this many digits, so that rounding cannot change an order.
DIGITS = 9


def cells_of(structure: Structure, timing: Timing, c: Array) -> Sparse:
    """Cells by rows. Each kind of set has cells of its own, so a row may be in several."""
    count = int(np.clip(ENTRIES // len(c), FEWEST_CELLS, MOST_CELLS))
    shares, time = c**2 / (c @ c), timing.periods
    in_time = [] if time is None else [time.positions[time.codes] / (timing.kernel.lags + 1)]
    if isinstance(structure, Distances):
        points = structure.places.on_a_plane() / structure.places.straight_line(structure.cutoff)
        return _boxes([*points[structure.places.ids.codes].T, *in_time], shares, count).indicators
    if isinstance(structure, Hops):
        return _regions(structure, timing, shares, count).indicators
    links = [link for link in structure.linkage(timing).links if not link.is_lagged]
    links = [link for link in links if link.role != "pair"] or [_rows_by_influence(c)]
    parts = []
    for k, link in enumerate(sorted(links, key=lambda link: link.members.shape[1])):
        allowed = count // (len(links) - k)
        if link.sets is time and timing.kernel.lags:
            parts.append(_boxes(in_time, shares, allowed).indicators)
        else:
            parts.append(_dealt(link.members.T @ shares, allowed).indicators @ link.members.T)
        count -= parts[-1].shape[0]
    return sparse.vstack(parts, format="csr")


def _rows_by_influence(c: Array) -> Link:
    order = np.argsort(np.round(c / np.abs(c).max(), DIGITS), kind="stable")
    return Link("row", "row", singletons(len(c)).take(np.argsort(order)))


def _dealt(shares: Array, count: int) -> Ids:
    """Independent sets in `count` pools of like shares. The largest are dealt first."""
    if len(shares) <= count:
        return singletons(len(shares))
    order = np.argsort(-np.round(shares / shares.max(), DIGITS), kind="stable")
    left = np.cumsum(shares[order][::-1])[::-1][: count - 1]
    alone = int(
        np.sum(np.cumprod(shares[order[: count - 1]] * np.arange(count, 1, -1) > 1.01 * left))
    )
    turn, pools = np.arange(len(order) - alone), count - alone
    back_and_forth = np.where(turn // pools % 2, pools - 1 - turn % pools, turn % pools)
    return Ids(np.append(np.arange(alone), alone + back_and_forth)[np.argsort(order)])


def _boxes(coordinates: list[Array], shares: Array, count: int) -> Ids:
    """The box with the largest share is halved along its longest side, until there are `count`."""
    points, codes = np.column_stack(coordinates), np.zeros(len(shares), dtype=np.int64)
    shares = shares + 0.1 / len(shares)  # Rows of little influence still show the shocks.
    boxes, made = [(-1.0, 0, np.arange(len(shares)))], 1
    while boxes and made < count:
        _, code, rows = heapq.heappop(boxes)
        if not (sides := np.ptp(points[rows], axis=0)).any():
            continue
        along = points[rows, np.argmax(np.round(sides / sides.max(), DIGITS))]
        values, places = np.unique(along, return_inverse=True)
        below = np.cumsum(np.bincount(places, shares[rows]))
        is_high = along > values[np.argmin(np.abs(below[:-1] / below[-1] - 0.4999))]
        codes[rows[is_high]] = made
        for number, part in ((code, rows[~is_high]), (made, rows[is_high])):
            heapq.heappush(boxes, (-round(float(shares[part].sum()), DIGITS), number, part))
        made += 1
    return Ids(codes)


def _regions(structure: Hops, timing: Timing, shares: Array, count: int) -> Ids:
    """Each node joins the nearest of some seeds. Parts of the network with no seed stay whole."""
    from scipy.sparse.csgraph import dijkstra

    runs = Ids(np.zeros(len(shares), dtype=np.int64))
    if (time := timing.periods) is not None:
        runs = _boxes(
            [time.positions[time.codes]], shares, max(time.count // (4 * timing.kernel.lags + 4), 1)
        )
        runs = Ids(runs.codes % 6)
    count, used = count // runs.count, np.unique(structure.nodes)
    seeds = np.random.default_rng(0).permutation(used)[:count]
    nearest = dijkstra(
        structure.step, indices=seeds, unweighted=True, min_only=True, return_predecessors=True
    )[2]
    parts = graph_components(structure.step)
    is_small = (parts.sizes < 4 * parts.sizes.sum() / count)[parts.codes]
    by_node = np.where((nearest < 0) | is_small, len(nearest) + parts.codes, nearest)
    regions = Ids(rank_integers(by_node[structure.nodes])[0])
    return Ids(_dealt(regions.sums(shares), count).codes[regions.codes]).cross(runs)
