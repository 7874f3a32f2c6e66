"""``conicvar simulate``."""

import sys
from argparse import Namespace
from dataclasses import fields
from typing import Any

from rich.console import Console
from rich.progress import Progress

from conicvar._cli.output import Canvas, Output
from conicvar._regression.simulation.monte_carlo import simulate
from conicvar._regression.simulation.scenarios import (
    TABLE_1,
    FixedMeansScenario,
    PanelScenario,
    Scenario,
)
from conicvar._support.disk import atomic_write
from conicvar._support.errors import ConicVarError
from conicvar._support.inputs import as_choice


def run(options: Namespace, output: Output) -> int:
    canvas = options.plot and Canvas(options.plot)
    scenarios = _scenarios(options)
    if options.write_panel:
        (scenario, *others) = scenarios.values()
        if (
            others
            or not isinstance(scenario, PanelScenario)
            or options.write_panel.suffix != ".csv"
        ):
            raise ConicVarError("--write-panel writes one regression design to a .csv file")
        if canvas:
            raise ConicVarError("--write-panel runs no simulation, so there is nothing to --plot")
        panel = scenario.panel(seed=options.seed)
        with atomic_write(options.write_panel) as file:
            panel.to_csv(file, index=False)
        if options.json:
            output.json({"file": str(options.write_panel), "rows": len(panel)})
        else:
            output.text(
                f"Wrote {len(panel)} rows of {', '.join(panel.columns)} to {options.write_panel}"
            )
        return 0
    with Progress(
        console=Console(stderr=True), redirect_stdout=False, transient=sys.stderr.isatty()
    ) as bar:
        task = bar.add_task("simulating", total=options.replications * len(scenarios))
        result = simulate(
            scenarios,
            replications=options.replications,
            seed=options.seed,
            workers=options.workers,
            progress=lambda count: bar.advance(task, count),
        )
    if options.json:
        record: dict[str, Any] = {"replications": result.replications, "seed": result.seed}
        record |= {
            n: getattr(result, n).to_dict("index") for n in ("rejection_rates", "standard_errors")
        }
        if result.variance_ratios is not None:
            record["variance_ratios"] = result.variance_ratios.droplevel(0).to_dict("index")
        output.json(record)
    else:
        output.text(result)
    if canvas:
        from conicvar import plots

        plots.rejection_rates(result, ax=canvas.axes(1, 8.0, 4.2)[0])
        canvas.save()
    return 0


def _scenarios(options: Namespace) -> dict[str, Scenario]:
    names = ("units", "periods", "lags", "rho", "kappa", "delta", "amplitude")
    own = {name: value for name in names if (value := getattr(options, name)) is not None}
    if options.rows and (own or options.fixed_means):
        raise ConicVarError("give either --rows of Table 1 or the parameters of your own design")
    if options.rows or not (own or options.fixed_means or options.write_panel):
        rows = [as_choice(row.upper(), "row", TABLE_1) for row in options.rows or TABLE_1]
        return {row: TABLE_1[row] for row in rows}
    kind = FixedMeansScenario if options.fixed_means else PanelScenario
    if stray := set(own) - {field.name for field in fields(kind)}:
        mode = "with" if options.fixed_means else "without"
        raise ConicVarError(f"--{stray.pop()} does not apply {mode} --fixed-means")
    return {"fixed means" if options.fixed_means else "custom": kind(**own)}
