"""``conicvar experiment``."""

from argparse import Namespace

from conicvar._cli import side_by_side
from conicvar._cli.fitted import opened, record_of, require_one_format, show
from conicvar._cli.output import Output, alive
from conicvar._experiments.experiment import experiment
from conicvar._files.data.coded import Coded
from conicvar._inference.estimates import by_method, footer_of
from conicvar._regression.formulas.parsing import parse
from conicvar._support.reports import table_of

_FACTS = ("formula", "nobs", "dropped", "method", "control", "covariates", "notes")


def run(options: Namespace, output: Output) -> int:
    require_one_format(options)
    if options.table:
        side_by_side.require_ready(options.table)
    with alive("estimating"):
        data = opened(options)
        ids = [*(options.blocks or []), *(options.clusters or [])]
        used = parse(options.formula, data.columns).columns
        baseline = [*(options.moderators or []), *(options.covariates or [])]
        frame = data.frame(list(dict.fromkeys([*used, *baseline, *ids])), set(ids))
        # Value labels say which arm is the control, unless the user gave its code.
        if (meanings := data.meanings_of(used[-1])) and not (options.control or "").isdigit():
            frame[used[-1]] = Coded(frame[used[-1]], meanings).spelled().cat.as_ordered()
        names = ("blocks", "clusters", "moderators", "covariates", "control", "weights")
        roles = {name: getattr(options, name) for name in names}
        fit = experiment(options.formula, frame, **roles)
    if options.json:
        compared = {"compare": fit.compare().to_dict()} if options.compare else {}
        output.json(record_of(fit, _FACTS) | {"design": footer_of(fit).setting} | compared)
    else:
        tables = [by_method(fit, fit.compare())] if options.compare else []
        show(output, options, table_of(fit), *tables)
    if options.table:
        side_by_side.save([fit], options.table, options.digits)
    return 0
