"""The mean of a covariance estimate V and its degrees of freedom, under normal errors.

Let the errors have the covariance Σ, so that the residuals have MΣM, and write
K_st = A L_s MΣM L_t' in the terms of `forms.py`. Then

    E V_st = tr K_st,   and   Σ_st Var V_st = tr (Σ_s K_ss)² + Σ_st tr K_st².

Once V is standardised to have the mean I, the Wishart matrix with the same total variance has
q(q + 1) / Σ Var V_st degrees of freedom (Pustejovsky and Tipton, 2018). For one variance that is
Satterthwaite's 2 (E V)² / Var V, which Bell and McCaffrey (2002) use with Σ = I.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from conicvar._intervals.inference.joint import VarianceMoments
from conicvar._numerics.linalg import ROUNDING, symmetrize
from conicvar._numerics.tall import STRIP, Tall
from conicvar._regression.residuals.forms import Form, combined
from conicvar._regression.residuals.maker import ResidualMaker, ResidualMakers
from conicvar._regression.residuals.probes import EXACT_ROWS, PROBES, probes, rounds
from conicvar._support.inputs import Array, Sparse

#: A score is projected explicitly if the subtraction would lose more than this factor in accuracy.
#: The leverages sum to the number of regressors, so few can, and at most so many are.
CANCELLATION, MOST_PROJECTED = 1e3, 50


class _Traces(Protocol):
    """One way of working out the traces of the K_st."""

    def mean(self) -> Array: ...

    def total_variance(self, mixing: Array) -> float:
        """Σ Var V_st, for the combinations that the rows of `mixing` make."""


def _moments(traces: _Traces) -> VarianceMoments:
    mean = symmetrize(traces.mean())
    values, vectors = np.linalg.eigh(mean)
    if not values[0] > ROUNDING * values[-1]:
        return VarianceMoments(mean, np.nan)
    total = traces.total_variance((vectors / np.sqrt(values)).T)
    q = len(mean)
    return VarianceMoments(mean, q * (q + 1) / total if total > 0 else np.nan)


def moments(
    form: Form, factor: Sparse, influence: Array, makers: ResidualMakers
) -> VarianceMoments:
    """For Σ = FF'. They are exact for a small sample, and otherwise come from random probes."""
    if len(influence) <= EXACT_ROWS and form.weights.size <= 2 * EXACT_ROWS:
        return _moments(_DenseTraces(form, residual_covariance(factor, makers)))
    return _moments(_ProbedTraces(form, factor, influence, makers))


def moments_of_squares(
    form: Form, makers: ResidualMakers, noise: Array | None = None
) -> VarianceMoments:
    """For a sum of squares and independent errors, exactly and at any size.

    `noise` has each row's variance, which is one by default.
    """
    factoriser = _Factoriser(makers.for_sets(form.families), noise)
    return _moments(_FactoredTraces(form.loadings, factoriser.scores))


def moments_of_scores(
    loadings: Sequence[Sparse], on_basis: Callable[[Sparse], Array]
) -> VarianceMoments:
    """A variance estimate's moments under iid errors, from products with the regressors' basis."""

    def scores(part: Sparse) -> _Scores:
        factors = [on_basis(part)]
        return _Scores(part, part, factors, factors)

    return _moments(_FactoredTraces(loadings, scores))


def residual_covariance(factor: Sparse, makers: ResidualMakers) -> Array:
    """MFF'M."""
    if factor.shape[1] < factor.shape[0] / 2:
        projected = makers.annihilate(factor.toarray())
        return np.asarray(projected @ projected.T)
    return makers.annihilate(makers.annihilate((factor @ factor.T).toarray()).T)


def _pairs(count: int) -> list[tuple[int, int, int]]:
    """Each s <= t, and how often that pair occurs among all of them."""
    return [(s, t, 1 if s == t else 2) for s, t in combinations_with_replacement(range(count), 2)]


