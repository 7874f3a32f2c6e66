"""A variance estimate as a quadratic form û'Bû in the residuals, and its first two moments.

If the errors have the covariance Σ = FF', the estimate has the mean tr K and the variance 2‖K‖²,
with K = F'MBMF. The χ² with those moments has (tr K)²/‖K‖² degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._operators.base import Identity, Operator
from conicvar._operators.leverage import BLUNT_FLOOR
from conicvar._operators.panel import Cluster
from conicvar._regression.linkage import Linkage
from conicvar._regression.residuals.maker import ResidualMaker, ResidualMakers
from conicvar._regression.sample import Sample
from conicvar._support.inputs import Array, Sparse
from conicvar._support.linalg import symmetrize

#: Up to this many rows, moments come from dense matrices and are exact.
EXACT_ROWS = 1500
#: Beyond that, the columns of F are folded into two sets of this many probes.
PROBES = 16
#: That is done again with other signs, up to so many times, until so many rows have been probed.
MOST_ROUNDS, ROWS_PROBED = 8, 100_000
#: A cluster's term is heavy if M leaves less than this share of its squared length.
HEAVY_TERM = 0.01


@dataclass(frozen=True)
class Form:
    """B = Σ diag(d) · A · diag(d), over its terms (d, A)."""

    terms: Sequence[tuple[Array, Operator]]

    def between(self, y: Array) -> Array:
        """Y'BY."""
        forms = [operator._form(d[:, None] * y)[0] for d, operator in self.terms]
        return symmetrize(np.sum(forms, axis=0))

    def dense(self, makers: ResidualMakers) -> Array:
        """MBM."""
        b = np.sum([d[:, None] * operator._dense() * d for d, operator in self.terms], axis=0)
        return symmetrize(makers.annihilate(makers.annihilate(b).T))

    @cached_property
    def by_clusters(self) -> list[tuple[Array, Ids]] | None:
        """B as a sum of squares (d_g'û_g)² over some partitions, if it is one."""
        found = []
        for d, operator in self.terms:
            for factor, term in operator._terms():
                if factor < 0 or not isinstance(term, Cluster | Identity):
                    return None
                found.append((np.sqrt(factor) * d, term._components()))
        return found


@dataclass(frozen=True)
class Spread:
    """tr K and ‖K‖²."""

    mean: float
    square: float

    @property
    def df(self) -> float:
        return self.mean**2 / self.square if self.square > 0 else np.nan


def under_iid(squares: Sequence[tuple[Array, Ids]], maker: ResidualMaker) -> Spread:
    """Bell and McCaffrey's moments, for a sum of squares at any size.

    With a column of D for each square, K = D'D - U'U, where U = [E Z]'D. Its norm follows from
    small products. For a heavy square that difference would cancel, so its row is written out.
    """
    d = [ids.weighted(v) for v, ids in squares]
    dense = np.vstack([part @ maker.basis for part in d])
    swept = sparse.vstack([maker.on_swept(part.T).T for part in d], format="csr")
    if len(d) == 1:
        gram = sparse.diags_array(squares[0][1].sums(squares[0][0] ** 2), format="csc")
    else:
        gram = sparse.block_array([[a @ b.T for b in d] for a in d], format="csc")
    levels = gram.diagonal() - np.sum(dense**2, axis=1) - swept.power(2).sum(axis=1)
    heavy, square = levels < HEAVY_TERM * gram.diagonal(), 0.0
    for k in np.flatnonzero(heavy & (levels > BLUNT_FLOOR**2 * levels.max())):
        row = (gram[:, [k]] - swept @ swept[[k]].T).toarray()[:, 0] - dense @ dense[k]
        square += row @ (row * np.where(heavy, 1, 2))
    light = np.flatnonzero(~heavy)
    gram, dense, swept = gram[light][:, light], dense[light], swept[light]
    small = swept.T @ swept if swept.shape[1] < swept.shape[0] else swept @ swept.T
    square += np.sum(gram.data**2) + np.sum(small.data**2) + np.sum((dense.T @ dense) ** 2)
    square += 2 * np.sum((swept.T @ dense) ** 2)
    square -= 2 * (np.vdot(dense, gram @ dense) + swept.multiply(gram @ swept).sum())
    return Spread(float(levels.sum()), float(square))


def under(form: Form, factor: Sparse, c: Array, makers: ResidualMakers) -> Spread:
    """The moments for Σ = FF'. Shocks that move the estimate c'Y most get probes of their own."""
    if len(c) <= EXACT_ROWS:
        product = form.dense(makers) @ (factor @ factor.T).toarray()
        return Spread(float(np.trace(product)), float(np.vdot(product, product.T)))
    moments = []
    for seed in range(rounds(len(c))):
        k = form.between(makers.annihilate(probes(factor, c, PROBES, 2, seed)))
        moments.append([np.trace(k) / 2, np.sum(k[:PROBES, PROBES:] ** 2)])
    return Spread(*np.mean(moments, axis=0).tolist())


def rounds(n: int) -> int:
    return min(max(ROWS_PROBED // n, 1), MOST_ROUNDS)


def probes(factor: Sparse, c: Array, count: int, sets: int = 1, seed: int = 0) -> Array:
    """FS for each set, where S deals the columns of F out to `count` probes with random signs.

    SS' has a unit diagonal, so tr(S'KS) errs only by the entries of K between columns that share a
    probe. The columns are dealt in order of importance, and each set deals them differently.
    """
    importance = np.abs(factor.T @ c)
    order = np.argsort(-np.round(importance / (importance.max() or 1.0), 6), kind="stable")
    rank, shift = np.arange(len(order)), np.arange(sets)[:, None]
    places = (rank + shift * (rank // count)) % count + shift * count
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], places.shape)
    shape = len(order), sets * count
    deal = sparse.csr_array((signs.ravel(), (np.tile(order, sets), places.ravel())), shape)
    return np.asarray((factor @ deal).toarray())


def own_noise(sample: Sample, linkage: Linkage) -> Sparse:
    """The identity, with its columns in an order that does not depend on the order of the rows."""
    x = sample.fit.least_squares("this").x
    mixed = x @ (np.random.default_rng(0).random(x.shape[1]) / np.abs(x).max(axis=0).clip(1e-300))
    sets = [
        *(link.sets for link in linkage.links if link.role != "row"),
        *sample.fit.effects.values(),
    ]
    order = np.lexsort([np.round(mixed, 6), *(ids.codes for ids in sets if isinstance(ids, Ids))])
    return sparse.csr_array((np.ones(len(x)), (order, np.arange(len(x)))))
