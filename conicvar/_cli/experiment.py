"""``conicvar experiment``."""

from argparse import Namespace

from conicvar._cli import side_by_side
from conicvar._cli.fitted import opened, record_of, require_one_format
from conicvar._cli.output import Output, alive
from conicvar._experiments.experiment import experiment
from conicvar._files.data.coded import Coded
from conicvar._regression.formulas.parsing import parse
from conicvar._regression.results.estimates import by_method, footer_of

_FACTS = ("formula", "nobs", "dropped", "method", "control", "notes")


def run(options: Namespace, output: Output) -> int:
    require_one_format(options)
    if options.table:
        side_by_side.require_ready(options.table)
    with alive("estimating"):
        data = opened(options)
        ids = [*(options.blocks or []), *(options.clusters or [])]
        used = parse(options.formula, data.columns).columns
        frame = data.frame(
            list(dict.fromkeys([*used, *(options.moderators or []), *ids])), set(ids)
        )
        # Value labels say which arm is the control, unless the user gave its code.
        if (treatment := used[-1]) in data.meanings and not (options.control or "").isdigit():
            frame[treatment] = Coded(frame[treatment], data.meanings[treatment]).spelled()
        roles = {
            name: getattr(options, name) for name in ("blocks", "clusters", "moderators", "control")
        }
        fit = experiment(options.formula, frame, **roles)
    if options.json:
        compared = {"compare": fit.compare().to_dict()} if options.compare else {}
        output.json(record_of(fit, _FACTS) | {"design": footer_of(fit).setting} | compared)
    elif options.latex:
        output.text(fit.to_latex())
    else:
        output.text(fit, *([by_method(fit, fit.compare()).text()] if options.compare else []))
    if options.table:
        side_by_side.save([fit], options.table, options.digits)
    return 0
