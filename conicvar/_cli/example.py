"""``conicvar example``."""

import io
import sys
from argparse import Namespace

from conicvar._cli.output import Output
from conicvar._files import gallery
from conicvar._support.reports import Table


def run(options: Namespace, output: Output) -> int:
    if options.name is None:
        rows = [(name, gallery.example_title(name)) for name in gallery.examples()]
        output.text(
            Table("Examples; print one with `conicvar example NAME > problem.toml`", rows).text()
        )
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8 on every platform.
    output.text(gallery.example_text(options.name).rstrip())
    return 0
