"""Douglas-Rachford splitting, with Anderson acceleration and a step that adapts.

To minimise f(x) + g(x), where each term alone has a cheap proximal map, it iterates

    x = prox_f(v),    z = prox_g(2x - v),    v ← v + z - x.

At a fixed point x = z is a minimiser, and (v - x) / step is a subgradient of f there: the dual
solution. Anderson's method replaces the next v by the mixture of recent ones that is predicted to
leave the least residual z - x.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from conicvar._support.inputs import Array

#: A proximal map: from a point and a step to the minimiser of step · f(x) + ½‖x - point‖².
Prox = Callable[[Array, float], Array]

#: How many past steps Anderson's method mixes. Fewer cost more steps; more gain little.
MEMORY = 15
#: Longer vectors are remembered in single precision, which halves the traffic to memory.
SINGLE_PRECISION_FROM = 20_000
#: The ridge in Anderson's least squares, which keeps nearly equal steps from cancelling.
RIDGE = 1e-8
#: A mixture is undone if it leaves a residual this many times the one before it.
SETBACK = 2.0
#: The step is reviewed after this many iterations, and then at intervals that grow by `WAIT`.
FIRST_REVIEW = 10
WAIT = 1.5
#: A change of step discards Anderson's memory, so a smaller factor than this is not worth it.
WORTHWHILE_CHANGE = 2.0
#: One review changes the step by at most this factor, since it may have watched a transient.
LARGEST_CHANGE = 10.0


@dataclass(frozen=True)
class Step:
    """One iteration. `x` is feasible for f and `z` for g; they meet in the limit."""

    x: Array
    z: Array
    size: float
    #: ‖z - x‖ / √size, which weighs the primal and the dual error alike.
    residual: float


def douglas_rachford(first: Prox, second: Prox, start: Array, size: float) -> Iterator[Step]:
    """Iterate for ever from `start`, with `size` as a first guess at the step."""
    v, anderson = start, Anderson(len(start))
    review, watched = FIRST_REVIEW, None
    for iteration in count(1):
        x = first(v, size)
        z = second(2 * x - v, size)
        change = z - x
        yield Step(x, z, size, float(np.linalg.norm(change) / np.sqrt(size)))
        if iteration in (FIRST_REVIEW // 2, review):
            dual = (v - x) / size
            before, watched = watched, (x, dual)
            if before is not None:
                review = int(review * WAIT) + FIRST_REVIEW // 2
                better = _balanced(size, x - before[0], dual - before[1])
                if better != size:
                    v, size = x + better * dual, better
                    anderson.forget()
                    continue
        v = anderson.next(v + change, change)


def _balanced(size: float, primal_move: Array, dual_move: Array) -> float:
    """Convergence is quickest when the step is the ratio of the distances left to travel.

    Those are unknown, so the distances just travelled stand in for them, and half of the change
    that they suggest is made, on a log scale.
    """
    primal = np.linalg.norm(primal_move)
    dual = size * np.linalg.norm(dual_move)
    if not (primal > 0 and dual > 0):
        return size
    factor = float(np.clip(np.sqrt(primal / dual), 1 / LARGEST_CHANGE, LARGEST_CHANGE))
    return size * factor if max(factor, 1 / factor) >= WORTHWHILE_CHANGE else size


class Anderson:
    """Extrapolates a fixed-point iteration from the differences of its recent steps."""

    def __init__(self, length: int) -> None:
        precision = np.float32 if length >= SINGLE_PRECISION_FROM else np.float64
        self._changes = np.empty((MEMORY, length), dtype=precision)
        self._images = np.empty((MEMORY, length), dtype=precision)
        self._gram, self._overlaps = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY)
        self.forget()

    def forget(self) -> None:
        self._stored = 0
        self._last: tuple[Array, Array, float] | None = None

    def next(self, image: Array, change: Array) -> Array:
        """The next point, given the plain iteration's `image` and its `change` from the last."""
        residual, last = float(np.linalg.norm(change)), self._last
        if last is not None and self._stored and not residual <= SETBACK * last[2]:
            self.forget()
            return last[0]
        self._last = image, change, residual
        if last is None or not 0 < (length := np.linalg.norm(turn := change - last[1])) < np.inf:
            return image
        slot = self._stored % MEMORY
        used = slice(min(self._stored + 1, MEMORY))
        self._stored += 1
        np.divide(turn, length, out=self._changes[slot], casting="same_kind")
        np.divide(image - last[0], length, out=self._images[slot], casting="same_kind")
        # The newest difference's products also update the products with the residual.
        products = self._changes[used] @ self._changes[slot]
        self._gram[slot, used] = self._gram[used, slot] = products
        self._overlaps[used] += length * products
        self._overlaps[slot] = turn @ change / length
        gram = self._gram[used, used] + RIDGE * np.eye(used.stop)
        mixture = np.linalg.solve(gram, self._overlaps[used])
        return np.asarray(image - mixture.astype(self._images.dtype) @ self._images[used])
