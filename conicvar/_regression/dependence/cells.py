"""Ways to pool rows into the cells whose summed scores the shortest interval is made from.

Any choice keeps the guarantee, since that is verified for the estimate that results. A good one
makes the interval short: each cell carries a like share of the estimate, and linked rows stay
together. Nothing here depends on the outcome, or on the order of the rows.
"""

import heapq

import numpy as np

from conicvar._labels.ids import Ids, singletons
from conicvar._support.inputs import Array

#: Shares are compared to this many digits, so that rounding cannot change an order.
DIGITS = 9
#: Points of little influence still show the shocks, so this share is spread evenly over all.
EVEN_SHARE = 0.1


def in_order_of(*keys: Array) -> Array:
    """The order of the first key, then of the next, and so on. Rounding does not break ties."""
    rounded = [np.round(key / (np.abs(key).max() or 1.0), DIGITS) for key in keys]
    return np.lexsort(rounded[::-1])


def rows_by_influence(c: Array) -> Ids:
    """Each row by itself, numbered by its influence."""
    return Ids(np.argsort(in_order_of(c)))


def dealt(shares: Array, count: int) -> Ids:
    """Independent sets in `count` pools of like shares. The largest are dealt first."""
    if len(shares) <= count:
        return singletons(len(shares))
    order = in_order_of(-shares)
    ordered = shares[order]
    left = np.cumsum(ordered[::-1])[::-1][: count - 1]
    # A set stays alone while it has clearly more than a pool's share of what is left.
    is_large = ordered[: count - 1] * np.arange(count, 1, -1) > 1.01 * left
    alone = int(np.sum(np.cumprod(is_large & (left > 10.0**-DIGITS * ordered[0]))))
    pools = count - alone
    rounds, places = np.divmod(np.arange(len(order) - alone), pools)
    back_and_forth = np.where(rounds % 2, pools - 1 - places, places)
    return Ids(np.append(np.arange(alone), alone + back_and_forth)[np.argsort(order)])


def boxes(points: Array, shares: Array, count: int) -> Ids:
    """The box with the largest share is halved along its longest side, until there are `count`."""
    codes = np.zeros(len(shares), dtype=np.int64)
    shares = shares / shares.sum() + EVEN_SHARE / len(shares)
    largest_first = [(-1.0, 0, np.arange(len(shares)))]
    made = 1
    while largest_first and made < count:
        _, code, inside = heapq.heappop(largest_first)
        sides = np.ptp(points[inside], axis=0)
        if not sides.any():
            continue
        along = points[inside, np.argmax(np.round(sides / sides.max(), DIGITS))]
        values, places = np.unique(along, return_inverse=True)
        below = np.cumsum(np.bincount(places, shares[inside]))
        # Just under a half, so that rounding does not choose between two equal cuts.
        is_high = along > values[np.argmin(np.abs(below[:-1] / below[-1] - 0.4999))]
        codes[inside[is_high]] = made
        for number, part in ((code, inside[~is_high]), (made, inside[is_high])):
            heapq.heappush(largest_first, (-round(float(shares[part].sum()), DIGITS), number, part))
        made += 1
    return Ids(codes)
