"""Y'W⁺Y on a panel with few periods whose units each have holes of their own.

`unbalanced` derives the integral. At each node it needs Z'RZ and Z'RY, which are sums over the
units. Here the units are first pooled into a few T x T moments, and each node only reweights those.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import sparse

from conicvar._matrices.operators.panel import PanelWeights
from conicvar._matrices.truncation.quadrature import Rule
from conicvar._support import progress
from conicvar._support.inputs import Array
from conicvar._support.threads import ONE_BLAS_THREAD, allowed_threads

#: Eigenvalues share a bin if asinh(λ / FLOOR) is alike to this width.
WIDTH, FLOOR = 0.2, 1e-8
#: In a bin, 1/(λ - is) is interpolated at these Chebyshev points, to `INTERPOLATION_ERROR`.
POINTS = np.cos(np.pi * (np.arange(6) + 0.5) / 6)
INTERPOLATION_ERROR = 2 * (WIDTH / 4) ** len(POINTS)
_LAGRANGE = np.linalg.inv(np.vander(POINTS + 1, increasing=True))
_CHUNK = 2**21  # Array elements in a batch of units.
_PROCESS_WORK = 25_000_000  # Cells times unit length that make one more process worth starting.


@dataclass(frozen=True)
class Pooled:
    """Y'D⁺Y, and Z'R[Z Y] at each node."""

    within: Array
    moments: Array

    def form(self, lag_matrix: Array, sums: Array, rule: Rule) -> Array:
        """`sums` is Z'Y."""
        count = len(lag_matrix)
        grams, loads = self.moments[:, :, :count], self.moments[:, :, count:]
        solved = np.linalg.solve(np.eye(count) + lag_matrix @ grams, lag_matrix @ loads)
        rest = np.tensordot(rule.weights * rule.nodes, (loads.swapaxes(1, 2) @ solved).imag, 1)
        return np.asarray(self.within + (sums.T @ lag_matrix @ sums + rest) / 2)


def by_count(cells: PanelWeights, y: Array, rule: Rule) -> Pooled:
    """With no lags and one row in each cell, a unit's block is J - I.

    Its resolvent is aI + bJ, where b depends on nothing but the unit's number of rows.
    """
    unit = cells.unit
    time = cells.time
    shifts = 1j * rule.nodes
    seen = sparse.csr_array((np.ones(cells.size), (unit.codes, time.codes)))
    sums, counts = unit.sums(y), np.unique(unit.sizes)
    moments = np.empty((len(counts), time.count, time.count + y.shape[1]))
    for moment, count in zip(moments, counts, strict=True):
        rows = seen[chosen := np.flatnonzero(unit.sizes == count)]
        rows = rows.toarray() if 12 * count > time.count else rows
        gram = rows.T @ rows
        moment[:] = np.hstack(
            [gram.toarray() if sparse.issparse(gram) else gram, rows.T @ sums[chosen]]
        )
    a, b = -1 / (1 + shifts), 1 / ((counts - 1 - shifts[:, None]) * (1 + shifts[:, None]))
    total = _weighted(b, moments)
    total += a[:, None, None] * np.hstack([np.diag(time.sizes), time.sums(y)])
    return Pooled(sums.T @ (sums * (1 - 1 / unit.sizes)[:, None]), total)


