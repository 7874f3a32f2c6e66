"""Declarations of dependence: which columns they need, and the weights that those give."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from conicvar._labels.ids import Ids, as_ids
from conicvar._labels.matching import Rows
from conicvar._labels.networks import as_graph
from conicvar._labels.periods import Periods
from conicvar._operators import linked, links
from conicvar._operators.base import Operator
from conicvar._operators.kernels import Kernel
from conicvar._regression.linkage import Link, Linkage, crossed, lag_links
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Sparse, as_choice, as_count


@dataclass(frozen=True)
class Declared:
    """The weights W on the scores, and the dependence that they allow for."""

    weights: Operator
    linkage: Linkage


class Dependence(ABC):
    _takes_time = True
    #: Whether it is made of partitions of the rows, which a jackknife can leave out.
    _is_clusters = False

    @abstractmethod
    def _keys(self, rows: Rows) -> dict[str, Any]:
        """The names or values of its columns, by role."""

    @abstractmethod
    def _declared(self, labels: Mapping[str, Any], time: Periods | None, lags: Kernel) -> Declared:
        """`labels` has the rows that were used, by the same roles."""


class Multiway(Dependence):
    """Any dependence between rows that share a cluster in one of the `dimensions`."""

    _is_clusters = True

    def __init__(self, *dimensions: Any) -> None:
        if not dimensions:
            raise ConicVarError("Multiway needs at least one dimension")
        self._dimensions = {f"dimension {k + 1}": key for k, key in enumerate(dimensions)}

    def _keys(self, rows: Rows) -> dict[str, Any]:
        first, *others = self._dimensions.values()
        if (
            not others and rows._are_names(first) and len(first) > 1
        ):  # That means their combination.
            raise ConicVarError(f"give each dimension by itself: Multiway{tuple(first)}")
        return self._dimensions

    def _declared(self, labels: Mapping[str, Any], time: Periods | None, lags: Kernel) -> Declared:
        groups, shared = dict[str, Ids](), []
        for role, key in self._dimensions.items():
            name = role if name_of(key, role) in groups else name_of(key, role)
            groups[name] = as_ids(labels[role], role)
            shared.append(Link(name, "cluster", groups[name], labels[role]))
        weights = linked.multiway(list(groups.values()), time, lags)
        if time is not None:
            shared += [Link("time", "period", time, labels["time"]), *lag_links(time, lags)]
        return Declared(weights, Linkage(shared, groups))

    def __repr__(self) -> str:
        return f"Multiway({', '.join(name_of(k, role) for role, k in self._dimensions.items())})"


class Spatial(Dependence):
    """Conley: dependence between rows up to `cutoff` km apart, as in `weights.spatial`.

    Without `time`, all the periods of two such places are linked. With it, `combine` is "product"
    to link near places in near periods, or "sum" to link near places within a period and one
    place across near periods.
    """

    def __init__(
        self,
        latitude: Any,
        longitude: Any,
        *,
        cutoff: float,
        kernel: str = "uniform",
        distance: str = "great_circle",
        combine: str = "product",
    ) -> None:
        self._combine = as_choice(combine, "combine", linked.COMBINATIONS)
        links.require_reach(cutoff, kernel, distance)
        self._coordinates = {"latitude": latitude, "longitude": longitude}
        self._reach = cutoff, kernel, distance
        if distance == "great_circle":
            links.require_latitude_first(name_of(latitude, ""), name_of(longitude, ""))

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return self._coordinates

    def _declared(self, labels: Mapping[str, Any], time: Periods | None, lags: Kernel) -> Declared:
        first, second = (np.asarray(labels[role]) for role in ("latitude", "longitude"))
        cutoff, _, distance = self._reach
        kind = linked.as_combination(self._combine, has_time=time is not None)

        def discs() -> Sparse:
            """Any two places within half the cutoff of a third are linked."""
            places, near = links.within(first, second, cutoff / 2, "uniform", distance)
            return near[places.codes]

        weights = kind(*links.by_distance(first, second, *self._reach), time, lags)
        return _neighbours(weights, "the cutoff", "place", discs)

    def __repr__(self) -> str:
        cutoff, kernel, distance = self._reach
        summed = "" if self._combine == "product" else f", {self._combine}"
        return f"Spatial({kernel} to {cutoff:g}{' km' * (distance == 'great_circle')}{summed})"


class Dyadic(Dependence):
    """Any dependence between rows that share an agent, whether as `first` or as `second`."""

    _takes_time = False

    def __init__(self, first: Any, second: Any) -> None:
        self._agents = {"first agent": first, "second agent": second}

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return self._agents

    def _declared(self, labels: Mapping[str, Any], time: Periods | None, lags: Kernel) -> Declared:
        weights = linked.dyads(*(labels[role] for role in self._agents))
        pairs, agents = Link("pair", "pair", weights.cells), weights.members
        shared = [Link("agent", "agent", lambda: agents.T), pairs]
        return Declared(weights, Linkage(shared, agents=agents.shape[0]))

    def __repr__(self) -> str:
        return f"Dyadic({', '.join(name_of(key, role) for role, key in self._agents.items())})"


class Network(Dependence):
    """Dependence between rows that are at most `hops` links apart, as in `weights.network`.

    `nodes` gives each row's node: its label in a matrix, an edge list or a graph, or else its
    position from zero. By default it is the index or the column that holds the network's labels;
    if there is none, the rows are the nodes in turn.
    """

    def __init__(self, adjacency: Any, *, hops: int = 1, nodes: Any = None) -> None:
        self._graph = as_graph(adjacency, by_label=nodes is not None)
        self._hops, self._nodes = as_count(hops, "hops", 1), nodes

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return {"node": self._graph.nodes_of(rows) if self._nodes is None else self._nodes}

    def _declared(self, labels: Mapping[str, Any], time: Periods | None, lags: Kernel) -> Declared:
        step, nodes = self._graph.located(labels["node"])
        places, weights = links.by_hops(step, self._hops, nodes)
        circles = partial(links.circles, step, self._hops, nodes)
        return _neighbours(
            linked.Neighbours(places, weights, time, lags), "the network", "node", circles
        )

    def __repr__(self) -> str:
        return f"Network({self._hops} hop{'s' * (self._hops > 1)})"


def _neighbours(
    weights: linked.Neighbours, cause: str, noun: str, near: Callable[[], Sparse]
) -> Declared:
    """`near` gives sets of rows whose places are all linked to each other."""
    links, time = weights.links, weights.time
    if time is None and links.nnz == links.shape[0] ** 2 and links.data.min() == 1:
        raise ConicVarError(
            f"{cause} links every row to every other, which makes one cluster and leaves no way "
            "to estimate a variance; reach less far"
        )
    shared = [Link(noun, noun, weights.cells)]
    if time is None:
        return Declared(weights, Linkage([*shared, Link("near", "neighbourhood", near)]))
    shared.append(Link("near", "neighbourhood", lambda: crossed(time, near())))
    return Declared(weights, Linkage([*shared, *lag_links(time, weights.kernel, weights.places)]))


def keys_of(dependence: Any, rows: Rows, unit: Any, time: Any, shifts: bool) -> dict[str, Any]:
    """Every id that a covariance needs, by role. Lags in a formula may need more than it does."""
    keys = {"unit": unit, "time": time}
    if dependence is None:
        return keys
    if not isinstance(dependence, Dependence):
        raise ConicVarError(
            f"dependence must come from conicvar.dependence, not be {dependence!r:.40}"
        )
    for role in ["unit"] if dependence._takes_time else keys:
        if keys[role] is not None and not shifts:
            raise ConicVarError(
                f"{dependence!r} says which rows are linked, so {role} would be ignored; drop one "
                "of the two, or list every dimension in dependence.Multiway"
            )
    return keys | dependence._keys(rows)


def name_of(key: Any, default: str) -> str:
    name = key if isinstance(key, str) else getattr(key, "name", None)
    return name if isinstance(name, str) and name else default
