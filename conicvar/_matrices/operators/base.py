"""The lazy symmetric operator, and the operators that carry no ids.

Users see only `size`, `shape`, `estimate` and arithmetic. The methods with one underscore are the
*internal protocol*: any module of the package may call them, and they skip the checks on input.
A subclass must define `size` and the first two. The rest have defaults that are correct but know
nothing of the structure.

| Method | Gives | Who needs it |
| --- | --- | --- |
| `_apply` | the product with an n x k array | everything |
| `_entries` | the entries at index arrays | reading a symmetry's blocks; exact proofs |
| `_form` | Y'AY, with its relative error | estimates that are quicker than a product |
| `_dense` | the n x n array, which must not be changed | small problems |
| `_components` | groups of rows with zeros between them | splitting a problem into blocks |
| `_declared_ids` | the unit and time ids behind it | proposing symmetries |
| `_terms` | the operator as a sum of simpler ones | cancelling terms in a difference |
| `_is_psd`, `_same` | True if the structure proves it; False means unknown | skipping an `eigh` |
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._labels.ids import Ids, graph_components, one_group, singletons
from conicvar._numerics.linalg import TOLERANCE, require_dense, symmetrize
from conicvar._support.errors import ConicVarError
from conicvar._support.exact import Ratio, given_fractions, simplest
from conicvar._support.inputs import Array, Sparse, as_array, as_columns, frozen, precision_of

#: The largest operator that `np.asarray` will expand (3.2 GB).
ASARRAY_LIMIT = 20_000


class Operator(ABC):
    """A symmetric n x n matrix that is stored by its structure.

    Operators add, subtract, scale by numbers and multiply arrays with ``@``.
    ``np.asarray(operator)`` gives the dense matrix.
    """

    __array_priority__ = 100  # Makes `array @ operator` and `np.float64(2) * operator` ours.

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows, n."""

    @property
    def shape(self) -> tuple[int, int]:
        """The pair (n, n)."""
        return self.size, self.size

    def estimate(self, y: Any) -> Any:
        """The estimate Y'AY.

        Args:
            y: The data, of shape (n,) or (n, k).

        Returns:
            A float, or a k x k array.

        Raises:
            ConicVarError: If `y` has another length, or a value that is not finite.
        """
        form, _ = self._form(as_columns(y, "y", self.size))
        return float(form[0, 0]) if np.ndim(y) == 1 else symmetrize(form)

    @abstractmethod
    def _apply(self, y: Array) -> Array:
        """The product with an n x k array, as a new array."""

    @abstractmethod
    def _entries(self, i: Array, j: Array) -> Array:
        """The entries at index arrays that broadcast against each other."""

    def _form(self, y: Array) -> tuple[Array, float]:
        """Y'AY, and an estimate of its relative error where the method is approximate."""
        return y.T @ self._apply(y), 0.0

    def _components(self) -> Ids:
        """A partition of the rows under which the matrix is block diagonal."""
        return one_group(self.size)

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        """The (unit, time) ids that this operator was declared with."""
        yield from ()

    def _is_psd(self) -> bool:
        """True if the structure alone shows that the matrix is PSD."""
        return False

    def _terms(self) -> tuple[tuple[float, "Operator"], ...]:
        return ((1.0, self),)

    def _same(self, other: "Operator") -> bool:
        """True if the structure alone shows that the two matrices are equal."""
        return self is other

    def _dense(self) -> Array:
        index, result = np.arange(self.size), np.empty(self.shape)
        step = max(1, 2**20 // self.size)
        for start in range(0, self.size, step):
            result[start : start + step] = self._entries(index[start : start + step, None], index)
        return result

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        require_dense(self.size, "converting this operator to an array", ASARRAY_LIMIT)
        return np.array(self._dense(), dtype=dtype)

    def __matmul__(self, y: Any) -> Array:
        product = self._apply(as_columns(y, "the right-hand side", self.size))
        return product[:, 0] if np.ndim(y) == 1 else product

    def __rmatmul__(self, y: Any) -> Array:
        return (self @ np.transpose(y)).T

    def __add__(self, other: Any) -> "Operator":
        if isinstance(other, int) and other == 0:  # The start of the built-in `sum`.
            return self
        return combine([(1, self), (1, as_operator(other, "the added matrix", self.size))])

    def __sub__(self, other: Any) -> "Operator":
        return self + -as_operator(other, "the subtracted matrix", self.size)

    def __rsub__(self, other: Any) -> "Operator":
        return (-self).__add__(other)

    def __mul__(self, factor: float) -> "Operator":
        return combine([(_as_scalar(factor), self)])

    def __truediv__(self, divisor: float) -> "Operator":
        if not (exact := simplest(_as_scalar(divisor))):
            raise ConicVarError("an operator cannot be divided by zero")
        return combine([(Ratio.of(1 / exact), self)])

    def __neg__(self) -> "Operator":
        return self * -1

    def __radd__(self, other: Any) -> "Operator":
        return self.__add__(other)

    def __rmul__(self, factor: float) -> "Operator":
        return self * factor

    def __repr__(self) -> str:
        return f"<{self.size} x {self.size} operator: {type(self).__name__}>"


@dataclass(frozen=True, eq=False, repr=False)
class Identity(Operator):
    n: int

    @property
    def size(self) -> int:
        return self.n

    def _apply(self, y: Array) -> Array:
        return y.copy()

    def _entries(self, i: Array, j: Array) -> Array:
        return np.asarray(i == j, dtype=float)

    def _form(self, y: Array) -> tuple[Array, float]:
        return y.T @ y, 0.0

    def _components(self) -> Ids:
        return singletons(self.n)

    def _is_psd(self) -> bool:
        return True

    def _same(self, other: Operator) -> bool:
        return isinstance(other, Identity)


@dataclass(frozen=True, eq=False, repr=False)
class Explicit(Operator):
    """A dense or sparse matrix, given entry by entry."""

    matrix: Array | Sparse
    #: The relative rounding error of entries that were given in single precision.
    precision: float = 0.0
    #: The entries as fractions, if they were given so.
    fractions: Array | None = None

    @property
    def size(self) -> int:
        return int(self.matrix.shape[0])

    def _apply(self, y: Array) -> Array:
        return np.asarray(self.matrix @ y)

    def _entries(self, i: Array, j: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return self.matrix[i, j]
        i, j = np.broadcast_arrays(i, j)
        return np.reshape(self.matrix[i.flatten(), j.flatten()] if i.size else [], i.shape)

    def _dense(self) -> Array:
        return self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()

    def _components(self) -> Ids:
        return graph_components(sparse.csr_array(self.matrix != 0))


@dataclass(frozen=True, eq=False, repr=False)
class Gram(Operator):
    """FF' for a tall n x r `factor` F."""

    factor: Array

    @property
    def size(self) -> int:
        return len(self.factor)

    def _apply(self, y: Array) -> Array:
        return np.asarray(self.factor @ (self.factor.T @ y))

    def _entries(self, i: Array, j: Array) -> Array:
        return np.asarray(np.einsum("...r,...r->...", self.factor[i], self.factor[j]))

    def _components(self) -> Ids:
        n, (rows, columns) = self.size, np.nonzero(self.factor)
        size = n + self.factor.shape[1]
        graph = sparse.coo_array((np.ones(len(rows)), (rows, n + columns)), shape=(size, size))
        return Ids(np.unique(graph_components(graph).codes[:n], return_inverse=True)[1])

    def _is_psd(self) -> bool:
        return True


@dataclass(frozen=True, eq=False, repr=False)
class Combination(Operator):
    """A linear combination of operators; with no terms it is zero."""

    n: int
    terms: tuple[tuple[float, Operator], ...]

    @property
    def size(self) -> int:
        return self.n

    def _apply(self, y: Array) -> Array:
        result = np.zeros(y.shape)
        for coefficient, term in self.terms:
            image = term._apply(y)
            image *= coefficient
            result += image
        return result

    def _entries(self, i: Array, j: Array) -> Array:
        zero = np.zeros(np.broadcast_shapes(i.shape, j.shape))
        return sum((c * term._entries(i, j) for c, term in self.terms), zero)

    def _form(self, y: Array) -> tuple[Array, float]:
        total, error = np.zeros((y.shape[1], y.shape[1])), 0.0
        for coefficient, term in self.terms:
            form, term_error = term._form(y)
            total, error = total + coefficient * form, max(error, term_error)
        return total, error

    def _components(self) -> Ids:
        return components([term for _, term in self.terms] or [Identity(self.n)])

    def _declared_ids(self) -> Iterator[tuple[Ids | None, Ids | None]]:
        for _, term in self.terms:
            yield from term._declared_ids()

    def _is_psd(self) -> bool:
        # Expanding lets shared terms cancel, as in cgm2 - two_way.
        return all(c > 0 and term._is_psd() for c, term in self.terms) or all(
            c > 0 and term._is_psd() for c, term in _merge(self._terms())
        )

    def _terms(self) -> tuple[tuple[float, Operator], ...]:
        return tuple((_times(c, d), leaf) for c, term in self.terms for d, leaf in term._terms())


def _as_scalar(value: Any) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ConicVarError("an operator scales by a finite number; use @ for products")
    return Ratio.of(value)


def _times(first: float, second: float) -> float:
    """Coefficients are multiplied as fractions, so that A * n / (n - 1) means just that."""
    if type(second) is float and second == 1:
        return first if isinstance(first, Ratio) else float(first)
    return Ratio.of(simplest(first) * simplest(second))


def _merge(terms: Iterable[tuple[float, Operator]]) -> tuple[tuple[float, Operator], ...]:
    merged: list[tuple[float, Operator]] = []
    for coefficient, term in terms:
        for k, (total, known) in enumerate(merged):
            if known._same(term):
                merged[k] = (Ratio.of(simplest(total) + simplest(coefficient)), known)
                break
        else:
            merged.append((coefficient, term))
    return tuple((c, term) for c, term in merged if c != 0)


def combine(terms: list[tuple[float, Operator]]) -> Operator:
    """Return Σ c · operator, with nested combinations flattened and equal terms merged."""
    flat: list[tuple[float, Operator]] = []
    for c, term in terms:
        inner = term.terms if isinstance(term, Combination) else ((1.0, term),)
        flat.extend((_times(c, d), leaf) for d, leaf in inner)
    merged = _merge(flat)
    if len(merged) == 1 and merged[0][0] == 1 and simplest(merged[0][0]) == 1:
        return merged[0][1]
    return Combination(terms[0][1].size, merged)


def zero(n: int) -> Operator:
    return Combination(n, ())


def components(operators: Iterable[Operator]) -> Ids:
    """A partition of the rows under which all of the operators are block diagonal."""
    first, *others = operators
    groups = first._components()
    for operator in others:
        if groups.count > 1:
            groups = groups.join(operator._components())
    return groups


def as_operator(matrix: Any, name: str, size: int | None = None) -> Operator:
    """Accept an operator, a solution, an array or a sparse matrix; check size and symmetry."""
    if isinstance(getattr(matrix, "matrix", None), Operator):
        matrix = matrix.matrix
    operator = matrix if isinstance(matrix, Operator) else _explicit(matrix, name)
    if size is not None and operator.size != size:
        raise ConicVarError(
            f"{name} is {operator.size} x {operator.size} but must be {size} x {size}"
        )
    return operator


def _explicit(matrix: Any, name: str) -> Operator:
    given, precision = matrix, precision_of(matrix)
    if sparse.issparse(matrix):
        as_array(sparse.coo_array(matrix).data, name)
        matrix = sparse.csr_array(matrix, dtype=float)
    else:
        matrix = as_array(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise ConicVarError(f"{name} has shape {matrix.shape} but must be a square matrix")
    asymmetry = abs(matrix - matrix.T)
    if asymmetry.max() > max(TOLERANCE, precision) * abs(matrix).max():
        i, j = np.unravel_index(asymmetry.argmax(), matrix.shape)
        raise ConicVarError(
            f"{name} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:.10g} but ({j}, {i}) is "
            f"{matrix[j, i]:.10g}. A quadratic form depends only on (M + M.T) / 2; pass that"
        )
    matrix = (matrix + matrix.T) / 2
    stored = frozen(matrix) if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix)
    return Explicit(stored, precision, given_fractions(given))
