"""``conicvar explore``."""

from argparse import Namespace
from importlib.util import find_spec

from conicvar._cli.output import Output, alive
from conicvar._files.problems import load_problem
from conicvar._support.disk import atomic_write, writable
from conicvar._support.errors import ConicVarError, missing_extra


def run(options: Namespace, output: Output) -> int:
    if find_spec("plotly") is None:
        raise missing_extra("the explorer", "explore")
    from conicvar.plots._explorer.page import page

    path = writable(options.page)
    if path.suffix.lower() not in (".html", ".htm"):
        raise ConicVarError(f"{path} must end in .html; to draw a problem file, use --problem")
    with alive("drawing"):
        content = page(options.problem and load_problem(options.problem))
    with atomic_write(path) as file:
        file.write(content.encode())
    output.text(f"Wrote {path}. Open it in a browser; it needs no network.")
    return 0
