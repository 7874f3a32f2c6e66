"""The result of a solve."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from conicvar._intervals.size.distribution import normal_critical_value
from conicvar._matrices.operators.base import Gram, Operator
from conicvar._matrices.operators.display import described
from conicvar._numerics.linalg import ROUNDING
from conicvar._programs.certificates.bounds import GAP_TOLERANCE
from conicvar._programs.criteria.registry import CRITERIA
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import Array, as_columns
from conicvar._support.reports import Report, Table

_ROUTES = {
    "closed_form": "closed form",
    "reduced_sdp": "reduced SDP",
    "sdp": "SDP",
    "low_rank": "low rank",
}
#: With a coverage constraint, a solution whose relative gap is larger is not called optimal.
COVERAGE_GAP = 1e-3
#: Saved solutions hold this note, and are told by its first words.
SIGN_IN_DOUBT = "W = cc' does not show the sign of c. Declare the weights as weights.contrast(c)."


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Solution(Report):
    """A conservative estimator, with the evidence for how near to optimal it is.

    Attributes:
        matrix: The matrix A. Whatever the gap, it is conservative to rounding error; or for an
            interval, holds its `coverage`.
        criterion: The name of the criterion.
        value: The criterion at `matrix`.
        lower_bound: No conservative estimator that meets the side constraints does better. None if
            no bound could be verified.
        gap: (value - lower_bound) relative to the value, or to the problem's scale if the value is
            zero.
        et_value: The criterion at ET.
        et_feasible: Whether ET satisfies the side constraints; if not, `value` may exceed
            `et_value`.
        route: "closed_form", "reduced_sdp", "sdp", or for an interval "low_rank".
        reason: The result that gave a closed form, or the condition of Theorem 3 that failed.
        degrees_of_freedom: tr(AΨ)² / tr((AΨ)²), with Ψ = I when there is no prior.
        repair: The spectral norm of what was added to the solver's answer to make it conservative.
        solver: The solver whose answer this is, if any.
        reduction: The symmetry that reduced the problem, in words, if any.
        dual_sigma: The Σ of the dual point behind `lower_bound`. For the level it has the largest
            target tr(WΣ) among the covariances that the prior's second moment allows.
        dual_mean_cov: For the level, the rest of that second moment: the Ω of the least favourable
            pair, which passes for means. At the optimum tr((A - W)Σ) = tr(AΩ) = 0. With side
            constraints it also holds their multipliers, and then need not be PSD.
        cross_check_value: The SDP's value when it was run beside a closed form.
        safeguards: The MSE over ET's, under each safeguard. None is above one.
        formula: Y'AY in words, to six digits, if it is a combination of the usual sums of squares.
        expectation_ratio: E[Y'AY] over the target, both averaged over the prior. None without a
            positive target.
        coverage: For an interval, the level that it is verified to hold. The next four are None
            without it.
        contrast: The c of the estimate c'Y.
        worst_coverage: The least coverage that was found in the cone, which is at least `coverage`.
        worst_case: Where that is, in words.
        length_ratio: The interval's expected length under the prior, over that of an oracle who
            knows the variance.
        notes: Anything else that a reader of the result should know.
    """

    matrix: Operator
    criterion: str
    value: float
    lower_bound: float | None
    gap: float | None
    et_value: float
    et_feasible: bool
    route: str
    reason: str
    degrees_of_freedom: float
    repair: float = 0.0
    solver: str | None = None
    reduction: str | None = None
    dual_sigma: Operator | None = None
    dual_mean_cov: Operator | None = None
    cross_check_value: float | None = None
    safeguards: tuple[float, ...] = ()
    formula: str | None = None
    expectation_ratio: float | None = None
    coverage: float | None = None
    contrast: Array | None = None
    worst_coverage: float | None = None
    worst_case: str | None = None
    length_ratio: float | None = None
    notes: tuple[str, ...] = ()

    @property
    def certified(self) -> bool:
        """Whether the lower bound proves `value` optimal, to 1e-5, or for an interval 1e-3.

        For an interval that is among those which the bound on the size verifies with the same
        boost.
        """
        tolerance = GAP_TOLERANCE if self.coverage is None else COVERAGE_GAP
        return self.gap is not None and self.gap <= tolerance

    @property
    def gain(self) -> float | None:
        """The share of ET's value that this solution saves; None if that is zero or infinite."""
        return (
            (self.et_value - self.value) / abs(self.et_value)
            if 0 < abs(self.et_value) < math.inf
            else None
        )

    def interval(self, y: Any) -> tuple[Any, Any]:
        """The interval c'Y ± z √(Y'AY), from a solve with `coverage`.

        Args:
            y: The data, of shape (n,), or (n, k) for k samples.

        Returns:
            The low and the high end: floats, or arrays of k.

        Raises:
            ConicVarError: If the solve had no `coverage`, its weights left the sign of c open, or
                `y` does not fit.
        """
        if self.coverage is None or self.contrast is None:
            raise ConicVarError(
                "this solution guarantees its estimate's mean, and no coverage. For an interval, "
                "solve for the 'level' with coverage=0.95"
            )
        if any(note.startswith(SIGN_IN_DOUBT.partition(".")[0]) for note in self.notes):
            raise ConicVarError(
                f"the interval could be for c'Y or for -c'Y, since {SIGN_IN_DOUBT[:-1]}"
            )
        assert isinstance(self.matrix, Gram)
        columns = as_columns(y, "y", self.matrix.size)
        errors = np.linalg.norm(self.matrix.factor.T @ columns, axis=0)
        centre = self.contrast @ columns
        half = normal_critical_value(1 - self.coverage) * errors
        low, high = centre - half, centre + half
        return (float(low[0]), float(high[0])) if np.ndim(y) == 1 else (low, high)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the matrices, as plain values.

        Returns:
            A dictionary that can be written as JSON.
        """
        matrices = "matrix", "dual_sigma", "dual_mean_cov", "contrast"
        names = [field.name for field in fields(self) if field.name not in matrices]
        plain = {name: getattr(self, name) for name in [*names, "certified", "gain"]}
        lists = {"notes": list(self.notes), "safeguards": list(self.safeguards)}
        return plain | lists | {"n": self.matrix.size}

    def _table(self) -> Table:
        bound: Any = "none could be verified" if self.lower_bound is None else self.lower_bound
        verdict = "certified optimal" if self.certified else "not certified optimal"
        if self.coverage is not None:
            return self._interval_table(verdict)
        et = f"{self.et_value + 0.0:.8g}"
        if math.isinf(self.et_value):
            et = "none: " + (
                "its ratio has no bound" if self.et_feasible else "ET is not admissible"
            )
        elif not self.et_feasible:
            et += ", but ET breaks the side constraints, so it is no rival"
        elif self.gain is not None:
            et += f" (gain over ET {self.gain + ROUNDING:.1%})"
        ratio = self.expectation_ratio
        ratios = ", ".join(f"{share:.4g}" for share in self.safeguards)
        rows = [
            ("finding", self._finding()),
            ("value", self.value),
            ("lower bound", bound),
            ("gap", verdict if self.gap is None else f"{self.gap:.1e}, {verdict}"),
            ("ET's value", et),
            ("expectation", ratio and f"{ratio:.4g} times the target, under the prior"),
            ("safeguards", f"{ratios} times ET's MSE" if ratios else None),
            ("effective dof", f"{self.degrees_of_freedom:.4g}"),
            ("route", _ROUTES[self.route] + (f", by {self.solver}" if self.solver else "")),
            ("reason", self.reason),
            ("symmetry", self.reduction),
            ("repair", f"{self.repair:.1e}" if self.solver else None),
            ("SDP cross-check", self.cross_check_value),
            *described(self.matrix, self.formula),
        ]
        title = f"Conservative estimator by {self._criterion_title}, n = {self.matrix.size}"
        return Table(title, [row for row in rows if row[1] is not None], notes=self.notes)

    def _interval_table(self, verdict: str) -> Table:
        assert self.coverage is not None
        level, ratio = f"{100 * self.coverage:g}%", self.length_ratio
        best = "the same bound verifies no shorter one"
        best = best if self.certified else "a shorter may exist"
        rows = [
            (
                "finding",
                f"with normal errors it covers at least {level} throughout the design, and {best}",
            ),
            ("interval", f"c'Y ± {normal_critical_value(1 - self.coverage):.5g} √(Y'AY)"),
            ("worst coverage", f"{self.worst_coverage:.4f}, at {self.worst_case}"),
            ("length", ratio and f"{ratio:.3f} times the oracle's, under the prior"),
            ("value", f"{self.value:.5g}"),
            ("lower bound", f"{self.lower_bound:.5g}"),
            ("gap", f"{self.gap:.1e}, {verdict}"),
            ("effective dof", f"{self.degrees_of_freedom:.3g}"),
        ]
        title = f"Shortest {level} interval, n = {self.matrix.size}"
        return Table(title, [row for row in rows if row[1] is not None], notes=self.notes)

    @property
    def _criterion_title(self) -> str:
        kind = CRITERIA.get(self.criterion)
        return self.criterion.replace("_mse", " MSE") if kind is None else kind.title

    def _finding(self) -> str:
        safe = "this estimator never expects less than the target"
        if not self.certified:
            return f"{safe}, but a better one may exist"
        best = f"{safe}, and none that meets the same conditions does better"
        if not self.et_feasible or self.gain is None:
            return best
        if self.gain <= GAP_TOLERANCE:
            return f"{best}. ET is optimal"
        return f"{best}. It beats ET by {self.gain:.1%}"