class _DenseTraces:
    def __init__(self, form: Form, covariance: Array) -> None:
        self._form, self._covariance = form, covariance
        self._weights = None if form.families else form.weights._dense()

    def mean(self) -> Array:
        loadings = self._form.loadings
        mean = np.empty((len(loadings),) * 2)
        for s, t, _ in _pairs(len(loadings)):
            scores = self._of_scores(loadings[s], loadings[t])
            trace = np.trace(scores) if self._weights is None else np.vdot(self._weights, scores)
            mean[s, t] = mean[t, s] = trace
        return mean

    def total_variance(self, mixing: Array) -> float:
        loadings = combined(self._form.loadings, mixing)
        total = 0.0
        diagonal = np.zeros((1, 1))
        for s, t, times in _pairs(len(loadings)):
            k = self._of_scores(loadings[s], loadings[t])
            k = k if self._weights is None else self._weights @ k
            total += times * _inner(k, k.T)
            if s == t:
                diagonal = diagonal + k
        return total + _inner(diagonal, diagonal.T)

    def _of_scores(self, first: Sparse, second: Sparse) -> Array:
        return np.asarray(first @ (second @ self._covariance).T)


class _ProbedTraces:
    """Hutchinson's estimates of the traces. Two independent sets of probes give the squares."""

    def __init__(self, form: Form, factor: Sparse, influence: Array, makers: ResidualMakers):
        shape = (len(form.loadings), 2 * PROBES) * 2
        samples = (
            probes(factor, influence, PROBES, 2, seed) for seed in range(rounds(len(influence)))
        )
        #: By round, combination, probe, combination and probe.
        self._products = np.array(
            [form.between(makers.annihilate(y)).reshape(shape) for y in samples]
        )

    def mean(self) -> Array:
        return np.asarray(np.einsum("rsata->st", self._products) / (2 * len(self._products)))

    def total_variance(self, mixing: Array) -> float:
        across = self._products[:, :, :PROBES, :, PROBES:]
        across = np.einsum("us,rsatb,vt->rabuv", mixing, across, mixing, optimize=True)
        return float(2 * np.sum(symmetrize(across) ** 2) / len(across))


@dataclass(frozen=True)
class _SparseLessLowRank:
    """The matrix `sparse` - Σ left · right', which is never formed."""

    sparse: Sparse
    factors: Sequence[tuple[Any, Any]]

    def __add__(self, other: "_SparseLessLowRank") -> "_SparseLessLowRank":
        return _SparseLessLowRank(self.sparse + other.sparse, [*self.factors, *other.factors])

    def trace_of_square(self) -> float:
        matrix, thin = self.sparse, []
        for left, right in self.factors:
            if sparse.issparse(left) and _cost(left, right, axis=0) <= _cost(left, right, axis=1):
                matrix = matrix - left @ right.T
            else:
                thin.append((left, right))
        total = _inner(matrix, matrix.T)
        total -= 2 * sum(_inner(right, _mixed(matrix, left)) for left, right in thin)
        for i, j, times in _pairs(len(thin)):
            first = _products(thin[i][1], thin[j][0])
            second = first if i == j else _products(thin[j][1], thin[i][0])
            total += times * _inner(first, second.T)
        return total


class _FactoredTraces:
    def __init__(self, loadings: Sequence[Sparse], factorised: Callable[[Sparse], "_Scores"]):
        self._loadings, self._factorised = loadings, factorised
        self._scores = list(map(factorised, loadings))

    def mean(self) -> Array:
        mean = np.empty((len(self._scores),) * 2)
        for s, t, _ in _pairs(len(mean)):
            first, second = self._scores[s], self._scores[t]
            removed = sum(map(_inner, first.lefts, second.rights))
            mean[s, t] = mean[t, s] = _inner(first.noisy, second.loadings) - removed
        return mean

    def total_variance(self, mixing: Array) -> float:
        if len(mixing) == 1:
            (only,) = self._scores
            return float(2 * mixing[0, 0] ** 4 * only.covariance(only).trace_of_square())
        scores = [self._factorised(part) for part in combined(self._loadings, mixing)]
        total = sum(
            times * scores[s].covariance(scores[t]).trace_of_square()
            for s, t, times in _pairs(len(scores))
        )
        first, *others = (each.covariance(each) for each in scores)
        return float(total + sum(others, first).trace_of_square())


