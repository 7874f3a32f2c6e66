"""``conicvar check``."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from conicvar._claims.containment import containment, undercut
from conicvar._claims.identification import impossibility, unbiased
from conicvar._claims.intervals.coverage import coverage
from conicvar._claims.intervals.ranking import compare_intervals
from conicvar._claims.optimality import ReducedComparison, Risk, enlargement_cost
from conicvar._claims.problem import Problem, interval_of, with_coverage
from conicvar._claims.validity import Validity, check
from conicvar._cli.output import MATRIX_LIMIT, Canvas, Output, alive, listed
from conicvar._cli.theory import claims_table, judged
from conicvar._design.cones.base import listed_generators
from conicvar._files.problems import load_problem, require_prior
from conicvar._matrices.operators.display import PRINT_LIMIT, described, formula_of
from conicvar._matrices.truncation.truncation import truncate
from conicvar._numerics.linalg import ROUNDING
from conicvar._programs.algorithms.budget import Budget
from conicvar._programs.certificates.conditions import all_hold
from conicvar._programs.criteria.mse import MeanSquaredError
from conicvar._programs.criteria.registry import CRITERIA
from conicvar._programs.solve.solution import Solution
from conicvar._programs.solve.task import Task
from conicvar._support.errors import SolverError, TooLargeError, warn
from conicvar._support.inputs import as_choice
from conicvar._support.reports import Table

EXIT_CODES = {True: 0, False: 1, None: 3}
FALSE_CLAIM = 4


@dataclass
class Findings:
    """A check's results twice: as sections of the report, and as the JSON object."""

    sections: list[Any]
    record: dict[str, Any]
    verdicts: Mapping[str, Validity]
    optima: Mapping[str, Solution] = field(default_factory=dict)

    def add(self, section: Any, **entries: Any) -> None:
        self.sections.append(section)
        self.record |= entries


def run(options: Namespace, output: Output) -> int:
    canvas = options.plot and Canvas(options.plot)
    problem = with_coverage(load_problem(options.problem), options.coverage)
    if options.criterion is not None:
        as_choice(options.criterion, "criterion", CRITERIA)
        require_prior(problem, options.criterion)
    w = problem.design.weights
    usual = {"et": truncate(w), "plug_in": w} if options.estimator else {}
    known = {**usual, **problem.estimators}
    names = [as_choice(name, "estimator", known) for name in options.estimator or known]
    problem = replace(problem, estimators={name: known[name] for name in names})
    with alive("checking"):
        verdicts = {
            name: check(problem.design, a, exact=options.exact)
            for name, a in problem.estimators.items()
        }
        conservative = all_hold([verdict.conservative for verdict in verdicts.values()])
        records = {name: _validity_record(verdict) for name, verdict in verdicts.items()}
        findings = Findings(
            [problem.title, *(_validity_text(name, verdict) for name, verdict in verdicts.items())],
            {"conservative": conservative, "estimators": records},
            verdicts,
        )
        steps = [_add_optimality, _add_containment, _add_impossibility]
        if interval := interval_of(problem):
            conservative = all_hold([conservative, _add_coverage(problem, interval, findings)])
        if problem.constraints.get("coverage"):
            steps = [_add_lengths]
        for step in () if options.validity_only else steps:
            try:
                step(problem, options, findings)
            except (TooLargeError, SolverError) as error:
                warn(f"part of the report is left out: {error}")
    if claims := list(judged(problem.theory, findings.record)):
        findings.add(claims_table(claims).text(), theory=[asdict(claim) for claim in claims])
    if options.json:
        output.json(findings.record)
    else:
        output.text(*findings.sections)
    if canvas:
        _draw(canvas, problem, findings)
    if options.strict:
        outcomes = {claim.holds for claim in claims}
        return FALSE_CLAIM if False in outcomes else EXIT_CODES[None if None in outcomes else True]
    return EXIT_CODES[conservative]


def _add_coverage(problem: Problem, interval: Mapping[str, Any], findings: Findings) -> bool | None:
    verdicts = {}
    for name, a in problem.estimators.items():
        found = verdicts[name] = coverage(problem.design, a, **interval)
        keys = "holds", "lower", "upper", "critical_value", "searched_critical_value", "worst_case"
        findings.record["estimators"][name]["coverage"] = {k: getattr(found, k) for k in keys}
        findings.add(f"{name}: {found!r}")
    return all_hold([found.holds for found in verdicts.values()])


def _add_lengths(problem: Problem, options: Namespace, findings: Findings) -> None:
    if problem.prior is None:
        return
    task = Task.of(problem.design, options.criterion or "level", problem.prior, problem.constraints)
    if listed_generators(problem.design.cone)[1]:
        warn("no shortest interval can be verified on this cone, so lengths are left out.")
        return
    budget = Budget(time_limit=options.time_limit, tolerance=options.tolerance)
    result = compare_intervals(task, problem.estimators, findings.verdicts, budget)
    findings.optima = result.optima
    findings.add(result, optima=_optima_record(result.optima))
    for name, length in result.lengths.items():
        findings.record["estimators"][name]["length"] = length


def _optima_record(optima: Mapping[str, Solution]) -> dict[str, Any]:
    return {c: s.to_dict() | {"matrix": listed(s.matrix)} for c, s in optima.items()}


