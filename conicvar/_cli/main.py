"""Parses the command line and turns errors into exit codes. Commands are imported when run."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from conicvar import __version__
from conicvar._support.disk import protecting_inputs
from conicvar._support.errors import ConicVarError

BAD_INPUT, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        from conicvar._cli.output import collected_warnings

        with collected_warnings() as output, protecting_inputs():
            status: int = import_module(f"conicvar._cli.{options.command}").run(options, output)
        sys.stdout.flush()
        return status
    except (ConicVarError, MemoryError) as error:
        message = str(error) or "out of memory"
        print(f"conicvar: error: {message}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("conicvar: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


class _Single(argparse.Action):
    """A flag that takes one value, and refuses a second."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        earlier = vars(namespace).setdefault("given", {}).setdefault(self.dest, values)
        if earlier != values:
            remedy = ". To cluster on several columns, use --cluster" if flag == "--unit" else ""
            parser.error(f"{flag} was given twice, as {earlier} and as {values}{remedy}")
        setattr(namespace, self.dest, values)


class _Marks(argparse.Action):
    """Collects the marks. The flag by itself adds the empty one, which says that the list is
    whole."""

    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        setattr(namespace, self.dest, [*(getattr(namespace, self.dest) or []), *(values or [""])])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="conicvar",
        description="Optimal conservative variance estimators, and ET standard errors.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"conicvar {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *, reports: bool = True, plots: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.register("action", None, _Single)
        if reports:
            sub.add_argument("--json", action="store_true", help="print one JSON object")
        if reports and plots:
            sub.add_argument(
                "--plot", type=Path, metavar="FILE", help="save a figure (PNG, PDF, SVG)"
            )
        return sub

    _add_solve(command("solve", "find the optimal conservative estimator for a problem file"))
    _add_check(command("check", "test estimators; exits 1 if one is invalid, 3 if undecided"))
    verify = command("verify", "check a proof; exits 1 if it does not hold", reports=False)
    verify.add_argument("proof", nargs="?", type=Path, metavar="PROOF.json")
    verify.add_argument("--print-checker", action="store_true", help="print a stand-alone checker")
    explore = command("explore", "write an interactive page on cones and duals", reports=False)
    explore.add_argument("page", type=Path, metavar="OUT.html")
    explore.add_argument("--problem", type=Path, metavar="FILE", help="also draw this 2 x 2 design")
    example = command("example", "list the example problems, or print one", reports=False)
    example.add_argument("name", nargs="?", metavar="NAME")
    _add_regress(command("regress", "fit a regression, with tests that hold their level"))
    _add_experiment(
        command("experiment", "estimate the effect in a randomised experiment", plots=False)
    )
    _add_simulate(command("simulate", "run the paper's Table 1, or your own design"))
    return parser


def _add_problem(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.toml")
    parser.add_argument(
        "--criterion",
        type=str.lower,
        help="minimal_correction, level, mse or minimax; overrides the file",
    )
    parser.add_argument(
        "--coverage", type=float, metavar="LEVEL", help="ask about intervals with this coverage"
    )
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    parser.add_argument("--tolerance", type=float, metavar="GAP", help="stop at this verified gap")


def _add_solve(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    parser.add_argument("--save", type=Path, metavar="FILE", help="save the solution (.npz)")
    parser.add_argument("--export", type=Path, metavar="FILE", help="write A (.csv or .tex)")
    parser.add_argument("--proof", type=Path, metavar="FILE", help="write an exact proof (JSON)")
    parser.add_argument("--route", default="auto", help="auto, or sdp for the unreduced SDP")
    parser.add_argument(
        "--solver",
        help="clarabel, scs, sdpa, or another that a report names (default: the quickest)",
    )
    parser.add_argument("--memory-limit", type=float, metavar="GB", help="default: 8")
    parser.add_argument(
        "--cross-check",
        action=argparse.BooleanOptionalAction,
        help="run the SDP beside a closed form (default: up to 60 rows)",
    )


def _add_check(parser: argparse.ArgumentParser) -> None:
    _add_problem(parser)
    parser.add_argument(
        "--estimator", action="append", metavar="NAME", help="one of the file's, et or plug_in"
    )
    parser.add_argument("--exact", action="store_true", help="prove each verdict on validity")
    parser.add_argument(
        "--strict",
        action="store_true",
        help="exit by the claims under [theory] instead: 4 if one is false, 3 if undecided",
    )
    parser.add_argument("--validity-only", action="store_true", help="skip everything else")


def _add_regress(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a table, or - for standard input")
    parser.add_argument(
        "--formula",
        required=True,
        action="append",
        help='such as "y ~ x + lag(z) | firm"; repeat it for a table of several models',
    )
    parser.add_argument("--unit", metavar="COLUMN")
    parser.add_argument("--time", metavar="COLUMN")
    parser.add_argument(
        "--absorb", nargs="+", action="extend", metavar="COLUMN", help="fixed effects"
    )
    parser.add_argument("--drop-singletons", action="store_true", help="of the fixed effects")
    parser.add_argument("--weights", metavar="COLUMN", help="analytic weights")
    parser.add_argument("--weights-are", help="population, or inverse_variance")
    parser.add_argument("--frequency-weights", metavar="COLUMN", help="counts of identical rows")
    parser.add_argument(
        "--method",
        default="auto",
        help="auto (default), et, shortest, cr3, cr2, hc3, optimal, cgm, chs, ...",
    )
    parser.add_argument("--lags", type=_lags, default="auto", help="a number, or auto (default)")
    parser.add_argument(
        "--window", type=int, help="periods, or cutoffs, that cr3 leaves out at a time"
    )
    parser.add_argument("--kernel", help="of the lags (default: bartlett)")
    parser.add_argument("--spacing", default="observed", help="lags count observed or real periods")
    parser.add_argument("--small-sample", default="none", help="residual, per_term or min_clusters")
    parser.add_argument("--eigenvalue-correction", action="store_true")
    parser.add_argument("--compare", action="store_true", help="show the paper's other methods too")
    parser.add_argument(
        "--audit", action="store_true", help="show how far each error can be trusted"
    )
    parser.add_argument(
        "--panel", nargs=2, metavar=("UNIT", "TIME"), help="ids for lag, lead and diff alone"
    )
    parser.add_argument(
        "--inference", default="auto", help="auto (default), normal, t, satterthwaite or adjusted"
    )
    parser.add_argument("--accuracy", type=float, help="of an iterative ET (default: 1e-4)")
    _add_tables(parser)
    other = parser.add_argument_group("other kinds of dependence, in place of --unit")
    kinds = other.add_mutually_exclusive_group()
    kinds.add_argument("--cluster", nargs="+", action="extend", metavar="COLUMN")
    kinds.add_argument("--coordinates", nargs=2, metavar=("LATITUDE", "LONGITUDE"))
    kinds.add_argument("--dyad", nargs=2, metavar=("FIRST", "SECOND"))
    kinds.add_argument("--network", type=Path, metavar="FILE", help="an edge list or a matrix")
    other.add_argument("--cutoff", type=float, metavar="KM", help="for --coordinates")
    other.add_argument(
        "--spatial-kernel", metavar="KERNEL", help="uniform (default), bartlett, ..."
    )
    other.add_argument("--planar", action="store_true", help="the coordinates are x and y")
    other.add_argument("--combine", help="places and lags: product (default) or sum")
    other.add_argument("--node", metavar="COLUMN", help="each row's node in the --network")
    other.add_argument("--network-sheet", metavar="SHEET", help="if the --network has several")
    other.add_argument("--hops", type=int, help="for --network (default: 1)")
    reading = _add_reading(parser)
    reading.add_argument("--date-format", metavar="FORMAT", help="of the periods, as %%d/%%m/%%Y")


def _add_experiment(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a table, or - for standard input")
    parser.add_argument("--formula", required=True, help='such as "y ~ treated"')
    parser.add_argument(
        "--blocks", nargs="+", action="extend", metavar="COLUMN", help="the blocks or pairs"
    )
    parser.add_argument(
        "--clusters",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="what was assigned as a whole",
    )
    parser.add_argument(
        "--moderators",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="what the effect may vary with",
    )
    parser.add_argument(
        "--covariates",
        nargs="+",
        action="extend",
        metavar="TERM",
        help="what to adjust for: columns, or terms such as 'C(site)' and 'log(sales)'",
    )
    parser.add_argument(
        "--adjustment",
        help="within_blocks (the default with blocks), or across_blocks",
    )
    parser.add_argument("--weights", help=argparse.SUPPRESS)  # It is refused, with advice.
    parser.add_argument("--control", metavar="LABEL", help="of the control arm (default: detected)")
    parser.add_argument("--compare", action="store_true", help="show the standard estimators too")
    _add_tables(parser)
    _add_reading(parser)


def _add_tables(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--latex", action="store_true", help="print a LaTeX table")
    parser.add_argument(
        "--table", type=Path, metavar="FILE", help="save a table (.txt, .tex, .html or .docx)"
    )
    parser.add_argument("--digits", type=int, help="decimals (default: 3 in a table of models)")


def _add_reading(parser: argparse.ArgumentParser) -> Any:
    reading = parser.add_argument_group("reading the file (each is detected unless given)")
    reading.add_argument("--encoding")
    reading.add_argument("--separator")
    reading.add_argument("--decimal", choices=[".", ","], metavar="MARK")
    reading.add_argument("--sheet", help="of a workbook, or a data frame of an R file")
    reading.add_argument(
        "--missing", nargs="*", action=_Marks, metavar="MARK", help="marks of a missing value"
    )
    reading.add_argument(
        "--header", type=int, metavar="LINE", help="the line that names the columns, from 1"
    )
    reading.add_argument(
        "--skip",
        nargs="*",
        type=int,
        action="extend",
        metavar="LINE",
        help="lines that are not data",
    )
    return reading


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rows",
        nargs="+",
        action="extend",
        metavar="ROW",
        help="of Table 1, I to VIII (default: all)",
    )
    parser.add_argument("--replications", type=int, default=1000, help="default: 1000")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=-1, help="default: one on each core")
    parser.add_argument(
        "--write-panel", type=Path, metavar="FILE", help="write one panel as CSV instead"
    )
    own = parser.add_argument_group("your own design")
    own.add_argument("--units", type=int, help="default: 50")
    own.add_argument("--periods", type=int, help="default: 120")
    own.add_argument("--lags", type=_lags, help="default: auto, or 2 with --fixed-means")
    own.add_argument("--rho", type=float, help="persistence of the period effects (default: 0.5)")
    own.add_argument("--kappa", type=float, help="slope heterogeneity (default: 0.8)")
    own.add_argument("--delta", type=float, help="level heterogeneity (default: 0)")
    own.add_argument("--fixed-means", action="store_true", help="fixed means and a known variance")
    own.add_argument("--amplitude", type=float, help="of the fixed means (default: 1)")


def _lags(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
