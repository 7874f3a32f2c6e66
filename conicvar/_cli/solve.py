"""``conicvar solve``."""

from argparse import Namespace

from conicvar._claims.problem import Problem, criterion_of, row_labels, with_coverage
from conicvar._claims.proofs.optimum import prove_task
from conicvar._claims.proofs.proof import Proof
from conicvar._cli.output import Canvas, Output, alive, listed
from conicvar._files.export import export_matrix, exportable
from conicvar._files.problems import load_problem, require_prior
from conicvar._files.solutions import save_solution
from conicvar._programs.solve.task import Task
from conicvar._support.disk import writable
from conicvar._support.errors import ConicVarError

#: Up to this many rows, closed forms are checked against the SDP unless that is turned off.
CROSS_CHECK_LIMIT = 60


def run(options: Namespace, output: Output) -> int:
    canvas = options.plot and Canvas(options.plot)
    for path in filter(None, (options.save, options.proof)):
        writable(path)
    problem = with_coverage(load_problem(options.problem), options.coverage)
    require_prior(problem, options.criterion)
    if options.export:
        exportable(options.export, problem.design.size)
    proof = _proved(problem, options.criterion) if options.proof else None
    small = problem.design.size <= CROSS_CHECK_LIMIT
    names = ("criterion", "route", "solver", "tolerance", "time_limit", "memory_limit")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    with alive("solving", keeps_best=True) as watcher:
        solution = problem.solve(
            cross_check=small if options.cross_check is None else options.cross_check, **given
        )
    if options.json:
        shown = {"matrix": listed(solution.matrix)}
        bounds = proof and {"lower": str(proof.lower), "upper": str(proof.upper)}
        output.json(solution.to_dict() | shown | ({"proof": bounds} if proof else {}))
    else:
        output.text(problem.title, solution, *filter(None, [proof]))
    if proof:
        proof.save(options.proof)
    if options.export:
        export_matrix(solution, options.export)
    if options.save:
        save_solution(solution, options.save)
    if canvas:
        from conicvar import plots

        if solution.coverage is None:
            axes = canvas.axes(3, 4.6, 3.9)
            plots.correction(problem.design.weights, solution, axes=axes, **row_labels(problem))
        else:
            shown = {"shortest": solution}
            plots.coverage(problem.design, shown, level=solution.coverage, ax=canvas.axes(1)[0])
        canvas.save()
    if watcher.interrupted:
        raise KeyboardInterrupt  # The answer is out; the exit code still says what happened.
    return 0


def _proved(problem: Problem, criterion: str | None) -> Proof:
    if problem.safeguard:
        raise ConicVarError("exact proofs do not cover safeguards")
    with alive("proving"):
        name = criterion_of(problem, criterion)
        return prove_task(Task.of(problem.design, name, problem.prior, problem.constraints))
