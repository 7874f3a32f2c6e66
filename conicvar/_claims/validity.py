"""Theorem 2: is an estimator conservative, and if not, where does it fall short?"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from conicvar._claims.proofs.proof import Proof, counterexample_of, facts_of
from conicvar._claims.proofs.validity import prove_validity
from conicvar._design.cones import membership
from conicvar._design.cones.base import caveats
from conicvar._design.design import Design, as_design
from conicvar._matrices.operators.base import Gram, Operator, as_operator, zero
from conicvar._numerics.linalg import ROUNDING
from conicvar._programs.certificates.conditions import conditions_of
from conicvar._support.errors import ConicVarError, within_memory
from conicvar._support.inputs import Array, Parameter, parameter_text, precision_of
from conicvar._support.reports import Report, Table

#: Up to this n, the matrices in evidence are arrays. Beyond it they are operators.
ARRAY_LIMIT = 2000

#: A shortfall below this share of the matrix could come from coefficients that were rounded.
NEAR_MISS = 1e-3

VERDICTS = {True: "holds", False: "fails", None: "undecided"}


def array_if_small(matrix: Operator) -> Any:
    return np.asarray(matrix) if matrix.size <= ARRAY_LIMIT else matrix


@dataclass(frozen=True, eq=False)
class Witness:
    """A (μ, Σ) of the design at which the estimator expects less than the target.

    Attributes:
        mean: The μ.
        sigma: The Σ: an array up to n = 2000, and an operator beyond.
        bias: tr((A - W)Σ) + μ'Aμ, which is negative.
        parameter: If `sigma` lies in a family, such as that of `AR1` or `Parametric`, its
            parameter: a number, or a tuple of two or three.
    """

    mean: Array
    sigma: Any
    bias: float
    parameter: Parameter | None = None


@dataclass(frozen=True)
class Condition:
    """One condition of Theorem 2. It holds if and only if its margin is nonnegative.

    The margin of (C1) is the least tr((A - W)Σ) over Σ in S with unit trace, and that of (C2) is
    the least μ'Aμ over unit vectors in M. It lies between `lower` and `upper`, both verified.

    Attributes:
        holds: True, False, or None for undecided.
        lower: The margin is at least this.
        upper: The margin is at most this.
    """

    holds: bool | None
    lower: float
    upper: float

    def __str__(self) -> str:
        return self._text(0.0)

    def _text(self, noise: float) -> str:
        """A bound within `noise` of zero is shown as zero."""
        low, high = (f"{0 if abs(x) <= noise else x:.6g}" for x in (self.lower, self.upper))
        if self.lower == np.inf:
            return "holds vacuously"
        margin = (
            low
            if low == high
            else f"at least {low}"
            if self.upper == np.inf
            else f"{low} to {high}"
        )
        return f"{VERDICTS[self.holds]}, margin {margin}"


@dataclass(frozen=True, repr=False, eq=False)
class Validity(Report):
    """The verdict of `check`.

    Attributes:
        conservative: True, False, or None when it is too close to call or cannot be decided.
        c1: The condition that A - W is in the dual cone, with its margin.
        c2: The condition that μ'Aμ ≥ 0 on M, with its margin.
        witness: A case in which the estimator falls short, whenever `conservative` is False.
        tolerance: The absolute tolerance on the margins.
        proof: With `exact`, the proof of validity or the counterexample; None if that is undecided.
        notes: Anything else that a reader of the verdict should know.
    """

    conservative: bool | None
    c1: Condition
    c2: Condition
    witness: Witness | None
    tolerance: float
    proof: Proof | None = None
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.conservative is True

    def _table(self) -> Table:
        c1, c2 = (c._text(self.tolerance if c.holds else 0.0) for c in (self.c1, self.c2))
        rows = [("C1: A - W in S*", c1), ("C2: A PSD on M", c2)]
        if self.proof is None:
            rows.append(("tolerance", f"{self.tolerance:.1e}"))
        if self.witness is not None:
            kind = "a mean, with Σ = 0" if self.witness.mean.any() else "a covariance, with μ = 0"
            if self.witness.parameter is not None:
                where = parameter_text(self.witness.parameter)
                kind = f"the covariance at the parameter {where}, with μ = 0"
            rows.append(("witness", f"{kind}; its bias is {self.witness.bias:.8g}"))
        if self.proof is not None:
            rows += [(label, text) for label, text in facts_of(self.proof)]
        titles = {True: "Conservative", False: "Not conservative", None: "Undecided"}
        close = ["a margin is too close to call, or its bounds do not meet."]
        notes = [*(close if self.conservative is None else ()), *self.notes]
        return Table(titles[self.conservative], rows, notes=notes)


@within_memory()
def check(
    design: Design, a: Any, *, tolerance: float = membership.VERDICT_TOLERANCE, exact: bool = False
) -> Validity:
    """Test whether E[Y'AY] ≥ tr(WΣ) for every μ in M and Σ in S.

    That holds exactly when (C1) tr((A - W)Σ) ≥ 0 on S, and (C2) μ'Aμ ≥ 0 on M. Each condition's
    *margin* is the least value of its left side at unit size.

    Args:
        design: The mean space M, the covariance cone S and the weights W.
        a: The estimator's matrix A: an array, a sparse matrix, an operator or a solution.
        tolerance: With s the larger spectral norm of A and W, a condition fails if a witness has a
            margin below -`tolerance` · s. It holds if the margin is proved to be above that and no
            witness is below -1e-12 · s. Otherwise it is undecided. Rows of unequal size are first
            rescaled to be alike, and each generator of the cone is also judged by its own target.
        exact: Prove the verdict in rational arithmetic instead, with no tolerance. The limits, and
            the reading of floats, are those of `prove`. It takes zero patterns and generated cones,
            and refuses `AR1`, `Stationary` and `max_ratio`. A matrix of floats that fails only by
            their rounding is undecided.

    Returns:
        The verdict, with both margins, and a witness if the estimator falls short.

    Raises:
        TooLargeError: With `exact`, if the design is past the limits of a proof.
        ConicVarError: If `a` does not fit the design, or has no exact statement.

    Examples:
        >>> unit, time = np.divmod(np.arange(12), 4)
        >>> cgm = cv.weights.two_way(unit, time)
        >>> design = cv.Design(cv.means.Unrestricted(12), cv.cones.TwoWay(unit, time), cgm)
        >>> verdict = cv.check(design, cgm)
        >>> print(verdict.conservative, round(verdict.witness.bias, 6))
        False -1.0

    References:
        Luther Yap, *Variance Estimation with Dependence and Heterogeneous Means*, Theorem 2.
    """
    n = as_design(design).size
    if exact:
        matrix = as_operator(a, "the estimator", n)
        proof = prove_validity(design, a, matrix)
        is_exact = isinstance(a, Proof) or _has_no_rounding(matrix)
        return _proved(check(design, a, tolerance=tolerance), proof, is_exact)
    a = as_operator(a, "the estimator", n)
    if not ROUNDING <= tolerance < 1:
        raise ConicVarError(f"tolerance must be between 1e-12 and 1, not {tolerance!r}")
    tolerance = max(tolerance, precision_of(a))
    found = conditions_of(design, a, tolerance)
    first, second = (
        Condition(c.holds, c.margin.lower, c.margin.upper) for c in (found.c1, found.c2)
    )
    witness, c1, c2 = None, found.c1.margin, found.c2.margin
    if second.holds is False:
        assert isinstance(c2.witness, Gram)
        mean = c2.witness.factor[:, 0]
        mean = mean * np.sign(mean[np.abs(mean).argmax()])
        witness = Witness(mean, array_if_small(zero(n)), a.estimate(mean))
    elif first.holds is False:
        assert c1.witness is not None
        witness = Witness(np.zeros(n), array_if_small(c1.witness), c1.upper, c1.parameter)
    notes = [*found.notes, *(caveats(design.cone) if found.hold else [])]
    shortfall = max((-c.share for c in (found.c1, found.c2) if c.holds is False), default=np.inf)
    if witness is not None and second.holds is not False:
        assert c1.witness is not None
        # Under some members the whole target is tiny beside the matrix.
        target = _target(design.weights, c1.witness) if shortfall < NEAR_MISS else 0.0
        shortfall = max(shortfall, -witness.bias / abs(target)) if target else shortfall
    if shortfall < NEAR_MISS:
        notes.append(
            f"it falls short by only {shortfall:.1e} of its size. If its coefficients "
            "were rounded, give more digits, or type them as fractions."
        )
    return Validity(found.hold, first, second, witness, tolerance * found.scale, notes=tuple(notes))


def _target(weights: Operator, sigma: Operator) -> float:
    """tr(WΣ); or zero, if that is only rounding or the matrices are too large to form."""
    if weights.size > ARRAY_LIMIT:
        return 0.0
    terms = weights._dense() * sigma._dense()
    return float(terms.sum()) if abs(terms.sum()) > ROUNDING * np.abs(terms).sum() else 0.0


def _has_no_rounding(matrix: Operator) -> bool:
    """Whether its entries were given as fractions, or are whole numbers."""
    return getattr(matrix, "fractions", None) is not None or not np.any(matrix._dense() % 1)


def _proved(numerical: Validity, proof: Proof | None, is_exact: bool) -> Validity:
    if proof is None:
        return replace(numerical, conservative=None, witness=None)
    if proof.kind == "conservative":
        # The margins were worked out in floats, and the proof shows that neither is negative.
        c1, c2 = (
            Condition(True, *(x * (x > numerical.tolerance) for x in (max(c.lower, 0), c.upper)))
            for c in (numerical.c1, numerical.c2)
        )
        return Validity(True, c1, c2, None, 0.0, proof)
    if numerical.conservative and not is_exact:
        note = (
            "with each float read as the simplest fraction that rounds to it, this matrix fails, "
            "but only by rounding error. So its floats do not settle it. Give the entries as "
            "fractions, or use `prove` for a matrix that is exactly valid."
        )
        c1, c2 = (replace(each, holds=None) for each in (numerical.c1, numerical.c2))
        return replace(numerical, conservative=None, c1=c1, c2=c2, notes=(note,))
    mean, sigma, bias = counterexample_of(proof)
    witness = Witness(mean, array_if_small(sigma), bias)
    c1, c2 = numerical.c1, numerical.c2
    c1, c2 = (c1, replace(c2, holds=False)) if mean.any() else (replace(c1, holds=False), c2)
    return Validity(False, c1, c2, witness, 0.0, proof)
