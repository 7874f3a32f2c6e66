"""``conicvar solve``."""

from argparse import Namespace

from conicvar._cli.output import Canvas, Output, alive
from conicvar._files.disk import writable
from conicvar._files.problems import load_problem
from conicvar._files.solutions import save_solution

#: Up to this many rows, closed forms are checked against the SDP unless that is turned off.
CROSS_CHECK_LIMIT = 60


def run(options: Namespace, output: Output) -> int:
    canvas = options.plot and Canvas(options.plot)
    if options.save:
        writable(options.save)
    problem = load_problem(options.problem)
    small = problem.design.size <= CROSS_CHECK_LIMIT
    names = ("criterion", "route", "solver", "tolerance", "time_limit", "memory_limit")
    given = {name: value for name in names if (value := getattr(options, name)) is not None}
    with alive("solving", keeps_best=True) as watcher:
        solution = problem.solve(
            cross_check=small if options.cross_check is None else options.cross_check, **given
        )
    if options.json:
        output.json(solution.to_dict())
    else:
        output.text(problem.title, solution)
    if options.save:
        save_solution(solution, options.save)
    if canvas:
        from conicvar import plots

        plots.correction(problem.design.weights, solution, axes=canvas.axes(3, 4.0, 3.6))
        canvas.save()
    if watcher.interrupted:
        raise KeyboardInterrupt  # The answer is out; the exit code still says what happened.
    return 0
