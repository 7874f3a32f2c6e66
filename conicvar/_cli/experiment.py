"""``conicvar experiment``."""

import contextlib
from argparse import Namespace
from typing import Any

from conicvar._cli import side_by_side
from conicvar._cli.fitted import opened, record_of, require_one_format, show
from conicvar._cli.output import Output, alive
from conicvar._experiments.arms import label_text
from conicvar._experiments.baseline import columns_of, terms_in, uses_of
from conicvar._experiments.experiment import experiment
from conicvar._files.data.coded import Coded
from conicvar._files.data.columns import DataFile
from conicvar._intervals.inference.estimates import by_method, footer_of
from conicvar._regression.formulas.parsing import parse
from conicvar._support.errors import ConicVarError, quietly
from conicvar._support.reports import table_of

_FACTS = ("formula", "nobs", "dropped", "method", "control", "covariates", "notes")


def run(options: Namespace, output: Output) -> int:
    require_one_format(options)
    if options.table:
        side_by_side.require_ready(options.table)
    with alive("estimating"):
        data = opened(options)
        names = (
            "blocks",
            "clusters",
            "moderators",
            "covariates",
            "adjustment",
            "control",
            "weights",
        )
        roles = {name: getattr(options, name) for name in names}
        fit = experiment(options.formula, _frame(data, options), **roles)
    if options.json:
        compared = {"compare": fit.compare().to_dict()} if options.compare else {}
        output.json(record_of(fit, _FACTS) | {"design": footer_of(fit).setting} | compared)
    else:
        tables = [by_method(fit, fit.compare())] if options.compare else []
        show(output, options, table_of(fit), *tables)
    if options.table:
        side_by_side.save([fit], options.table, options.digits)
    return 0


def _frame(data: DataFile, options: Namespace) -> Any:
    ids = [*(options.blocks or []), *(options.clusters or [])]
    *outcome, treatment = parse(options.formula, data.columns).columns
    given = [*(options.moderators or []), *(options.covariates or [])]
    terms = {name: term for text in given for name, term in terms_in(text, data.columns).items()}
    in_terms = [name for term in terms.values() if term for name in columns_of(term)]
    uses = [uses_of(name, term) for name, term in terms.items()]
    plain = dict.fromkeys(name for names, _ in uses for name in names if name not in ids)
    computed = {*outcome, *(name for _, names in uses for name in names)}
    others = [name for name in dict.fromkeys([*outcome, *in_terms, *ids]) if name not in plain]
    frame = data.frame(others, set(ids))
    for name in plain:
        frame[name] = data.variable(name, is_computed_with=name in computed)
    if treatment not in ids:
        frame[treatment] = _arms(data, treatment, options.control)
    return frame


def _arms(data: DataFile, name: str, control: str | None) -> Any:
    # Value labels say which arm is the control, unless the user gave its code.
    meanings = data.meanings_of(name)
    if meanings and not (control or "").isdigit():
        return Coded(data.values(name), meanings).spelled().cat.as_ordered()
    written = None if control is None else data.as_written(name, control)
    with quietly(), contextlib.suppress(ConicVarError):
        if str(control) in map(label_text, data.values(name).dropna().unique()):
            written = None
    return data.values(name) if written is None else written
