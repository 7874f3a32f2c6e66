"""Small-sample factors, and the counts of rows, parameters and clusters behind them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.base import Operator, combine
from conicvar._matrices.operators.panel import Cluster, Lagged
from conicvar._regression.effects import parameter_count, singleton_rows
from conicvar._regression.fit import Fit
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array


class Counts:
    """Where a method clusters, singletons are left out of every count: their scores are zero."""

    def __init__(self, fit: Fit, clusters: Mapping[str, Ids], agents: int | None = None) -> None:
        self._fit = fit
        self.agents = agents
        effects = list(fit.effects.values())
        alone = np.zeros(0, dtype=bool)
        if effects and clusters:
            alone = singleton_rows(effects, fit.frequencies)
        self.singletons = 0 if alone.all() else int(alone.sum())
        self._rows: Array | None = np.flatnonzero(~alone) if self.singletons else None
        self.observations = fit.observations - self.singletons
        self.clusters = {name: self.informative(ids) for name, ids in clusters.items()}

    def informative(self, ids: Ids) -> Ids:
        return ids if self._rows is None else ids.take(self._rows)

    @cached_property
    def parameters(self) -> int:
        """The terms, and the absorbed effects that are not nested in a cluster."""
        fit = self._fit
        effects = list(map(self.informative, self._fit.effects.values()))
        nesting = list(self.clusters.values())
        absorbed = parameter_count(effects, nesting) - fit.has_constant if effects else 0
        terms = fit.scores.shape[1] if fit.bread is None else _rank(fit.bread)
        return terms + absorbed + fit.other_absorbed

    @property
    def fewest_clusters(self) -> int:
        return min(self.by_name.values(), default=self.observations)

    @property
    def by_name(self) -> dict[str, int]:
        """The number of clusters in each dimension."""
        counts = {name: ids.count for name, ids in self.clusters.items()}
        return counts if self.agents is None else counts | {"agents": self.agents}

    @cached_property
    def row_weights(self) -> Array | None:
        """How many observations each row stands for; None if each is one."""
        if self._rows is None:
            return self._fit.frequencies
        kept = np.bincount(self._rows, minlength=len(self._fit.scores)).astype(float)
        return kept if self._fit.frequencies is None else kept * self._fit.frequencies

    def adjusted(self, operator: Operator, small_sample: str) -> Operator:
        if small_sample == "none":
            return operator
        if small_sample == "residual":
            return self._factor(self.observations) * operator
        if small_sample == "min_clusters":
            return self._factor(self.fewest_clusters) * operator
        return combine([(c * self._factor(self._count(t)), t) for c, t in operator._terms()])

    def _factor(self, clusters: int) -> float:
        n, k = self.observations, self.parameters
        if n <= k or clusters < 2:
            raise ConicVarError(
                f"a small-sample factor needs more rows ({n}) than parameters ({k}), and at "
                "least two clusters"
            )
        return clusters / (clusters - 1) * (n - 1) / (n - k)

    def _count(self, term: Operator) -> int:
        if isinstance(term, Cluster | Lagged) and term.size == len(self._fit.scores):
            return self.informative(term.ids if isinstance(term, Cluster) else term.cells).count
        if term._components().count < term.size:
            return self.fewest_clusters
        return term.size - self.singletons if self.clusters else self.observations


def _rank(bread: Array) -> int:
    spreads = np.sqrt(np.abs(np.diag(bread)))
    spreads[spreads == 0] = 1
    return int(np.linalg.matrix_rank(bread / np.outer(spreads, spreads), hermitian=True))
