"""How a term's variance estimate compares with the truth, from the design alone."""

import contextlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from conicvar._labels.ids import Ids
from conicvar._matrices.operators.leverage import SMALL_EIGENVALUE, ZERO_EIGENVALUE, Leverage
from conicvar._matrices.operators.units import diagonal_of
from conicvar._regression.diagnostics.cliques import CliqueSearch
from conicvar._regression.estimators.base import Estimate
from conicvar._regression.identification import hidden_terms
from conicvar._regression.residuals.blocks import leverage_of
from conicvar._regression.residuals.forms import Form
from conicvar._regression.residuals.moments import moments, moments_of_squares
from conicvar._regression.residuals.probes import EXACT_ROWS, PROBES, own_noise, probes, rounds
from conicvar._support import progress
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse

#: At sizes beyond dense matrices, the search for the least ratio tries this many sets of a kind.
SETS_TRIED = 8
#: Mixed cliques there have at most so many rows. All of them together have no more than the second
#: number, nor so many that rows times the sample's size pass the third.
CLIQUE_ROWS, ALL_CLIQUE_ROWS, CLIQUE_WORK = 150, 1200, 5_000_000
#: Rounding hides what is below this share of an estimator's size.
RIDGE = 1e-12
#: Two shocks count as one if their covariance in the estimator is singular to this precision.
SAME_SHOCK = 1e-8


def audit(estimate: Estimate, factors: Array) -> pd.DataFrame:
    """`factors` are what the way of testing multiplies each variance by."""
    sample, names = estimate.sample, list(estimate.sample.fit.names)
    c, rows = sample.makers.influence(eye := np.eye(len(names))), []
    hidden = estimate.hidden
    # A jackknife has looked for hidden terms already. The other methods look here.
    if estimate.is_calibrated or not estimate.allows_for_leverage:
        hidden = tuple(hidden_terms(sample, estimate.independent_sets, np.arange(len(names))))
    hidden_by = {each.term: each.where for each in hidden}
    for k in sample.fit.grand_means:
        hidden_by[k], c[:, k] = "the absorbed effects", sample.fit.influence(eye[[k]])[:, 0]
    auditor = Auditor(estimate)
    for k, name in enumerate(names):
        progress.report(f"auditing {name}")
        expected, least, df, exact = np.nan, 0.0, np.nan, True
        if k not in estimate.void:
            form = estimate.form(eye[k])
            expected, df = auditor.expected(form, c[:, k])
            if k not in hidden_by:
                least, exact = auditor.least(form, c[:, k])
        kind = "exact" if exact else "lowest found"
        factor = np.nan_to_num(factors[k], nan=1.0)
        least = float(np.clip(least, 0, np.fmax(expected, 0)))
        rows.append(
            [expected * factor, least * factor, kind, df, k not in hidden_by, hidden_by.get(k)]
        )
    return pd.DataFrame(
        rows, names, ["expected", "least", "least_is", "df", "identified", "hidden_by"]
    )


