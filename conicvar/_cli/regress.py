"""``conicvar regress``."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from conicvar import dependence
from conicvar._cli import side_by_side
from conicvar._cli.output import Canvas, Output, alive
from conicvar._files.data.columns import DataFile, read_matrix
from conicvar._regression.formulas.parsing import as_effect, parse
from conicvar._regression.ols import regress
from conicvar._regression.results.regression import Regression
from conicvar._support.errors import ConicVarError

_PASSED_ON = (
    "method",
    "lags",
    "kernel",
    "spacing",
    "small_sample",
    "eigenvalue_correction",
    "drop_singletons",
    "inference",
    "accuracy",
)


def run(options: Namespace, output: Output) -> int:
    if options.json and options.latex:
        raise ConicVarError("choose one of --json and --latex")
    several = len(options.formula) > 1
    if several and (options.compare or options.plot):
        raise ConicVarError("--compare and --plot take one --formula")
    if options.table or (several and not options.json):
        side_by_side.require_ready(options.table)
    canvas = options.plot and Canvas(options.plot)
    with alive("fitting"):
        data = _opened(options)
        fits = [_fitted(formula, data, options) for formula in options.formula]
    fit = fits[0]
    if options.json:
        records = [_record(each, options.compare) for each in fits]
        output.json({"models": records} if several else records[0])
    elif several:
        output.text(side_by_side.rendered(fits, ".tex" if options.latex else ".txt").decode())
    elif options.latex:
        output.text(fit.to_latex(compare=options.compare))
    else:
        output.text(fit, *([fit._comparison().text()] if options.compare else []))
    if options.table:
        side_by_side.save(fits, options.table)
    if canvas:
        from conicvar import plots

        terms = [term for term in fit.params.index if term != "Intercept"][:4] or ["Intercept"]
        for term, ax in zip(terms, canvas.axes(len(terms), 4.5, 3.5), strict=True):
            plots.intervals(fit, term=term, ax=ax)
        canvas.save()
    return 0


def _record(fit: Regression, compare: bool) -> dict[str, Any]:
    record = {n: getattr(fit, n).to_dict() for n in ("params", "std_errors", "p_values", "df")}
    facts = ["formula", "lags", "nobs", "dropped", "method", "inference", "r_squared"]
    facts += ["clusters", "absorbed", "approximation_error", "notes"]
    record |= {name: getattr(fit, name) for name in facts}
    return record | ({"compare": fit.compare().to_dict()} if compare else {})


def _dependence(data: DataFile, options: Namespace) -> Any:
    if options.coordinates is None and (options.cutoff or options.spatial_kernel or options.planar):
        raise ConicVarError("--cutoff, --spatial-kernel and --planar go with --coordinates")
    if options.network is None and options.hops is not None:
        raise ConicVarError("--hops goes with --network")
    if options.coordinates:
        if options.cutoff is None:
            raise ConicVarError("--coordinates needs a --cutoff")
        # With no periods there are no lags, so --kernel can only mean the spatial one.
        kernel = options.spatial_kernel or (options.time is None and options.kernel) or "uniform"
        distance = "planar" if options.planar else "great_circle"
        first, second = map(data.values, options.coordinates)
        return dependence.Spatial(
            first, second, cutoff=options.cutoff, kernel=kernel, distance=distance
        )
    if options.network:
        hops = 1 if options.hops is None else options.hops
        return dependence.Network(read_matrix(options.network), hops=hops)
    if options.dyad:
        return dependence.Dyadic(*data.shared_labels(*options.dyad))
    return options.cluster and dependence.Multiway(*map(data.labels, options.cluster))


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
    given = {key: value for key in _PASSED_ON if (value := getattr(options, key)) is not None}
    if options.coordinates and options.time is None:
        given.pop("kernel", None)
    for role, read in readers.items():
        given[role] = None if (name := getattr(options, role)) is None else read(name)
    return regress(formula, frame, absorb=absorb, dependence=_dependence(data, options), **given)
