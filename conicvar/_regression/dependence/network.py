"""Rows whose nodes are near each other in a network."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.ids import Ids, graph_components, one_group, rank_integers
from conicvar._labels.matching import Rows
from conicvar._labels.networks.forms import as_graph
from conicvar._matrices.operators import linked, links
from conicvar._matrices.operators.base import Operator
from conicvar._regression.dependence.cells import boxes, dealt, in_order_of
from conicvar._regression.dependence.covers import LeaveOutPlan
from conicvar._regression.dependence.declarations import Dependence
from conicvar._regression.dependence.linkage import Linkage
from conicvar._regression.dependence.neighbours import among_neighbours, unless_all_are_linked
from conicvar._regression.dependence.shocks import (
    ONE_PERIOD,
    Shocks,
    flat,
    lasting,
    precautions,
    shocks_to,
    smooth_courses,
)
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, Sparse, as_count, counted

#: With periods, each region's cells take so many runs of them in turn, each so many lags long.
RUNS, RUN_LENGTH = 6, 4
#: A part of the network that is smaller than so many cells stays whole.
SMALL_PART = 4


class Network(Dependence):
    """Dependence between rows that are at most `hops` links apart, as in `weights.network`.

    Args:
        adjacency: A square array or sparse matrix, a DataFrame of either entries or edges, or a
            networkx graph. Any entry other than zero is a link, in both directions.
        hops: The longest path that links two rows.
        nodes: Each row's node, as a column's name or the values: its label in the network, or in a
            matrix with no labels its position. By default it is the index or the column that holds
            the network's labels; if there is none, the rows are the nodes in turn.

    Raises:
        ConicVarError: If `adjacency` is neither a square matrix nor a table of edges.
    """

    def __init__(self, adjacency: Any, *, hops: int = 1, nodes: Any = None) -> None:
        self._graph = as_graph(adjacency, by_label=nodes is not None)
        self._hops, self._nodes = as_count(hops, "hops", 1), nodes

    def _keys(self, rows: Rows) -> dict[str, Any]:
        nodes = self._graph.nodes_of(rows) if self._nodes is None else self._nodes
        # A categorical remembers the nodes whose rows are dropped later.
        return {"node": pd.Categorical(rows.labels(nodes, "node"))}

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        graph = self._graph.for_its_own_nodes() if self._nodes is None else self._graph
        found = graph.located(labels["node"]).for_hops(self._hops)
        links.require_a_link(found.step, self._hops, found.places)
        return Hops(found.step, found.places, self._hops, (found.summary(),))

    def __repr__(self) -> str:
        return f"Network({counted(self._hops, 'hop')})"


@dataclass(frozen=True)
class Hops(Structure):
    """Rows whose nodes are joined by a path of at most `hops` links."""

    #: Nodes by nodes: who is linked, and each to itself.
    step: Sparse
    #: Each row's node.
    nodes: Array
    hops: int
    notes: tuple[str, ...] = ()

    @cached_property
    def sites(self) -> Ids:
        """The rows, grouped by their node."""
        return Ids(rank_integers(self.nodes)[0])

    def weights(self, timing: Timing) -> Operator:
        places, near = links.by_hops(self.step, self.hops, self.nodes)
        weights = linked.Neighbours(places, near, timing.periods, timing.kernel)
        return unless_all_are_linked(weights, "the network")

    def linkage(self, timing: Timing) -> Linkage:
        circles = partial(links.circles, self.step, self.hops, self.nodes)
        return among_neighbours(self, self.sites, "node", circles, timing)

    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        raise ConicVarError(
            "a jackknife needs sets of rows that hold every group of linked rows, and a general "
            "network has none that are small enough. Leave out the method"
        )

    def shocks(self, timing: Timing) -> Iterator[Shocks]:
        """With an odd number of hops, only the wider balls hold every set of linked nodes."""
        time = timing.periods
        lags = timing.kernel.lags
        used = np.unique(self.nodes)

        def around(hops: int) -> tuple[Sparse, Sparse]:
            members = links.circles(self.step, hops, used)
            return sparse.csr_array(members.T), members

        yield shocks_to("node", self.sites if time is None else self.sites.cross(time))
        yield Shocks("a shock to each neighbourhood", self.sites, around(self.hops), time)
        if time is not None:
            yield Shocks("shocks to one node", self.sites, time=time, courses=lasting(lags))
            yield from precautions("shocks to one node", self.sites, time, lags)
        is_odd = self.hops % 2
        courses = [ONE_PERIOD] if is_odd else []
        courses += [flat(lags), *smooth_courses(lags)] if lags else []
        yield Shocks(
            "shocks around each node", self.sites, around(self.hops + is_odd), time, courses
        )

    def cells(self, timing: Timing, c: Array, count: int) -> list[Array]:
        """Each node joins the nearest of some seeds. Parts with no seed stay whole."""
        runs = one_group(len(c))
        if (time := timing.periods) is not None:
            wanted = max(time.count // (RUN_LENGTH * (timing.kernel.lags + 1)), 1)
            in_turn = boxes(time.positions[:, None], time.sums(c**2), wanted).codes % RUNS
            runs = Ids(in_turn[time.codes])
        count //= runs.count
        # The seeds are spread over the nodes' order of influence, which no label can change.
        by_share = in_order_of(self.sites.sums(c**2), self.sites.sums(c))
        places = np.unique(np.linspace(0, len(by_share) - 1, count).astype(int))
        nearest = _nearest(self.step, np.unique(self.nodes)[by_share[places]])
        parts = graph_components(self.step)
        is_small = (parts.sizes < SMALL_PART * parts.sizes.sum() / count)[parts.codes]
        by_node = np.where((nearest < 0) | is_small, len(nearest) + parts.codes, nearest)
        regions = Ids(rank_integers(by_node[self.nodes])[0])
        return [Ids(dealt(regions.sums(c**2), count).codes[regions.codes]).cross(runs).codes]


def _nearest(step: Sparse, seeds: Array) -> Array:
    """For each node, the number of its nearest seed, and the first of any that tie; or else -1."""
    from scipy.sparse.csgraph import dijkstra

    # Paths start at one extra node, whose link to each seed has a length that tells which it is.
    first_legs = np.arange(1, len(seeds) + 1) / (len(seeds) + 1)
    start = sparse.csr_array((first_legs, (0 * seeds, seeds)), shape=(1, step.shape[0]))
    graph = sparse.vstack([step.astype(bool), start], format="csr", dtype=float)
    graph.resize((graph.shape[0],) * 2)
    lengths = np.nan_to_num(dijkstra(graph, indices=step.shape[0])[:-1], posinf=0)
    return np.asarray(np.round(lengths % 1 * (len(seeds) + 1)).astype(np.int64) - 1)
