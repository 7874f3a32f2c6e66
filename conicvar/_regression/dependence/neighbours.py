"""What maps and networks share: each place has neighbours of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from conicvar._labels.ids import Ids
from conicvar._labels.periods import Periods
from conicvar._matrices.operators import linked
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.kernels import Kernel
from conicvar._regression.dependence.linkage import Link, Linkage, crossed, lag_links
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Sparse


def unless_all_are_linked(weights: linked.Neighbours, cause: str) -> Operator:
    near = weights.links
    if weights.time is None and near.nnz == near.shape[0] ** 2 and near.data.min() == 1:
        raise ConicVarError(
            f"{cause} links every row to every other, which makes one cluster and leaves no way "
            "to estimate a variance; reach less far"
        )
    return weights


def among_neighbours(
    structure: Structure, places: Ids, noun: str, near: Callable[[], Sparse], timing: Timing
) -> Linkage:
    """`near` gives sets of rows whose places are all linked to each other."""
    shared = [Link(noun, noun, places), Link("near", "neighbourhood", near)]
    if (time := timing.periods) is not None:
        shared = [
            Link(noun, noun, places.cross(time)),
            Link("near", "neighbourhood", partial(_in_each_period, time, near)),
            *lag_links(time, timing.kernel, places),
        ]
    within_reach = replace(timing, kernel=Kernel("uniform", timing.kernel.lags))
    return Linkage(shared, make_pattern=partial(structure.weights, within_reach))


def _in_each_period(time: Periods, near: Callable[[], Sparse]) -> Sparse:
    return crossed(time, near())
