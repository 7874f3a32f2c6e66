"""Rows that share an agent."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.matching import Rows
from conicvar._matrices.operators import linked
from conicvar._matrices.operators.base import Operator
from conicvar._regression.dependence.cells import dealt
from conicvar._regression.dependence.covers import Cover, LeaveOutPlan
from conicvar._regression.dependence.declarations import Dependence, name_of
from conicvar._regression.dependence.linkage import Link, Linkage
from conicvar._regression.dependence.shocks import (
    Shocks,
    shocks_to,
)
from conicvar._regression.dependence.structures import Structure, Timing
from conicvar._support.inputs import Array


class Dyadic(Dependence):
    """Any dependence between rows that share an agent, whether as `first` or as `second`.

    Args:
        first: Each row's first agent. A column's name, or the values themselves.
        second: Likewise its second agent.

    References:
        Fafchamps and Gubert (2007).
    """

    _takes_time = False

    def __init__(self, first: Any, second: Any) -> None:
        self._agents = {"first agent": first, "second agent": second}

    def _keys(self, rows: Rows) -> dict[str, Any]:
        return self._agents

    def _structure(self, labels: Mapping[str, Any]) -> Structure:
        return Agents(linked.dyads(*(labels[role] for role in self._agents)))

    def __repr__(self) -> str:
        return f"Dyadic({', '.join(name_of(key, role) for role, key in self._agents.items())})"


@dataclass(frozen=True)
class Agents(Structure):
    """Rows that share an agent."""

    takes_time = False
    dyads: linked.Dyads

    def weights(self, timing: Timing) -> Operator:
        return self.dyads

    def linkage(self, timing: Timing) -> Linkage:
        agents = self.dyads.members
        shared = [Link("agent", "agent", agents.transpose), Link("pair", "pair", self.dyads.cells)]
        return Linkage(shared, agents=agents.shape[0])

    def leave_out_plan(self, timing: Timing) -> LeaveOutPlan:
        return LeaveOutPlan([Cover.of(self.linkage(timing).links[0])])

    def suits_a_jackknife(self, has_lags: bool) -> bool:
        return True

    def shocks(self, timing: Timing) -> Iterator[Shocks]:
        pairs = self.dyads.cells
        members = sparse.csr_array(self.dyads.members[:, pairs.first(np.arange(len(pairs)))])
        yield Shocks("a shock to each agent", pairs, across=(members, members.T))
        yield shocks_to("pair", pairs)

    def cells(self, timing: Timing, c: Array, count: int) -> list[Array]:
        pools = dealt(self.dyads.members @ c**2, count).codes
        return [pools[self.dyads.first], pools[self.dyads.second]]
