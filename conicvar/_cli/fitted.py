"""What the commands that read a data file and fit something share."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from conicvar._cli.output import Output
from conicvar._files.data.columns import DataFile
from conicvar._intervals.inference.estimates import Estimates
from conicvar._support.errors import ConicVarError
from conicvar._support.reports import Table


def opened(options: Namespace) -> DataFile:
    separator = "\t" if options.separator in (r"\t", "tab") else options.separator
    names = ("encoding", "decimal", "sheet", "missing", "header", "skip")
    reading = {name: getattr(options, name) for name in names}
    return DataFile.open(options.data, separator=separator, **reading)


def require_one_format(options: Namespace) -> None:
    if options.json and options.latex:
        raise ConicVarError("choose one of --json and --latex")
    if options.digits is not None and not 0 <= options.digits <= 15:
        raise ConicVarError(f"--digits must be between 0 and 15, not {options.digits}")


def show(output: Output, options: Namespace, *tables: Table) -> None:
    """Print the tables in the format, and to the decimals, that were asked for."""
    rounded = [replace(table, decimals=options.digits) for table in tables]
    output.text(*(table.latex() if options.latex else table.text() for table in rounded))


def record_of(fit: Estimates, facts: Sequence[str]) -> dict[str, Any]:
    record = {n: getattr(fit, n).to_dict() for n in ("params", "std_errors", "p_values", "df")}
    return record | {"conf_int": fit.conf_int().to_dict()} | {n: getattr(fit, n) for n in facts}