class _Factoriser:
    """With M = I - BB' and U = LB, the matrix LML' is LL' - UU'. B is [Z E] of `maker.py`.

    For a diagonal Σ it is LΣL' - UP' - PU', where P = LΣB - U B'ΣB / 2.
    """

    def __init__(self, maker: ResidualMaker, noise: Array | None) -> None:
        self._maker, self._noise = maker, noise

    def scores(self, loadings: Sparse) -> "_Scores":
        on_basis, on_absorbed = self._on_regressors(loadings)
        squares = loadings.power(2).sum(axis=1)
        left = squares - _row_squares(on_basis) - on_absorbed.power(2).sum(axis=1)
        heavy = np.flatnonzero(squares > CANCELLATION * max(left.max(), 0))
        if len(heavy):
            heavy = heavy[np.argsort(-squares[heavy])[:MOST_PROJECTED]]
            loadings = self._projected(sparse.csr_array(loadings), heavy)
            on_basis, on_absorbed = self._on_regressors(loadings)
        if (noise := self._noise) is None:
            return _Scores(loadings, loadings, [on_basis, on_absorbed], [on_basis, on_absorbed])
        maker = self._maker
        variances = sparse.diags_array(noise, format="csc")
        noisy = loadings @ variances
        p_basis, p_absorbed = self._on_regressors(noisy)
        noisy_effects = maker.on_absorbed(variances)  # E'Σ
        # The cross term E'ΣZ goes wholly with Z, which keeps the part for E sparse.
        p_basis += on_basis.times(-maker.basis.form(variances) / 2)
        p_basis += Tall([(on_absorbed, -maker.basis.mixed_by(noisy_effects).dense())])
        p_basis = _formed_if_few(p_basis)
        p_absorbed = p_absorbed - on_absorbed @ maker.on_absorbed(noisy_effects.T) / 2
        u, p = [on_basis, on_absorbed], [p_basis, p_absorbed]
        return _Scores(loadings, noisy, [*u, *p], [*p, *u])

    def _on_regressors(self, loadings: Sparse) -> tuple[Tall, Sparse]:
        on_absorbed = sparse.csr_array(self._maker.on_absorbed(loadings.T).T)
        return _formed_if_few(self._maker.basis.mixed_by(loadings)), on_absorbed

    def _projected(self, loadings: Sparse, scores: Array) -> Sparse:
        """With M applied to some scores beforehand, which leaves K as it is."""
        projected = sparse.csr_array(self._maker.annihilate(loadings[scores].toarray().T).T)
        place = sparse.eye_array(loadings.shape[0], format="csc")[:, scores]
        return sparse.csr_array(loadings - place @ loadings[scores] + place @ projected)


@dataclass(frozen=True)
class _Scores:
    """One combination's L and LΣ, and the factors of what M takes from its covariances."""

    loadings: Sparse
    noisy: Sparse
    lefts: Sequence[Any]
    rights: Sequence[Any]

    def covariance(self, other: "_Scores") -> _SparseLessLowRank:
        factors = list(zip(self.lefts, other.rights, strict=True))
        return _SparseLessLowRank(sparse.csr_array(self.noisy @ other.loadings.T), factors)


def _cost(left: Sparse, right: Sparse, axis: int) -> float:
    """The multiplications in left · right' for axis 0, and in left' · right for axis 1."""
    counts = [np.asarray((factor != 0).sum(axis=axis), dtype=float) for factor in (left, right)]
    return float(counts[0] @ counts[1])


def _formed_if_few(factor: Tall) -> Tall:
    """Beyond that size, a factor with a row for each score is as bad as one for each row."""
    is_few = factor.shape[0] * factor.shape[1] <= STRIP and len(factor.terms) > 1
    return Tall.of(factor.dense()) if is_few else factor


def _row_squares(factor: Tall) -> Array:
    return np.asarray(sum(np.einsum("ij,ij->i", y, y) for _, y in factor.strips()))


def _mixed(matrix: Sparse, factor: Any) -> Any:
    return factor.mixed_by(matrix) if isinstance(factor, Tall) else matrix @ factor


def _products(first: Any, second: Any) -> Any:
    """first' · second."""
    if isinstance(first, Tall):
        return first.inner(second)
    return second.inner(first).T if isinstance(second, Tall) else first.T @ second


def _inner(first: Any, second: Any) -> float:
    """The sum of the products of the entries, of matrices in any form."""
    if isinstance(first, Tall):
        return float(np.trace(first.inner(second)))
    if sparse.issparse(first):
        return float(first.multiply(second).sum())
    if sparse.issparse(second):
        return _inner(second, first)
    return float(np.einsum("ij,ij->", first, second))
