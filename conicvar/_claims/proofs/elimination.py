"""Solves sparse linear equations exactly, by changing a few of their unknowns a little."""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from conicvar._support.inputs import Array

#: The elimination gives up after updating this many bits of coefficients, about half a minute.
WORK_LIMIT = 2e9


@dataclass(frozen=True)
class LinearForm:
    """constant + Σ terms[k] · δₖ. NumPy can add these and scale them by numbers."""

    constant: Fraction
    terms: dict[int, Fraction]

    def __add__(self, other: Any) -> "LinearForm":
        if not isinstance(other, LinearForm):
            return LinearForm(self.constant + other, self.terms) if other else self
        terms = dict(self.terms)
        for k, coefficient in other.terms.items():
            terms[k] = terms[k] + coefficient if k in terms else coefficient
            if not terms[k]:
                del terms[k]
        return LinearForm(self.constant + other.constant, terms)

    def __mul__(self, factor: Any) -> Any:
        if not factor:
            return Fraction(0)
        return LinearForm(self.constant * factor, {k: c * factor for k, c in self.terms.items()})

    def __sub__(self, other: Any) -> Any:
        return self + other * -1

    def __rsub__(self, other: Any) -> Any:
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__


def corrections(equations: Array) -> dict[int, Fraction] | None:
    """Values of δ at which every form is zero, or None if none were found."""
    forms = [LinearForm(Fraction(0), {}) + equation for equation in equations]
    uses = Counter(k for form in forms for k in form.terms)
    pivots, work = dict[int, LinearForm](), 0
    for form in sorted(forms, key=lambda form: len(form.terms)):
        for k, row in pivots.items():
            if factor := form.terms.get(k):
                form += row * -factor
                work += len(row.terms) * (200 + factor.denominator.bit_length())
        if work > WORK_LIMIT or (form.constant and not form.terms):
            return None
        if form.terms:
            # An unknown of this equation alone disturbs no other. Failing that, the largest
            # coefficient keeps the changes small and the fractions short.
            sizes = {k: abs(float(c)) for k, c in form.terms.items()}
            least = max(sizes.values()) / 10
            k = min(sizes, key=lambda k: (uses[k] > 1 or sizes[k] < least, -sizes[k], uses[k]))
            pivots[k] = form * (1 / form.terms[k])
    found: dict[int, Fraction] = {}
    for k, row in reversed(pivots.items()):
        found[k] = -row.constant - sum(c * found[j] for j, c in row.terms.items() if j in found)
    return found
