"""How a term's variance estimate compares with the truth, from the design alone."""

import contextlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._operators.leverage import BLUNT_FLOOR, HEAVY, Leverage
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.residuals.forms import (
    EXACT_ROWS,
    PROBES,
    Form,
    own_noise,
    probes,
    rounds,
    under,
    under_iid,
)
from conicvar._regression.residuals.identification import culprits
from conicvar._regression.residuals.maker import ResidualMaker
from conicvar._support import progress
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse

#: At sizes beyond dense matrices, the search for the least ratio tries this many sets of a kind.
SETS_TRIED = 8
#: Rounding hides what is below this share of an estimator's size.
RIDGE = 1e-12


def audit(estimate: Estimate, factors: Array) -> pd.DataFrame:
    """`factors` are what the way of testing multiplies each variance by."""
    sample, names = estimate.sample, list(estimate.sample.fit.names)
    c, rows = sample.fit.influence(eye := np.eye(len(names))), []
    hidden_by: list[str | None] = [None for _ in names]
    for link in (link for link in estimate.linkage.links if not link.is_lagged):
        for k, shock in enumerate(culprits(sample, link, c)):
            if shock >= 0 and hidden_by[k] is None:
                hidden_by[k] = link.describe(shock, sample.names)
    for k in sample.fit.grand_means:
        hidden_by[k] = "the absorbed effects"
    auditor = Auditor(estimate)
    for k, name in enumerate(names):
        progress.report(f"auditing {name}")
        expected, least, df, exact = np.nan, 0.0, np.nan, True
        if k not in estimate.void:
            form = estimate.form(eye[k])
            expected, df = auditor.expected(form, c[:, k])
            if hidden_by[k] is None:
                least, exact = auditor.least(form, c[:, k])
        kind, factor = "exact" if exact else "lowest found", np.nan_to_num(factors[k], nan=1.0)
        least = float(np.clip(least, 0, np.fmax(expected, 0)))
        rows.append(
            [expected * factor, least * factor, kind, df, hidden_by[k] is None, hidden_by[k]]
        )
    return pd.DataFrame(
        rows, names, ["expected", "least", "least_is", "df", "identified", "hidden_by"]
    )


