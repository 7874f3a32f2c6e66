"""``conicvar regress``."""

from argparse import Namespace
from typing import Any

from conicvar._cli.output import Canvas, Output, alive
from conicvar._errors import ConicVarError
from conicvar._files.data import DataFile
from conicvar._regression.formulas import parse
from conicvar._regression.ols import regress


def run(options: Namespace, output: Output) -> int:
    if options.json and options.latex:
        raise ConicVarError("choose one of --json and --latex")
    canvas = options.plot and Canvas(options.plot)
    separator = "\t" if options.separator in (r"\t", "tab") else options.separator
    reading = {name: getattr(options, name) for name in ("encoding", "decimal", "sheet", "missing")}
    names = ("unit", "time", "absorb", "weights", "method", "lags", "kernel", "spacing")
    given = {
        name: getattr(options, name) for name in (*names, "small_sample", "eigenvalue_correction")
    }
    with alive("fitting"):
        data = DataFile.open(options.data, separator=separator, **reading)
        ids = [name for name in (options.unit, options.time, *(options.absorb or ())) if name]
        _, variables = parse(options.formula, data.columns)
        wanted = dict.fromkeys([*variables, *ids, *filter(None, [options.weights])])
        fit = regress(options.formula, data.frame(list(wanted), ids), **given)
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
