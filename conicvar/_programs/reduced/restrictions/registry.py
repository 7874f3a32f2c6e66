"""The kinds of side constraint, and the one object in which they travel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from conicvar._design.design import Design
from conicvar._design.means import Complement
from conicvar._design.priors import Component
from conicvar._matrices.operators.units import Units
from conicvar._matrices.symmetry.symmetry import Symmetry
from conicvar._programs.reduced.restrictions.annihilation import Annihilation
from conicvar._programs.reduced.restrictions.base import Restriction
from conicvar._programs.reduced.restrictions.min_df import MinDf
from conicvar._programs.reduced.restrictions.spectral import SpectralClass
from conicvar._programs.reduced.restrictions.support import Support
from conicvar._programs.reduced.restrictions.unbiased import Unbiasedness

#: Where several have a span, the first gives the coordinates and the others give equations.
KINDS: tuple[type[Restriction], ...] = (SpectralClass, Support, Annihilation, MinDf, Unbiasedness)

Kind = TypeVar("Kind", bound=Restriction)


@dataclass(frozen=True)
class Restrictions:
    members: tuple[Restriction, ...] = ()

    @staticmethod
    def read(
        arguments: Mapping[str, Any], design: Design, prior: Sequence[Component]
    ) -> "Restrictions":
        """`arguments` are those of `solve`, by keyword. One that is absent is not required."""

        def is_given(value: Any) -> bool:
            return value is not None and value is not False

        given = [kind for kind in KINDS if is_given(arguments.get(kind.keyword))]
        return Restrictions(tuple(k.read(arguments[k.keyword], design, prior) for k in given))

    def __iter__(self) -> Iterator[Restriction]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((member for member in self if isinstance(member, kind)), None)

    @property
    def residuals(self) -> Complement | None:
        """The complement of X, if AX = 0 is required."""
        found = self.find(Annihilation)
        return None if found is None else found.residuals

    @property
    def spanning(self) -> Restriction | None:
        """The constraint that gives the coordinates of A, unless frames can."""
        return next((member for member in self if member.has_span), None)

    @property
    def pinning(self) -> Restriction | None:
        """The constraint that leaves (C1) and (C2) no slack, if there is one."""
        return next((member for member in self if member.leaves_no_slack), None)

    def refuse_if_impossible(self, design: Design, units: Units) -> None:
        for member in reversed(self.members):
            member.refuse_if_impossible(design, units)

    @property
    def nonlinear(self) -> list[Restriction]:
        """The constraints that do not hold by themselves."""
        return [member for member in self if not member.is_linear]

    def in_units(self, units: Units) -> "Restrictions":
        return Restrictions(tuple(member.in_units(units) for member in self))

    def under(self, symmetry: Symmetry) -> "Restrictions | None":
        """The constraints in blocks, or None if `symmetry` does not keep one of them."""
        kept = [found for member in self if (found := member.under(symmetry)) is not None]
        return Restrictions(tuple(kept)) if len(kept) == len(self) else None
