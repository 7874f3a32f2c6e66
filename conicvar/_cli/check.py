"""``conicvar check``."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from conicvar._claims.containment import containment
from conicvar._claims.identification import impossibility
from conicvar._claims.optimality import compare, risk
from conicvar._claims.validity import Validity, check
from conicvar._cli.output import Canvas, Output, alive
from conicvar._errors import SolverError, TooLargeError, warn
from conicvar._files.problems import Problem, load_problem
from conicvar._inputs import as_choice
from conicvar._operators.base import Operator
from conicvar._tables import Table

INVALID, UNDECIDED = 1, 3
#: Up to this many rows, the readable report prints a witness in full.
PRINT_LIMIT = 12


def run(options: Namespace, output: Output) -> int:
    canvas = options.plot and Canvas(options.plot)
    problem = load_problem(options.problem)
    names = [
        as_choice(n, "estimator", problem.estimators)
        for n in options.estimator or problem.estimators
    ]
    estimators = {name: problem.estimators[name] for name in names}
    with alive("checking"):
        verdicts = {name: check(problem.design, a) for name, a in estimators.items()}
        found = {verdict.conservative for verdict in verdicts.values()}
        status = INVALID if False in found else UNDECIDED if None in found else 0
        record: dict[str, Any] = {
            "conservative": {0: True, INVALID: False, UNDECIDED: None}[status],
            "estimators": {name: _validity_record(v) for name, v in verdicts.items()},
        }
        sections = [problem.title, *(_validity_text(name, v) for name, v in verdicts.items())]
        if not options.validity_only:
            try:
                _add_optimality(problem, estimators, options, record, sections)
            except (TooLargeError, SolverError) as error:
                warn(f"optimality is undecided: {error}")
            _add_design(problem, record, sections)
    if options.json:
        output.json(record)
    else:
        output.text(*sections)
    if canvas:
        _draw(canvas, problem, estimators, verdicts)
    return status


def _validity_record(verdict: Validity) -> dict[str, Any]:
    record = {
        "conservative": verdict.conservative,
        "c1": asdict(verdict.c1),
        "c2": asdict(verdict.c2),
    }
    witness = verdict.witness and {
        "mean": verdict.witness.mean,
        "sigma": verdict.witness.sigma if isinstance(verdict.witness.sigma, np.ndarray) else None,
        "bias": verdict.witness.bias,
    }
    return record | {"tolerance": verdict.tolerance, "witness": witness}


def _validity_text(name: str, verdict: Validity) -> str:
    lines, witness = [f"{name}: {verdict!r}"], verdict.witness
    if witness is not None and len(witness.mean) <= PRINT_LIMIT:
        label, values = ("μ", witness.mean) if witness.mean.any() else ("Σ", witness.sigma)
        start = f"  {label} = "
        lines.append(start + np.array2string(values, 100, 4, suppress_small=True, prefix=start))
    return "\n".join(lines)


def _add_optimality(
    problem: Problem,
    estimators: Mapping[str, Operator],
    options: Namespace,
    record: dict[str, Any],
    sections: list[Any],
) -> None:
    if problem.prior is not None:
        risks = {name: risk(problem.design, a, problem.prior) for name, a in estimators.items()}
        rows = [(name, r.target, r.bias, r.variance, r.mse) for name, r in risks.items()]
        headers = ["estimator", "target", "bias", "variance", "mse"]
        sections.append(Table("Under the prior", rows, headers, digits=6).text())
        for name, r in risks.items():
            record["estimators"][name] |= {"bias": r.bias, "variance": r.variance}
    limits = {"criteria": options.criterion, "time_limit": options.time_limit}
    result = compare(problem.design, estimators, problem.prior, **limits, **problem.constraints)
    sections.append(result)
    record["optima"] = {name: solution.to_dict() for name, solution in result.optima.items()}
    record["loewner"] = result.loewner
    for name, standings in result.standings.items():
        for criterion, s in standings.items():
            record["estimators"][name][criterion] = {
                "value": s.value,
                "gap": s.gap,
                "optimal": s.optimal,
            }


def _add_design(problem: Problem, record: dict[str, Any], sections: list[Any]) -> None:
    for name, claim in (("containment", containment), ("impossibility", impossibility)):
        verdict = claim(problem.design)
        record[name] = {"holds": verdict.holds, "reason": verdict.reason}
        sections.append(verdict)


def _draw(
    canvas: Canvas,
    problem: Problem,
    estimators: Mapping[str, Operator],
    verdicts: Mapping[str, Validity],
) -> None:
    from conicvar import plots

    witnesses = [(name, v.witness) for name, v in verdicts.items() if v.witness is not None]
    axes = iter(canvas.axes(1 + bool(witnesses) + (problem.prior is not None), 4.8, 3.8))
    plots.spectrum(problem.design.weights, ax=next(axes))
    if witnesses:
        name, witness = witnesses[0]
        unit, time = next(problem.design.weights._declared_ids(), (None, None))
        if witness.mean.any():
            ax = plots.witness(witness.mean, unit=unit, time=time, ax=next(axes))
        else:
            ax = plots.heatmap(witness.sigma, ax=next(axes))
        ax.set_title(f"Witness against {name}: bias {witness.bias:.3g}", parse_math=False)
    if problem.prior is not None:
        plots.bias_against_deviation(problem.design, estimators, problem.prior, ax=next(axes))
    canvas.save()
