"""``conicvar regress``."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from conicvar._cli.output import Canvas, Output, alive
from conicvar._errors import ConicVarError
from conicvar._files.tables.data import DataFile
from conicvar._regression.formulas.parsing import as_effect, parse
from conicvar._regression.ols import regress
from conicvar._regression.results import Regression

_PASSED_ON = (
    "method",
    "lags",
    "kernel",
    "spacing",
    "small_sample",
    "eigenvalue_correction",
    "drop_singletons",
)


def run(options: Namespace, output: Output) -> int:
    if options.json and options.latex:
        raise ConicVarError("choose one of --json and --latex")
    canvas = options.plot and Canvas(options.plot)
    with alive("fitting"):
        fit = _fitted(options.formula, _opened(options), options)
    if options.json:
        record: dict[str, Any] = {
            n: getattr(fit, n).to_dict() for n in ("params", "std_errors", "p_values")
        }
        facts = ("lags", "nobs", "dropped", "method", "approximation_error", "notes")
        record |= {name: getattr(fit, name) for name in facts}
        output.json(record | ({"compare": fit.compare().to_dict()} if options.compare else {}))
    elif options.latex:
        output.text(fit.to_latex(compare=options.compare))
    else:
        output.text(fit, *([fit._comparison().text()] if options.compare else []))
    if canvas:
        from conicvar import plots

        terms = [term for term in fit.params.index if term != "Intercept"][:4] or ["Intercept"]
        for term, ax in zip(terms, canvas.axes(len(terms), 4.5, 3.5), strict=True):
            plots.intervals(fit, term=term, ax=ax)
        canvas.save()
    return 0


def _opened(options: Namespace) -> DataFile:
    separator = "\t" if options.separator in (r"\t", "tab") else options.separator
    reading = {name: getattr(options, name) for name in ("encoding", "decimal", "sheet", "missing")}
    return DataFile.open(options.data, separator=separator, **reading)


def _fitted(formula: str, data: DataFile, options: Namespace) -> Regression:
    parsed, absorb = parse(formula, data.columns), options.absorb or []
    effects = [name for text in absorb for name in as_effect(text, data.columns)]
    ids = {*parsed.columns, *effects} - {*parsed.direct, *parsed.shifted}
    frame = data.frame(list(dict.fromkeys([*parsed.columns, *effects])), ids)
    # Passed by value, because a column can be a label here and a number in the formula.
    readers: dict[str, Callable[[str], Any]] = {
        "unit": data.labels,
        "time": partial(data.labels, date_format=options.date_format),
        "weights": data.values,
        "frequency_weights": data.values,
    }
    given = {key: getattr(options, key) for key in _PASSED_ON}
    for role, read in readers.items():
        given[role] = None if (name := getattr(options, role)) is None else read(name)
    return regress(formula, frame, absorb=absorb, **given)
