"""``conicvar regress``."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from conicvar import dependence
from conicvar._cli import side_by_side
from conicvar._cli.fitted import opened, record_of, require_one_format, show
from conicvar._cli.output import Canvas, Output, alive
from conicvar._files.data.coded import in_common
from conicvar._files.data.columns import DataFile
from conicvar._files.data.networks import NetworkFile, nodes_in
from conicvar._intervals.inference.estimates import by_method
from conicvar._labels.networks.graph import Graph
from conicvar._regression.formulas.parsing import as_effect, parse
from conicvar._regression.ols import regress
from conicvar._regression.results.regression import Regression, latex_table
from conicvar._support.errors import ConicVarError, quietly
from conicvar._support.reports import Table, table_of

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
    "window",
    "weights_are",
)
_FACTS = (
    *("formula", "lags", "window", "nobs", "dropped", "method", "inference", "r_squared"),
    *("clusters", "absorbed", "approximation_error", "notes"),
)


def run(options: Namespace, output: Output) -> int:
    require_one_format(options)
    several = len(options.formula) > 1
    if several and (options.compare or options.plot):
        raise ConicVarError("--compare and --plot take one --formula")
    if options.table or (several and not options.json):
        side_by_side.require_ready(options.table)
    canvas = options.plot and Canvas(options.plot)
    with alive("fitting"):
        data = opened(options)
        fits = [_fitted(formula, data, options) for formula in options.formula]
        for each in fits:
            each.to_frame()  # Some methods do their work only now.
    fit = fits[0]
    if options.json:
        records = [_record(each, options) for each in fits]
        output.json({"models": records} if several else records[0])
    elif several:
        output.text(side_by_side.printed(fits, options.latex, options.digits))
    elif options.latex:
        show(output, options, latex_table(fit, options.compare))
    else:
        compared = [by_method(fit, fit.compare())] if options.compare else []
        show(output, options, table_of(fit), *compared)
    if options.audit and not options.json:
        output.text("")
        show(output, options, *map(_audit, fits))
    if options.table:
        side_by_side.save(fits, options.table, options.digits)
    if canvas:
        from conicvar import plots

        terms = [term for term in fit.params.index if term != "Intercept"][:4] or ["Intercept"]
        for term, ax in zip(terms, canvas.axes(len(terms), 4.5, 3.5), strict=True):
            plots.intervals(fit, term=term, ax=ax)
        canvas.save()
    return 0


def _record(fit: Regression, options: Namespace) -> dict[str, Any]:
    record = record_of(fit, _FACTS)
    if options.compare:
        record["compare"] = fit.compare().to_dict()
    if options.audit:
        record["audit"] = fit.audit().to_dict()
    return record


def _audit(fit: Regression) -> Table:
    frame = fit.audit().fillna({"hidden_by": ""})
    headers = ["term", *(name.replace("_", " ") for name in frame.columns)]
    title = f"Audit of {fit.formula}: the variance estimate's expectation over the truth"
    return Table(title, list(frame.itertuples(name=None)), headers, digits=4)


def _dependence(data: DataFile, options: Namespace) -> Any:
    spatial = (options.cutoff, options.spatial_kernel, options.planar, options.combine)
    if options.coordinates is None and any(spatial):
        raise ConicVarError(
            "--cutoff, --spatial-kernel, --planar and --combine go with --coordinates"
        )
    if options.network is None and (
        options.hops is not None or options.node or options.network_sheet
    ):
        raise ConicVarError("--hops goes with --network, and so do --node and --network-sheet")
    if options.coordinates:
        if options.cutoff is None:
            raise ConicVarError("--coordinates needs a --cutoff")
        if options.kernel and options.time is None:
            raise ConicVarError("--kernel weights the lags; for distances give --spatial-kernel")
        distance = "planar" if options.planar else "great_circle"
        first, second = map(data.values, options.coordinates)
        return dependence.Spatial(
            first,
            second,
            cutoff=options.cutoff,
            kernel=options.spatial_kernel or "uniform",
            distance=distance,
            combine=options.combine or "product",
        )
    if options.network:
        hops = 1 if options.hops is None else options.hops
        graph = _network(data, options)
        nodes = nodes_in(data, graph, options.node)
        graph = graph if options.node else graph.for_its_own_nodes()
        return dependence.Network(graph, hops=hops, nodes=nodes)
    if options.dyad:
        return dependence.Dyadic(*in_common(*map(data.coded, options.dyad)))
    return options.cluster and dependence.Multiway(*map(data.labels, options.cluster))


def _network(data: DataFile, options: Namespace) -> Graph:
    file = NetworkFile(
        options.network, options.encoding, options.decimal, options.network_sheet, options.missing
    )
    if options.node:
        with quietly():
            known = data.coded(options.node).spelled()
    else:
        known = data.table.select_dtypes(exclude="number").to_numpy().ravel()
    # In one workbook, the data's sheet cannot be the network's as well.
    sheet = None if options.network == options.data else options.sheet
    return file.read({label for label in known if isinstance(label, str)}, sheet)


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
    for role, read in readers.items():
        name = getattr(options, role)
        given[role] = None if name is None else read(name)
    if options.panel:
        given["panel"] = readers["unit"](options.panel[0]), readers["time"](options.panel[1])
    return regress(formula, frame, absorb=absorb, dependence=_dependence(data, options), **given)