class Auditor:
    def __init__(self, estimate: Estimate) -> None:
        self._estimate, self._makers = estimate, estimate.sample.makers
        self._leverages: dict[Ids, Leverage] = {}
        self._cliques = CliqueSearch(estimate.linkage, estimate.sample.size)

    def expected(self, form: Form, c: Array) -> tuple[float, float]:
        """The estimate's mean over the true variance under independent errors, and its freedom.

        With weights, each is the lower of its values under the two readings of them.
        """
        readings = self._estimate.sample.fit.linear.noise_readings
        ratios, freedoms = zip(*(self._under(noise, form, c) for noise in readings), strict=True)
        return min(ratios), float(np.fmin.reduce(freedoms))

    def least(self, form: Form, c: Array) -> tuple[float, bool]:
        """The least such ratio over the cone, and whether it is exact."""
        links = self._estimate.linkage.links
        if len(links) == 1 and form.clusters is not None:
            with contextlib.suppress(TooLargeError):
                return self._one_way(form.row_loadings, form.clusters, c), True
        if not links:
            return np.inf, False
        found = self._on_cliques(form, c) if len(c) <= EXACT_ROWS else self._on_samples(form, c)
        is_one_way = len(links) == 1 and len(c) <= EXACT_ROWS and not links[0].is_lagged
        return min(found, default=np.inf), is_one_way

    def _under(self, noise: Array | None, form: Form, c: Array) -> tuple[float, float]:
        """`expected` and `df`, for independent errors of the variances `noise`, or of one."""
        truth = c @ c if noise is None else c**2 @ noise
        if form.families:
            with contextlib.suppress(TooLargeError):
                exact = moments_of_squares(form, self._makers, noise)
                return float(exact.mean[0, 0] / truth), exact.df
        factor = self._noise if noise is None else sparse.diags_array(np.sqrt(noise)) @ self._noise
        found = moments(form, factor, c[:, None], self._makers)
        error = self._probes_error(c) if noise is None else 0.0
        return float((found.mean[0, 0] - error) / truth), found.df

    @cached_property
    def _noise(self) -> Sparse:
        return own_noise(self._estimate.sample.fit, self._estimate.linkage)

    def _probes_error(self, c: Array) -> float:
        """The plug-in serves as a control variate: probes err on it much as on the estimate.

        Its mean is better known. With D = diag(c), it is tr(DWD) - tr((I - M)DWD).
        """
        if len(c) <= EXACT_ROWS or (w := self._estimate.plug_in) is None:
            return 0.0
        try:
            maker = self._makers.whole()
            basis = maker.formed_basis
        except TooLargeError:
            return 0.0
        effects = sparse.csr_array(maker.on_absorbed(sparse.eye_array(len(c))).T)
        of_effects = probes(effects, np.abs(c)[:, None], PROBES * rounds(len(c)))
        fitted = np.hstack([basis, of_effects])
        plug_in = Form.of_scores(c[:, None], w)
        strips = np.array_split(fitted, 1 + len(fitted.T) // PROBES, axis=1)
        mean = c**2 @ diagonal_of(w)
        mean -= sum(np.trace(plug_in.between(strip)) for strip in strips)
        return float(moments(plug_in, self._noise, c[:, None], self._makers).mean[0, 0] - mean)

    def _one_way(self, d: Array, clusters: Ids, c: Array) -> float:
        from conicvar._programs.solve.trimmed.coverage import Coverage  # It imports the solver.

        if clusters.count == len(c):
            return self._independent(d, c)
        if clusters not in self._leverages:  # It is the same for every term.
            self._leverages[clusters] = leverage_of(self._makers, clusters)
        return Coverage(self._leverages[clusters], c, d).least()

    def _independent(self, d: Array, c: Array) -> float:
        """The least A_ii / c_i², where A_ii = Σ_j d_j² M_ij²."""
        whole, squares = self._makers.whole(), d**2
        z = whole.formed_basis
        leverage, total = np.sum(z**2, axis=1), np.sum(z @ (z.T * squares @ z) * z, axis=1)
        if whole.absorbed is not None:
            ids, e = Ids(whole.absorbed.indices), whole.absorbed.data
            leverage += e**2
            total += e**2 * ids.sums(squares * e**2)[ids.codes]
            total += 2 * e * np.sum(ids.sums(z, squares * e)[ids.codes] * z, axis=1)
        others = np.maximum(total - squares * leverage**2, 0)
        for row in np.flatnonzero(
            (leverage > 1 - SMALL_EIGENVALUE) & (1 - leverage > ZERO_EIGENVALUE)
        ):
            column = self._makers.annihilate(1.0 * (np.arange(len(c)) == row)[:, None])[:, 0]
            others[row] = np.delete(squares * column**2, row).sum()  # The difference cancels here.
        # A row that X fits exactly, such as a singleton, has no share in an identified term.
        used = (c**2 > RIDGE**2 * (c @ c)) & (1 - leverage > ZERO_EIGENVALUE)
        return float(np.min((squares * (1 - leverage) ** 2 + others)[used] / c[used] ** 2))

    def _on_cliques(self, form: Form, c: Array) -> Iterator[float]:
        a, cliques = form.dense(self._makers), self._cliques
        ridge = RIDGE * np.abs(a).max()
        for rows in [*cliques.listed, *cliques.grown(c, len(c))]:
            if c[rows] @ c[rows] > RIDGE * (c @ c):
                yield _least_ratio(a[np.ix_(rows, rows)], c[rows], ridge)

    def _on_samples(self, form: Form, c: Array) -> Iterator[float]:
        """A few mixed cliques, and shocks to the level and slope in the sets that matter most."""
        allowance = min(ALL_CLIQUE_ROWS, max(CLIQUE_WORK // len(c), SETS_TRIED))
        for rows in self._cliques.grown(c, min(CLIQUE_ROWS, allowance)):
            allowance = allowance - len(rows)
            if allowance < 0:
                break
            a = form.between(self._makers.annihilate(1.0 * (np.arange(len(c))[:, None] == rows)))
            yield _least_ratio(a, c[rows], RIDGE * np.abs(a).max())
        for link in self._estimate.linkage.links:
            chosen = np.argsort(-(link.members.T @ c**2), kind="stable")[:SETS_TRIED]
            ones = link.members[:, chosen].toarray()
            shocks = np.hstack([ones * c[:, None] / np.abs(c).max(), ones])
            a, loads = form.between(self._makers.annihilate(shocks)), c @ shocks
            for pair in np.arange(shocks.shape[1]).reshape(2, -1).T:
                block = a[np.ix_(pair, pair)]
                inverse = loads[pair] @ np.linalg.pinv(block, SAME_SHOCK, True) @ loads[pair]
                if inverse > 0:
                    yield float(1 / inverse)


def _least_ratio(a: Array, c: Array, ridge: float) -> float:
    """Over all shocks to a clique it is 1 / (c'A⁺c), for that clique's A and c."""
    from scipy.linalg import lapack

    root, failure = lapack.dpotrf(a + ridge * np.eye(len(a)), lower=True)
    return 0.0 if failure else float(1 / (c @ lapack.dpotrs(root, c, lower=True)[0]))
