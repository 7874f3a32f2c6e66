"""A proof as users hold it."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from conicvar._claims.proofs import checker
from conicvar._claims.proofs.layout import Layout
from conicvar._claims.proofs.rationals import written
from conicvar._claims.proofs.statement import Statement
from conicvar._matrices.operators.base import Operator
from conicvar._matrices.operators.display import PRINT_LIMIT
from conicvar._support.disk import atomic_write
from conicvar._support.errors import TooLargeError
from conicvar._support.inputs import Array
from conicvar._support.reports import Report, Table, matrix_text

#: The most rows of a matrix that is written out in fractions (0.8 GB).
MATRIX_LIMIT = 10_000


class ProvedMatrix(np.ndarray[Any, Any]):
    """An array of fractions that carries the completions which prove its (C1)."""

    completions: Sequence[Array] = ()


@dataclass(frozen=True, repr=False, eq=False)
class Proof(Report):
    """A theorem about one design, with evidence that the independent checker has accepted.

    Attributes:
        statement: What was proved, in the checker's words.
    """

    statement: str
    _record: dict[str, Any]
    _layout: Layout

    @property
    def kind(self) -> str:
        """The claim, which is "optimum", "conservative" or "counterexample"."""
        return str(self._record["claim"]["kind"])

    @property
    def lower(self) -> Fraction | None:
        """No admissible estimator does better. None unless the claim is about an optimum."""
        return self._claimed("lower")

    @property
    def upper(self) -> Fraction | None:
        """`matrix` does this well. It equals `lower` if the optimum is known exactly."""
        return self._claimed("upper")

    @property
    def matrix(self) -> Array:
        """The estimator A, as an array of fractions."""
        rows = np.arange(self._layout.rows.size)
        design = checker.StatedDesign(self._record["problem"])
        if len(rows) > MATRIX_LIMIT:
            raise TooLargeError(
                f"a matrix of fractions may have {MATRIX_LIMIT:,} rows, not {len(rows):,}. The "
                "saved proof states it by its blocks"
            )
        blocks = np.array(design.blocks(self._record["estimator"]))
        matrix = self._layout.entries_at(blocks, rows[:, None], rows).view(ProvedMatrix)
        completions = self._record["evidence"].get("completions") or ()
        matrix.completions = [np.array(design.matrix(given)) for given in completions if given]
        return matrix

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON file that ``conicvar verify`` reads.

        Args:
            path: The file to write.

        Raises:
            ConicVarError: If the file cannot be written.
        """
        with atomic_write(path) as file:
            file.write(_laid_out(self._record).encode() + b"\n")

    def _claimed(self, name: str) -> Fraction | None:
        text = self._record["claim"].get(name)
        return None if text is None else Fraction(text)

    def _counterexample(self) -> tuple[Array, Array]:
        design = checker.StatedDesign(self._record["problem"])
        evidence = self._record["evidence"]
        mean = np.array([Fraction(x) for x in evidence["mean"]])
        return mean, np.array(design.covariance(evidence["covariance"]))

    def _table(self) -> Table:
        rows = [("proved", self.statement.partition("Proved: ")[2])]
        if self.lower is not None and self.upper is not None and self.lower != self.upper:
            rows.append(("in decimals", f"{float(self.lower):.12g} to {float(self.upper):.12g}"))
        elif self.kind == "optimum" and self._layout.rows.size <= PRINT_LIMIT:
            rows.append(("A, exactly", matrix_text(written(self.matrix))))
        if self.kind == "counterexample":
            mean, sigma = self._counterexample()
            if mean.any():
                rows.append(("at Σ = 0 and μ", self._mean_in_words(mean)))
            elif self._layout.rows.size <= PRINT_LIMIT and not self._layout.counts:
                rows.append(("at μ = 0 and Σ", matrix_text(written(sigma))))
        return Table("Exact proof", rows)

    def _mean_in_words(self, mean: Array) -> str:
        full = self._layout.full_vector(mean)
        if len(full) <= checker.MAX_ROWS:
            return " ".join(written(full))
        return (
            f"a vector with {np.count_nonzero(full):,} entries that are not zero; see the witness"
        )


def checked(
    statement: Statement, a: Array, claim: dict[str, str], evidence: dict[str, Any]
) -> Proof | None:
    """The proof, if the checker accepts it."""
    record = {"format": checker.FORMATS[-1], "claim": claim, "problem": statement.record()}
    record |= {"estimator": statement.layout.written(a), "evidence": evidence}
    try:
        checker.require(len(_laid_out(record)) < checker.MAX_BYTES, "too long", checker.Unreadable)
        return Proof(checker.verify(record), record, statement.layout)
    except checker.Rejected:
        return None
    except checker.Unreadable as error:
        raise TooLargeError(f"the proof is past the checker's limits: {error}") from None


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with each row of a matrix on a line of its own."""
    inner = indent + " "
    if isinstance(value, dict):
        lines = [f"{json.dumps(k)}: {_laid_out(v, inner)}" for k, v in value.items()]
        ends = "{}"
    elif isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        lines, ends = [_laid_out(item, inner) for item in value], "[]"
    else:
        return json.dumps(value)
    return f"{ends[0]}\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}{ends[1]}"


def counterexample_of(proof: Proof) -> tuple[Array, Operator, float]:
    """In floats: the mean, the covariance and the bias there."""
    (mean, sigma), layout = proof._counterexample(), proof._layout
    bias = float(proof._claimed("bias") or 0)
    return layout.full_vector(mean.astype(float)), layout.operator(sigma), bias


def facts_of(proof: Proof) -> Sequence[Sequence[Any]]:
    """The rows of its report."""
    return proof._table().rows
