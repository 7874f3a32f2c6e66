"""Sets of rows that are all linked to each other, and so may share any shock: the *cliques*.

A cluster, a run of periods and an agent's rows are cliques. But with two kinds of link there are
*mixed* ones too, such as one period with one unit's nearby rows, or three dyads in a triangle. No
jackknife leaves those out, so they are where an estimator is likeliest to fall short.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._regression.dependence.linkage import Linkage
from conicvar._support.inputs import Array, Sparse

#: Every maximal clique is listed if the graph has at most so many edges, up to the second number.
EDGE_LIMIT, CLIQUE_LIMIT = 30_000, 20_000
#: Otherwise cliques are grown from this many of the most influential rows, each with some partners.
SEEDS, PARTNERS = 6, 4


class CliqueSearch:
    def __init__(self, linkage: Linkage, n: int) -> None:
        self._linkage, self._n = linkage, n

    @cached_property
    def listed(self) -> list[Array]:
        """For a sample that is small enough for a dense matrix. It does not depend on the term."""
        links = self._linkage.links
        found = [link.rows_of(k) for link in links for k in range(link.members.shape[1])]
        if len(links) > 1 or self._linkage.pattern is not None or links[0].is_lagged:
            found += [*self._maximal(), *self._extended()]
        return list({np.sort(rows).tobytes(): rows for rows in found}.values())

    def grown(self, influence: Array, largest: int) -> Iterator[Array]:
        """Mixed cliques of up to `largest` rows, from three rows that lie in no one set."""
        order = np.argsort(-np.round(influence**2 / np.max(influence**2), 9), kind="stable")
        for first in order[:SEEDS]:
            near = order[self._neighbours(first)[order] & (order != first)]
            spaced = np.linspace(0, len(near) - 1, PARTNERS).astype(int)[: len(near)]
            for second in dict.fromkeys(near[spaced].tolist()):
                common = near[self._neighbours(second)[near] & (near != second)]
                shared = self._members[[first]].multiply(self._members[[second]])
                outside = common[(self._members[common] @ shared.T).toarray()[:, 0] == 0]
                if len(outside):
                    yield self._completed([first, second, outside[0]], common, largest)

    def _completed(self, rows: list[int], candidates: Array, largest: int) -> Array:
        while len(rows) < largest:
            is_linked = self._between(np.array(rows[-1:]), candidates)[0]
            candidates = candidates[is_linked & (candidates != rows[-1])]
            if not len(candidates):
                break
            rows.append(candidates[0])
        return np.array(rows)

    def _maximal(self) -> Iterator[Array]:
        import networkx as nx

        # Rows with the same neighbours are in the same cliques.
        _, first, codes = np.unique(self._dense, axis=0, return_index=True, return_inverse=True)
        graph = np.triu(self._dense[np.ix_(first, first)], 1)
        members = Ids(codes.ravel()).members()
        if graph.sum() <= EDGE_LIMIT:
            for clique in islice(nx.find_cliques(nx.from_numpy_array(graph)), CLIQUE_LIMIT):
                yield np.concatenate([members[cell] for cell in clique])

    def _extended(self) -> Iterator[Array]:
        """Each set, with those rows of another set that are linked to all of it."""
        by_set, count = sparse.csr_array(self._members.T), 0
        sets = np.split(by_set.indices, by_set.indptr[1:-1])
        for rows in (rows for rows in sets if len(rows) > 1):
            beside = self._dense[rows].all(axis=0)
            beside[rows] = False
            for other in np.flatnonzero(by_set @ beside):
                yield np.concatenate([rows, sets[other][beside[sets[other]]]])
                count = count + 1
                if count >= CLIQUE_LIMIT // 4:
                    return

    @cached_property
    def _members(self) -> Sparse:
        return sparse.hstack([link.members for link in self._linkage.links], format="csr")

    @cached_property
    def _dense(self) -> Array:
        return self._between(*[np.arange(self._n)] * 2)

    def _neighbours(self, row: int) -> Array:
        return np.asarray(self._between(np.array([row]), np.arange(self._n))[0])

    def _between(self, rows: Array, others: Array) -> Array:
        if "_dense" in vars(self):
            return np.asarray(self._dense[rows][:, others])
        if self._linkage.pattern is not None:
            return np.asarray(self._linkage.pattern._entries(rows[:, None], others) != 0)
        return np.asarray((self._members[rows] @ self._members[others].T).toarray() != 0)
