"""Theorem 1 and its converse: when no estimator can be unbiased, and one that is when it can.

Σ₀ and Σ₀ + vv' both lie in S for some Σ₀ exactly when vv' is in the span of S. So a witness is a
v in M with vv' in span(S) and v'Wv ≠ 0.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._claims.validity import ARRAY_LIMIT, array_if_small
from conicvar._design.cones.base import summands, unreduced_pieces, variances_of
from conicvar._design.cones.patterns import PSD, MaskCone, is_zero_pattern, mask_of
from conicvar._design.cones.pieces import AlignedRays, Piece, Rays
from conicvar._design.design import Design, as_design
from conicvar._design.means import row_variances
from conicvar._design.movable import (
    CLEARLY_NONZERO,
    entry_scale,
    movable_direction,
    movable_direction_on,
)
from conicvar._design.units import design_in_units, units_of_cone, units_of_forms
from conicvar._matrices.operators.base import Gram, Operator, as_operator, zero
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.symmetry import Blocks, Symmetry
from conicvar._numerics.linalg import (
    PRODUCT_ERROR,
    TOLERANCE,
    column_space,
    is_clear_spectrum,
    least_step,
    null_space,
)
from conicvar._programs.reduced.reduction import reduce_problem
from conicvar._programs.reduced.restrictions.unbiased import Unbiasedness
from conicvar._programs.reduced.space import Space
from conicvar._support.errors import ConicVarError, InfeasibleError, SolverError
from conicvar._support.inputs import Array
from conicvar._support.reports import Report, Table

#: The most maximal cliques that are searched for a witness.
CLIQUE_LIMIT = 20_000
#: The most entries of the dense basis that a search in a cone's whole span may use.
SPAN_LIMIT = 5e7
#: The range in which Σ₀ is sought, as multiples of the centre of the cone.
SHALLOWEST, DEEPEST = 1e-3, 1e6


@dataclass(frozen=True, eq=False)
class Distribution:
    """The mean and covariance of an admissible distribution, and its target tr(WΣ).

    Attributes:
        mean: The μ.
        sigma: The Σ.
        target: tr(WΣ).
    """

    mean: Array
    sigma: Any
    target: float


@dataclass(frozen=True, repr=False, eq=False)
class Impossibility(Report):
    """The verdict of `impossibility`.

    Attributes:
        holds: True if there is a witness, False if there is none, None for undecided.
        reason: Why, in words.
        v: Theorem 1's v, a unit vector.
        sigma: Its Σ₀.
        distributions: (v, Σ₀) and (0, Σ₀ + vv'): equal second moments, but targets that differ by
            v'Wv.
        bias_bound: ½|v'Wv|. Every quadratic estimator has at least this bias at one of the two.
    """

    holds: bool | None
    reason: str
    v: Array | None = None
    sigma: Any = None
    distributions: tuple[Distribution, Distribution] | None = None
    bias_bound: float | None = None

    def _table(self) -> Table:
        titles = {True: "No quadratic estimator is unbiased", False: "Theorem 1 does not apply"}
        rows: list[tuple[str, Any]] = [("reason", self.reason)]
        if self.distributions is not None:
            first, second = (f"{d.target + 0.0:.8g}" for d in self.distributions)
            rows += [("targets", f"{first} and {second}"), ("least bias", self.bias_bound)]
        return Table("Undecided" if self.holds is None else titles[self.holds], rows)


def unbiased(design: Design) -> Operator | None:
    """The exactly unbiased estimator of least Frobenius norm, or None if there is none.

    It solves A - W ⟂ span(S) and V'AV = 0, where V spans M. If the rows' units are so unequal that
    rounding would bias that matrix, the norm is taken once the rows are rescaled to be alike.

    For the unbiased estimator of least MSE, use `solve` with ``unbiased=True``.

    Args:
        design: The mean space M, the covariance cone S and the weights W.

    Returns:
        Its matrix, or None.

    Raises:
        TooLargeError: If the design is too large, and has too little symmetry to reduce it.

    Examples:
        >>> design = cv.Design(cv.means.Constant(5), cv.cones.IID(5), np.eye(5))
        >>> np.allclose(cv.unbiased(design), 1.25 * (np.eye(5) - 1 / 5))  # the sample variance
        True
    """
    units = _like_units(as_design(design))
    if not units:
        return _least_unbiased(design)
    # The least norm is in the user's units, but whether there is such a matrix is judged in these.
    rescaled, least = design_in_units(design, units), None
    with contextlib.suppress(SolverError):
        least = _least_unbiased(design)
        if least is None and not units_of_cone(design) and not _has_graded_means(design):
            return None
    if least is not None and _is_unbiased(rescaled, units.form(least)):
        return least
    found = _least_unbiased(rescaled)
    return found and units.inverse.form(found)


def _like_units(design: Design) -> Units:
    """The cone's own, or else those of W."""
    return units_of_cone(design) or units_of_forms(design, design.weights)


def _has_graded_means(design: Design) -> bool:
    return bool(Units.evening_out(row_variances(design.means)))


def _is_unbiased(design: Design, a: Operator) -> bool:
    problem = reduce_problem(design, extras=[a])
    return Unbiasedness().holds(problem, *problem.extras)


def _least_unbiased(design: Design) -> Operator | None:
    try:
        Unbiasedness().refuse_if_impossible(design, Units())
        problem = reduce_problem(design)
        return problem.symmetry.unpack(Unbiasedness().affine_set(Space(problem)).origin)
    except InfeasibleError:
        return None


def impossibility(design: Design) -> Impossibility:
    """Look for a proof that no estimator can be unbiased.

    The proof is a mean that can pass for noise: a v in M with v'Wv ≠ 0, such that Σ₀ and Σ₀ + vv'
    are both in S. Then (v, Σ₀) and (0, Σ₀ + vv') give every Y'AY the same expectation, but have
    different targets.

    Args:
        design: The mean space M, the covariance cone S and the weights W.

    Returns:
        The verdict, with the two distributions if there are such.

    Raises:
        TooLargeError: If the design is too large, and has too little symmetry to reduce it.

    Examples:
        >>> design = cv.Design(cv.means.Unrestricted(3), cv.cones.Diagonal(3), np.eye(3))
        >>> cv.impossibility(design).holds
        True

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Theorem 1.
    """
    units = _like_units(as_design(design))
    # A witness that is large in the user's own units says most, if there is one.
    if units and not units_of_cone(design) and (v := movable_direction(design)) is not None:
        return _found(design, v, zero(design.size))
    if (found := _plain_verdict(design_in_units(design, units))) is None:
        if variances_of(design.cone) is not None:  # The span is clearest in the cone's own units.
            units = units_of_cone(design)
        found = _search_span(design_in_units(design, units))
    if not units or found.v is None:
        return found
    v = units.loadings(found.v)
    sigma = units.inverse.covariance(as_operator(found.sigma, "Σ"))
    assert found.distributions is not None
    return _found(design, v, sigma / float(v @ v), found.distributions[0].target / float(v @ v))


def _plain_verdict(design: Design) -> Impossibility | None:
    """From a shock on a clique, or from an unbiased estimator."""
    if (v := movable_direction(design)) is not None:
        return _found(design, v, zero(design.size))
    try:
        if _least_unbiased(design) is not None:
            return Impossibility(False, "an exactly unbiased estimator exists")
    except ConicVarError as error:
        if design.size > ARRAY_LIMIT:
            return Impossibility(None, str(error))
    exhaustive = False
    for cone in summands(design.cone) if design.size <= ARRAY_LIMIT else ():
        if is_zero_pattern(cone) or isinstance(cone, PSD):
            v, exhaustive = _search_cliques(design, cone)
            if v is not None:
                return _found(design, v, zero(design.size))
    if exhaustive and len(summands(design.cone)) == 1:
        return Impossibility(False, "v'Wv = 0 for every v in M that is supported on a clique")
    return None


def _found(design: Design, v: Array, sigma: Operator, target: float = 0.0) -> Impossibility:
    v = v * np.sign(v[np.abs(v).argmax()]) / np.linalg.norm(v)
    shift = design.weights.estimate(v)
    as_mean = Distribution(v, array_if_small(sigma), target)
    as_noise = Distribution(0 * v, array_if_small(sigma + Gram(v[:, None])), target + shift)
    reason = "vv' can be moved between the means and the covariance without leaving the model"
    return Impossibility(True, reason, v, as_mean.sigma, (as_mean, as_noise), abs(shift) / 2)


def _search_cliques(design: Design, cone: MaskCone | PSD) -> tuple[Array | None, bool]:
    """On a zero pattern, v must be supported on a clique. Also says if all were searched."""
    import networkx as nx

    cliques: Iterator[Sequence[int]] = iter([range(design.size)])
    if isinstance(cone, MaskCone):
        cliques = nx.find_cliques(nx.from_numpy_array(np.triu(mask_of(cone)._dense() != 0, 1)))
    scale = entry_scale(design.weights)
    for clique in islice(cliques, CLIQUE_LIMIT):
        if (v := movable_direction_on(design, np.sort(clique), scale)) is not None:
            return v, True
    return None, next(cliques, None) is None


def _search_span(design: Design) -> Impossibility:
    """Look for rank-one matrices in T, the part of span(S) that is supported on M."""
    n = design.size
    undecided = Impossibility(None, "no witness was found, but none is ruled out")
    pieces = unreduced_pieces(design.cone) if n <= ARRAY_LIMIT else []
    if not pieces or sum(piece.dimension for piece in pieces) * n * n / 2 > SPAN_LIMIT:
        return undecided
    symmetry = Symmetry.trivial(n)
    means = symmetry.read(design.means.projector)
    sizes = np.abs(design.weights._dense())
    stacked = sparse.vstack([piece.basis for piece in pieces]).toarray()
    span = column_space(stacked.T)
    outside = [m.plus(m.compress(means), -1).vector() for m in map(symmetry.unpack, span.T)]
    shared = span @ null_space(np.transpose(outside))
    generic = symmetry.unpack(shared @ np.random.default_rng(0).standard_normal(shared.shape[1]))
    options = [generic, *(g for piece in pieces if type(piece) is Rays for g in piece.generators)]
    vectors = [np.linalg.eigh(matrix.blocks[0])[1] for matrix in options]
    vectors += [p.eigenbasis.vectors[0] for p in pieces if isinstance(p, AlignedRays)]
    for v in np.hstack([*vectors, np.eye(n), np.full((n, 1), n**-0.5)]).T:
        v = v * (np.abs(v) > TOLERANCE)
        ray = Blocks(symmetry, (np.outer(v, v),)).vector()
        scale = np.abs(v) @ sizes @ np.abs(v)
        in_t = np.linalg.norm(ray - shared @ (shared.T @ ray)) <= TOLERANCE
        if in_t and abs(design.weights.estimate(v)) > CLEARLY_NONZERO * scale:
            sigma = _base_point(pieces, np.linalg.lstsq(stacked.T, ray, rcond=TOLERANCE)[0])
            if sigma is not None:
                return _found(design, v, sigma, sigma.inner(symmetry.read(design.weights)))
            undecided = Impossibility(None, "a direction v was found, but no Σ₀ to go with it")
            break
    else:
        # In a line, or among matrices that commute, every rank-one member has been tried.
        members = [symmetry.unpack(column) for column in shared.T]
        is_span_known = is_clear_spectrum(np.linalg.svd(stacked, compute_uv=False))
        if is_span_known and all(member.commutes(generic) for member in members):
            return Impossibility(
                False, "the span of the cone holds no vv' with v in M and v'Wv ≠ 0"
            )
    return undecided


def _base_point(pieces: Sequence[Piece], ray: Array) -> Blocks | None:
    """A Σ₀ deep enough in each piece to stay there when the coordinates `ray` are added."""
    sigma = pieces[0].symmetry.identity().times(0)
    for piece, x in zip(
        pieces, np.split(ray, np.cumsum([p.dimension for p in pieces])), strict=False
    ):
        if (depth := _depth(piece, x)) is None:
            return None
        sigma = sigma.plus(piece.member(piece.centre()), depth)
    return sigma


def _depth(piece: Piece, x: Array) -> float | None:
    return least_step(
        lambda t: piece.admits(x + t * piece.centre(), PRODUCT_ERROR), SHALLOWEST, DEEPEST
    )
