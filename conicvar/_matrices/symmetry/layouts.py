"""Proposes symmetries from the ids that operators were declared with."""

from collections.abc import Iterator, Sequence

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Operator, components
from conicvar._matrices.symmetry.grids import Grid
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import DENSE_LIMIT
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array

#: The most groups that are split off one by one.
GROUP_LIMIT = 20_000
#: The most crossed factors that are used. Each doubles the number of sectors.
FACTOR_LIMIT = 10


def candidates(operators: Sequence[Operator], hints: Sequence[Operator] = ()) -> list[Symmetry]:
    """Symmetries that might fix all of `operators`, those with the smallest blocks first.

    `hints` lend their ids and nothing else. No candidate is verified here, and those with a
    block too large to factorise are left out.
    """
    n = operators[0].size
    declared = [ids for operator in [*operators, *hints] for ids in operator._declared_ids()]
    found = [*_grids(declared, n), *_splits(components(operators), _order(declared, n))]
    found += [*_crossed_grids([*operators, *hints]), Symmetry.trivial(n)]
    found = [symmetry for symmetry in found if _cost(symmetry) <= DENSE_LIMIT**3]
    return sorted(found, key=lambda symmetry: (_cost(symmetry), not symmetry.is_trivial))


def reduce_alone(operator: Operator) -> Blocks | None:
    """The smallest blocks that one operator splits into, or None if they are too large."""
    if isinstance(operator, Blocks):
        return operator
    reductions = (symmetry.reduce(operator) for symmetry in candidates([operator]))
    return next((blocks for blocks in reductions if blocks is not None), None)


def refuse_long_panel(operators: Sequence[Operator]) -> None:
    """Where the ids leave no block small enough, say that they are the cause."""
    for unit, time in (ids for operator in operators for ids in operator._declared_ids()):
        if unit is None or time is None:
            continue
        if unit.cross(time).count < unit.count * time.count:
            cause = f"this panel of {len(unit):,} rows has holes, and so no symmetry"
        elif time.count > DENSE_LIMIT:
            cause = f"this panel's symmetry leaves blocks as long as its {time.count:,} periods"
        else:
            continue
        raise TooLargeError(
            f"{cause}, while the limit for a dense block is {DENSE_LIMIT:,} rows. Use a smaller "
            "design, or truncate(weights), which is conservative and has no such limit"
        )


def row_order(operator: Operator) -> Array:
    """The rows sorted by their ids, with ties left as they come."""
    return _order(list(operator._declared_ids()), operator.size)


def _cost(symmetry: Symmetry) -> float:
    return float(np.sum(symmetry.packing.sizes.astype(float) ** 3))


def _order(declared: Sequence[tuple[Ids | None, Ids | None]], n: int) -> Array:
    pairs = [[ids for ids in pair if ids is not None] for pair in declared]
    keys = max(pairs, key=len, default=[])
    if not keys:
        return np.arange(n)
    cells = keys[0].cross(keys[1]) if len(keys) == 2 else keys[0]
    if cells.count == n:
        return cells.first(np.arange(n))
    return np.argsort(cells.codes, kind="stable")


def _grids(declared: Sequence[tuple[Ids | None, Ids | None]], n: int) -> Iterator[Symmetry]:
    clusters = [unit for unit, time in declared if unit is not None and time is None]
    crossed = [(a, b) for k, a in enumerate(clusters) for b in clusters[k + 1 :]]
    # Prefer the ids that say most about the rows, so that ties do not fall to row order.
    pairs = sorted([*declared, *crossed], key=lambda pair: sum(ids is None for ids in pair))
    seen: list[Array] = []
    for unit, time in [*pairs, (None, None)]:
        lines = 1 if unit is None else unit.count
        if unit is not None and np.ptp(unit.sizes):
            continue
        rows = _order([(unit, time)], n).reshape(lines, -1)
        if any(np.array_equal(rows, known) for known in seen):
            continue
        seen.append(rows)
        if lines == 1:
            yield Symmetry((Grid(rows.T, "exchangeable", "free"),))
            yield Symmetry((Grid(rows, "independent", "reversible"),))
            continue
        yield Symmetry((Grid(rows, "nested", "exchangeable"),))
        for along in ("exchangeable", "reversible", "free"):
            yield Symmetry((Grid(rows, "exchangeable", along),))
        if time is not None:
            yield Symmetry((Grid(rows.T, "exchangeable", "free"),))


def _crossed_grids(operators: Sequence[Operator]) -> Iterator[Symmetry]:
    """Grids whose lines are the cells of two or more factors. One more runs along the lines."""
    leaves = (term for operator in operators for _, term in operator._terms())
    declared = {id(ids): ids for leaf in leaves for pair in leaf._declared_ids() for ids in pair}
    factors = _crossed_factors([ids for ids in declared.values() if ids])
    n = operators[0].size
    if len(factors) < 3:
        return
    levels = [ids.count for ids in factors]
    rows = np.argsort(np.ravel_multi_index([ids.codes for ids in factors], levels), kind="stable")
    rows = rows.reshape(*levels, -1)
    if rows.shape[-1] > 1:  # The rows of one cell are one more factor.
        levels.append(rows.shape[-1])
    for last in range(len(levels)):
        lines = np.moveaxis(rows.reshape(levels), last, -1).reshape(n // levels[last], -1)
        others = (*levels[:last], *levels[last + 1 :])
        kinds = ["reversible", "free"]
        if last == len(levels) - 1:  # With every factor exchangeable, any order gives the same.
            kinds.insert(0, "exchangeable")
        for along in kinds:
            yield Symmetry((Grid(lines, "exchangeable", along, others),))


def _crossed_factors(declared: Sequence[Ids]) -> list[Ids]:
    """Partitions whose levels meet in every combination equally often, the coarsest first."""
    factors, cells = list[Ids](), None
    for ids in sorted(declared, key=lambda ids: ids.count) if len(declared) > 2 else ():
        count = ids.count * (1 if cells is None else cells.count)
        if ids.count == 1 or len(ids) % count or len(factors) == FACTOR_LIMIT:
            continue
        joint = ids if cells is None else cells.cross(ids)
        if joint.count == count and not np.ptp(joint.sizes):
            factors, cells = [*factors, ids], joint
    return factors


def _splits(groups: Ids, order: Array) -> Iterator[Symmetry]:
    if groups.count == 1:
        return
    by_size = groups.by_size(order)
    for along in ("exchangeable", "reversible", "free"):
        yield Symmetry(tuple(Grid(lines, "independent", along) for lines in by_size))
    if len(by_size) < groups.count <= GROUP_LIMIT:
        lines = [line[None, :] for same_size in by_size for line in same_size]
        yield Symmetry(tuple(Grid(line, "independent", "free") for line in lines))