def by_eigenvalue(
    cells: PanelWeights, roots: Array, y: Array, lag_matrix: Array, rule: Rule
) -> Pooled:
    """In general R = Σ uu' / (λ - is) over the units' modes, which is smooth in λ."""
    from joblib import Parallel, delayed

    batches = [
        (cells.time.codes[part], roots[part], y[part])
        for lines in cells.unit.by_size()
        for part in np.array_split(
            lines, min(len(lines), ceil(lines.size * len(lag_matrix) / _CHUNK))
        )
    ]
    # Small eigenproblems contend for a lock in the BLAS, so only processes run them side by side.
    workers = min(allowed_threads(), 1 + cells.size * int(cells.unit.sizes.max()) // _PROCESS_WORK)
    shares = [batches[k::workers] for k in range(workers)]
    others = Parallel(workers, return_as="generator", max_nbytes=None)(
        delayed(_pooled)(share, lag_matrix) for share in shares[1:]
    )
    within, bins = _pooled(shares[0], lag_matrix)
    for part, more in others:
        within += part
        _merge(bins, more.items())
    values = np.concatenate([centre + half * POINTS for centre, half in map(_bin, bins)])
    resolvents = 1 / (values - 1j * rule.nodes[:, None])
    weights = (resolvents.reshape(-1, len(POINTS)) @ _LAGRANGE.T).reshape(resolvents.shape)
    return Pooled(within, _weighted(weights, np.concatenate(list(bins.values()))))


def flops(cells: PanelWeights) -> float:
    """The cost of `by_eigenvalue`, on the scale of `UnbalancedPanel.flops`."""
    return 1e9 + 0.4 * len(POINTS) * cells.size * cells.time.count**2


def _pooled(
    batches: list[tuple[Array, Array, Array]], lag_matrix: Array
) -> tuple[Array, dict[int, Array]]:
    """Each batch has the periods, root counts and Y of some units with equally many cells."""
    count = len(lag_matrix)
    within = np.zeros(())
    bins = dict[int, Array]()
    with ONE_BLAS_THREAD:
        for done, (periods, roots, y) in enumerate(batches):
            progress.report(f"ET, {done / len(batches):.0%} of the units")
            units, length, k = y.shape
            blocks = (1 - lag_matrix).take(periods[:, :, None] * count + periods[:, None, :])
            if np.any(roots != 1):
                blocks *= roots[:, :, None] * roots[:, None, :]
            values, vectors = np.linalg.eigh(blocks)
            # One product gives each mode's place among the periods, and its scores.
            spread = np.zeros((units, length, count + k))
            np.put_along_axis(spread, periods[:, :, None], roots[:, :, None], axis=2)
            spread[:, :, count:] = y
            modes = (vectors.swapaxes(1, 2) @ spread).reshape(values.size, -1)
            scores = modes[positive := np.flatnonzero(values > 0), count:]
            within = within + scores.T @ (scores * values.take(positive)[:, None])
            _merge(bins, _binned(values.ravel(), modes, count))
    return within, bins


def _merge(bins: dict[int, Array], more: Iterable[tuple[int, Array]]) -> None:
    for number, moments in more:
        if number in bins:
            bins[number] += moments
        else:
            bins[number] = moments


def _binned(values: Array, modes: Array, count: int) -> Iterator[tuple[int, Array]]:
    """For each bin, the modes' moments weighted by the powers of t, their place in it."""
    numbers = np.rint(np.arcsinh(values / FLOOR) / WIDTH).astype(np.int16)
    order = np.argsort(numbers, kind="stable")
    for chosen in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        (centre, half), rows = _bin(number := int(numbers[chosen[0]])), modes[chosen]
        # The moments weighted by t⁰, t¹, ... are symmetric products, which cost half as much.
        root = np.sqrt(np.clip((values[chosen, None] - centre) / half + 1, 0, None))
        powers = []
        for _ in POINTS:
            powers.append((rows.T @ rows)[:count])
            rows *= root
        yield number, np.array(powers)


def _bin(number: int) -> tuple[float, float]:
    low, high = FLOOR * np.sinh((number + np.array([-0.5, 0.5])) * WIDTH)
    return (low + high) / 2, (high - low) / 2


def _weighted(weights: Array, moments: Array) -> Array:
    """Complex combinations of real matrices, without a complex copy of them."""
    return np.asarray(
        np.tensordot(weights.real, moments, 1) + 1j * np.tensordot(weights.imag, moments, 1)
    )
