"""``conicvar verify``."""

from argparse import Namespace
from importlib import resources

from conicvar._claims.proofs import checker
from conicvar._cli.output import Output
from conicvar._support.errors import ConicVarError


def run(options: Namespace, output: Output) -> int:
    if options.print_checker == (options.proof is not None):
        raise ConicVarError("give either a proof file or --print-checker")
    if options.print_checker:
        print(resources.files("conicvar._claims.proofs").joinpath("checker.py").read_text(), end="")
        return 0
    return checker.main(str(options.proof))
