"""Baseline covariates as a sparse matrix whose span does not depend on how they were coded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from conicvar._experiments.assignment import Assignment
from conicvar._experiments.baseline import Variable, read_variables
from conicvar._labels.ids import Ids, rank_integers
from conicvar._numerics.linalg import COLLINEAR_IN_GRAM, ROUNDING
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array, Sparse, counted, preview

#: The most columns that the covariates may have, once their categories are spelt out.
COLUMN_LIMIT = 500
#: A number adds nothing to the earlier ones if it has only this share of its spread to itself.
COLLINEAR = 1e-10


@dataclass(frozen=True)
class Covariates:
    #: Rows by columns. Numbers are orthogonal with unit variance, and a category lacks its
    #: commonest level. A number with two values is a category.
    values: Sparse
    #: For each column, its name, whether it is a dummy, and the variable that it comes from.
    columns: list[str]
    is_dummy: Array
    sources: Array

    @property
    def names(self) -> list[str]:
        """The variables that are used."""
        return list(dict.fromkeys(self.sources.tolist()))

    def up_to(self, name: str) -> "Covariates":
        own = np.arange(np.flatnonzero(self.sources == name)[-1] + 1)
        columns = [self.columns[k] for k in own]
        return Covariates(self.values[:, own], columns, self.is_dummy[own], self.sources[own])


@dataclass(frozen=True)
class _Column:
    values: Sparse
    name: str
    is_dummy: bool
    source: str


def read_covariates(
    names: Any, frame: Any, assigned: Assignment
) -> tuple[Covariates | None, list[str]]:
    """None if there are none that vary, and any notes. No row is dropped for a missing value."""
    columns, notes = list[_Column](), list[str]()
    for variable in read_variables(names, "covariate", frame, assigned):
        notes += variable.notes
        if not (found := list(_columns(variable))):
            notes.append(f"the covariate {variable.name} does not vary, so it has no use.")
        elif missing := int((~variable.known).sum()):
            notes.append(
                f"{variable.name} is missing in {counted(missing, 'row')}. All rows are kept, and "
                "being missing is one more covariate."
            )
        columns = [*columns, *found]
        if len(columns) > COLUMN_LIMIT:
            raise TooLargeError(
                f"with {variable.name} the covariates make {len(columns)} columns, and the limit "
                f"is {COLUMN_LIMIT}"
            )
    if not columns:
        return None, notes
    kept = list(_orthogonalised(columns))
    kept_names = [column.name for column in kept]
    if lost := [column.name for column in columns if column.name not in kept_names]:
        notes.append(on_collinear(lost))
    return Covariates(
        sparse.csr_array(sparse.hstack([column.values for column in kept])),
        kept_names,
        np.array([column.is_dummy for column in kept]),
        np.array([column.source for column in kept]),
    ), notes


def on_collinear(names: list[str], others: str = "the covariates before it") -> str:
    return f"{preview(names)}: collinear with {others}, so it adjusts for nothing more."


def products_within(table: Sparse, blocks: Array, weights: Array) -> Array:
    """The weighted products of the columns, once each block's mean is taken out of them."""
    ids = Ids(rank_integers(blocks)[0])
    sums = ids.weighted(weights / np.sqrt(ids.sums(weights))[ids.codes]) @ table
    return np.asarray((table.T @ table.multiply(weights[:, None]) - sums.T @ sums).toarray())


def idle_columns(x: Sparse, blocks: Array) -> Array:
    """Which columns add nothing to the blocks' effects and the columns before them."""
    left = products_within(x, blocks, np.ones(len(blocks)))
    sizes = x.power(2).sum(axis=0)
    is_idle = np.zeros(len(left), dtype=bool)
    for k, row in enumerate(left):
        is_idle[k] = row[k] <= COLLINEAR_IN_GRAM * sizes[k]
        if not is_idle[k]:
            left[k + 1 :, k + 1 :] -= np.outer(row[k + 1 :], row[k + 1 :] / row[k])
    return is_idle


def _columns(variable: Variable) -> Iterator[_Column]:
    name, known = variable.name, variable.known
    if not known.any():
        return
    if variable.is_categorical:
        commonest = variable.values.sum(axis=0).argmax()
        dummies = sparse.csc_array(variable.values)
        for k in np.delete(np.arange(len(variable.labels)), commonest):
            yield _Column(dummies[:, [k]], f"{name}[{variable.labels[k]}]", True, name)
    else:
        for label, numbers in zip(variable.labels, variable.values.toarray().T, strict=True):
            low, high = numbers[known].min(), numbers[known].max()
            if high - low <= ROUNDING * max(-low, high):
                continue
            is_high, is_low = known & (numbers == high), known & (numbers == low)
            if is_dummy := np.array_equal(is_high | is_low, known):
                numbers = 1.0 * (is_high if is_high.sum() <= is_low.sum() else is_low)
            else:
                numbers = np.where(known, numbers - numbers[known].mean(), 0.0) / (high - low)
            yield _Column(sparse.csc_array(numbers[:, None]), label, is_dummy, name)
    if not known.all():
        yield _Column(sparse.csc_array(1.0 * ~known[:, None]), f"{name} missing", True, name)


def _orthogonalised(columns: list[_Column]) -> Iterator[_Column]:
    """Gram and Schmidt's process on the numbers, since products would lose a cubic in years."""
    n = columns[0].values.shape[0]
    basis = np.empty((1 + sum(not column.is_dummy for column in columns), n))
    rank = 1
    basis[0] = n**-0.5
    for column in columns:
        if column.is_dummy:
            yield column
            continue
        own = given = column.values.toarray()[:, 0]
        for _ in range(2):  # The second pass restores orthogonality.
            own = own - (basis[:rank] @ own) @ basis[:rank]
        length = np.linalg.norm(own)
        if length > COLLINEAR * np.linalg.norm(given):
            basis[rank], rank = own / length, rank + 1
            scaled = sparse.csc_array(own[:, None] * (n**0.5 / length))
            yield _Column(scaled, column.name, False, column.source)