def _validity_record(verdict: Validity) -> dict[str, Any]:
    record: dict[str, Any] = {
        "conservative": verdict.conservative,
        "c1": asdict(verdict.c1),
        "c2": asdict(verdict.c2),
    }
    witness = verdict.witness and {
        "mean": verdict.witness.mean,
        "sigma": listed(verdict.witness.sigma),
        "bias": verdict.witness.bias,
        "parameter": verdict.witness.parameter,
    }
    if verdict.proof is not None:
        record["proof"] = verdict.proof.statement
    return record | {"tolerance": verdict.tolerance, "witness": witness}


def _validity_text(name: str, verdict: Validity) -> str:
    lines, witness = [f"{name}: {verdict!r}"], verdict.witness
    if witness is not None and verdict.proof is None and len(witness.mean) <= PRINT_LIMIT:
        label, values = ("μ", witness.mean) if witness.mean.any() else ("Σ", witness.sigma)
        start = f"  {label} = "
        lines.append(start + np.array2string(values, 100, 4, suppress_small=True, prefix=start))
    return "\n".join(lines)


def _add_optimality(problem: Problem, options: Namespace, findings: Findings) -> None:
    design = problem.design
    estimators = problem.estimators
    records = findings.record["estimators"]
    reduced = ReducedComparison(design, estimators, problem.prior, problem.constraints)
    if MeanSquaredError.takes(problem.prior):
        risks = reduced.risks()
        rows = [(name, r.target, _shown_bias(r), r.variance, r.mse) for name, r in risks.items()]
        headers = ["estimator", "target", "bias", "variance", "mse"]
        findings.add(Table("Under the prior", rows, headers, digits=6).text())
        for name, r in risks.items():
            records[name] |= {"bias": r.bias, "variance": r.variance}
    if problem.safeguard:
        warn("the optima of this report ignore the safeguards, which apply to conicvar solve.")
    limits = options.time_limit, options.tolerance
    result = reduced.comparison(findings.verdicts, options.criterion, *limits)
    findings.optima = result.optima
    findings.add(result, optima=_optima_record(result.optima), loewner=result.loewner)
    for name, standings in result.standings.items():
        for criterion, s in standings.items():
            records[name][criterion] = {"value": s.value, "gap": s.gap, "optimal": s.optimal}
            records[name]["left_out"] = s.left_out


def _shown_bias(risk: Risk) -> float:
    return 0.0 if abs(risk.bias) <= ROUNDING * abs(risk.target) else risk.bias


def _add_containment(problem: Problem, options: Namespace, findings: Findings) -> None:
    design, verdict = problem.design, containment(problem.design)
    small = design.size <= MATRIX_LIMIT
    record = {"holds": verdict.holds, "reason": verdict.reason, "eigenvalue": verdict.eigenvalue}
    record |= {name: getattr(verdict, name) if small else None for name in ("basis", "projector")}
    findings.add(verdict, containment=record)
    if verdict.holds is not False or design.means.dimension < design.size:
        return
    if small and (rival := undercut(design)):
        levels = {"level": rival.level, "et_level": rival.et_level, "direction": rival.direction}
        findings.add(rival, undercut=levels | {"matrix": listed(rival.matrix)})
    criterion = options.criterion or problem.criterion
    if MeanSquaredError.takes(problem.prior) and criterion and CRITERIA[criterion].needs_prior:
        cost = enlargement_cost(design, criterion, problem.prior, time_limit=options.time_limit)
        values = {"bare": cost.bare.value, "enlarged": cost.enlarged.value, "cost": cost.cost}
        findings.add(cost, enlargement={"criterion": criterion} | values)


def _add_impossibility(problem: Problem, options: Namespace, findings: Findings) -> None:
    verdict = impossibility(problem.design)
    record = {"holds": verdict.holds, "reason": verdict.reason, "bias_bound": verdict.bias_bound}
    findings.add(verdict, impossibility=record | {"v": verdict.v, "sigma": listed(verdict.sigma)})
    if verdict.holds is False:
        estimator = unbiased(problem.design)
        findings.record["unbiased"] = listed(estimator)
        rows = estimator and described(estimator, formula_of(estimator, problem.design.weights))
        if rows:
            findings.add(Table("The unbiased estimator of least norm", rows).text())


def _draw(canvas: Canvas, problem: Problem, findings: Findings) -> None:
    from conicvar import plots

    interval = interval_of(problem)
    if interval and not listed_generators(problem.design.cone)[1]:
        shown = dict[str, Any](problem.estimators)
        if problem.constraints.get("coverage") and findings.optima:
            shown["shortest"] = findings.optima["level"]
        plots.coverage(problem.design, shown, level=interval["level"], ax=canvas.axes(1)[0])
        canvas.save()
        return
    witnesses = [
        (name, v.witness) for name, v in findings.verdicts.items() if v.witness is not None
    ]
    axes = iter(
        canvas.axes(sum([True, bool(witnesses), MeanSquaredError.takes(problem.prior)]), 4.8, 4.8)
    )
    plots.spectrum(problem.design.weights, ax=next(axes))
    if witnesses:
        name, witness = witnesses[0]
        unit, time = next(problem.design.weights._declared_ids(), (None, None))
        if witness.mean.any():
            ax = plots.witness(witness.mean, unit=unit, time=time, ax=next(axes))
        else:
            ax = plots.heatmap(witness.sigma, ax=next(axes))
        ax.set_title(f"Witness against {name}: bias {witness.bias:.3g}", parse_math=False)
    if problem.prior is not None and MeanSquaredError.takes(problem.prior):
        optima = {
            f"least {CRITERIA[c].title}": s
            for c, s in findings.optima.items()
            if CRITERIA[c].needs_prior
        }
        plots.bias_against_deviation(
            problem.design, {**problem.estimators, **optima}, problem.prior, ax=next(axes)
        )
    canvas.save()
