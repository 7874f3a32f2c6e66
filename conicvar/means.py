"""Mean spaces M: the linear subspaces in which E[Y] is assumed to lie."""

from conicvar._design.means import (
    Complement,
    Constant,
    MeanSpace,
    Span,
    SumZero,
    Unrestricted,
    Zero,
)

__all__ = ["Complement", "Constant", "MeanSpace", "Span", "SumZero", "Unrestricted", "Zero"]