class Auditor:
    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._makers = estimate, estimate.sample.makers
        self._leverages: dict[Ids, Leverage] = {}

    def expected(self, form: Form, c: Array) -> tuple[float, float]:
        """The estimate's mean over the true variance under iid errors, and its freedom."""
        if form.by_clusters is not None:
            with contextlib.suppress(TooLargeError):
                spread = under_iid(form.by_clusters, self._maker(form))
                return spread.mean / (c @ c), spread.df
        spread = under(form, self._noise, c, self._makers)
        return (spread.mean - self._probes_error(c)) / (c @ c), spread.df

    def least(self, form: Form, c: Array) -> tuple[float, bool]:
        """The least such ratio over the cone, and whether it is exact."""
        links, squares = self._estimate.linkage.links, form.by_clusters or []
        if len(links) == len(squares) == 1:
            with contextlib.suppress(TooLargeError):
                return self._one_way(squares[0][0], squares[0][1], c), True
        found = self._on_sets(form, c) if len(c) <= EXACT_ROWS else self._on_samples(form, c)
        is_one_way = len(links) == 1 and len(c) <= EXACT_ROWS and not links[0].is_lagged
        return min(found, default=np.inf), is_one_way

    def _maker(self, form: Form) -> ResidualMaker:
        assert form.by_clusters is not None
        if len(form.by_clusters) > 1:
            return self._makers.whole()
        return self._makers.for_clusters(form.by_clusters[0][1])

    @cached_property
    def _noise(self) -> Sparse:
        return own_noise(self._estimate.sample, self._estimate.linkage)

    def _probes_error(self, c: Array) -> float:
        """Probes err on the plug-in much as on the estimate, and its mean is better known.

        It is its trace, less what the regressors and effects take: tr(DWD) - tr((I - M)DWD).
        """
        if len(c) <= EXACT_ROWS or (w := self._estimate.plug_in) is None:
            return 0.0
        try:
            maker = self._makers.whole()
        except TooLargeError:
            return 0.0
        swept = sparse.csr_array(maker.on_swept(sparse.eye_array(len(c))).T)
        fitted = np.hstack([maker.basis, probes(swept, np.abs(c), PROBES * rounds(len(c)))])
        plug_in = Form([(c, w)])
        strips = np.array_split(fitted, 1 + len(fitted.T) // PROBES, axis=1)
        mean = c**2 @ w._entries(*[np.arange(len(c))] * 2)
        mean -= sum(np.trace(plug_in.between(strip)) for strip in strips)
        return float(under(plug_in, self._noise, c, self._makers).mean - mean)

    def _one_way(self, d: Array, clusters: Ids, c: Array) -> float:
        from conicvar._solve.trimmed.coverage import Coverage  # It imports the solver.

        if clusters.count == len(c):
            return self._independent(d, c)
        if clusters not in self._leverages:  # It is the same for every term.
            self._leverages[clusters] = self._makers.blocks(clusters, nested_only=True).leverage
        return Coverage(self._leverages[clusters], c, d).least()

    def _independent(self, d: Array, c: Array) -> float:
        """The least A_ii / c_i², where A_ii = Σ_j d_j² M_ij²."""
        whole, squares = self._makers.whole(), d**2
        z = whole.basis
        leverage, spread = np.sum(z**2, axis=1), np.sum(z @ (z.T * squares @ z) * z, axis=1)
        if (ids := whole.swept) is not None and (e := whole.entries) is not None:
            leverage += e**2
            spread += e**2 * ids.sums(squares * e**2)[ids.codes]
            spread += 2 * e * np.sum(ids.sums(z, squares * e)[ids.codes] * z, axis=1)
        others = np.maximum(spread - squares * leverage**2, 0)
        for row in np.flatnonzero((leverage > 1 - HEAVY) & (1 - leverage > BLUNT_FLOOR)):
            column = self._makers.annihilate(1.0 * (np.arange(len(c)) == row)[:, None])[:, 0]
            others[row] = np.delete(squares * column**2, row).sum()  # The difference cancels here.
        used = c**2 > RIDGE**2 * (c @ c)
        return float(np.min((squares * (1 - leverage) ** 2 + others)[used] / c[used] ** 2))

    def _on_sets(self, form: Form, c: Array) -> Iterator[float]:
        """Within each set of linked rows the least ratio is 1 / (c'A⁺c)."""
        a = form.dense(self._makers)
        ridge = RIDGE * np.abs(a).max()
        for link in self._estimate.linkage.links:
            for rows in map(link.rows_of, range(link.members.shape[1])):
                if c[rows] @ c[rows] > RIDGE * (c @ c):
                    values, vectors = np.linalg.eigh(a[np.ix_(rows, rows)])
                    yield 1 / np.sum((c[rows] @ vectors) ** 2 / np.maximum(values, ridge))

    def _on_samples(self, form: Form, c: Array) -> Iterator[float]:
        """The same among a few shocks, to the level and the slope, in the sets that matter most."""
        for link in self._estimate.linkage.links:
            chosen = np.argsort(-(link.members.T @ c**2), kind="stable")[:SETS_TRIED]
            ones = link.members[:, chosen].toarray()
            shocks = np.hstack([ones * c[:, None] / np.abs(c).max(), ones])
            a, loads = form.between(self._makers.annihilate(shocks)), c @ shocks
            for pair in np.arange(shocks.shape[1]).reshape(2, -1).T:
                block = a[np.ix_(pair, pair)]
                if (reach := loads[pair] @ np.linalg.pinv(block, 1e-8, True) @ loads[pair]) > 0:
                    yield float(1 / reach)
