"""Lets the manual be plain files in the repository, and notebooks that MyST-NB runs on the site."""

import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

import conicvar as cv
from conicvar.plots._explorer.page import page as explorer

#: Sphinx reads one folder, so these are copied into it.
BESIDE_THE_DOCS = ("notebooks", "problems")
NOTEBOOK = """---
file_format: mystnb
kernelspec: {name: python3, language: python}
---
"""
#: A block of code, and any output that is stored after it for readers of the file.
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n.*?^```\n)?", re.M | re.S)
PUBLIC_NAME = re.compile(r"(cv\.)?([\w.]+)(\(.*\))?")


def copy_folders(app, _):
    for name in BESIDE_THE_DOCS:
        shutil.rmtree(app.srcdir / name, ignore_errors=True)
        shutil.copytree(app.srcdir.parent / name, app.srcdir / name)
    os.environ.setdefault("OMP_NUM_THREADS", "1")  # Pages are run side by side.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def hidden_cell(code):
    return f"```{{code-cell}} ipython3\n:tags: [remove-input]\n{code}```\n"


def as_cell(block):
    language, code = block.groups()
    if language == "python":
        return f"```{{code-cell}} ipython3\n{code}```\n"
    return f"```sh\n{code}```\n" + hidden_cell(
        f"import subprocess\nprint(subprocess.check_output(['sh', '-ec', {code!r}], text=True))\n"
    )


def gallery_page(name, problem):
    comment = re.match(r"(?:#.*\n)+", problem)[0]
    summary = re.sub(r"([*_$<\\])", r"\\\1", re.sub(r"^# ?", "", comment, flags=re.M))
    return (
        f"# {tomllib.loads(problem)['title']}\n\n{summary}\n"
        f"```toml\n{problem.removeprefix(comment)}```\n\n## The optimum\n\n"
        f"```sh\nconicvar example {name} > {name}.toml\n"
        f"conicvar solve {name}.toml --plot {name}.png\n```\n\n"
        + hidden_cell(f"from IPython.display import Image\nImage('{name}.png')\n")
        + f"\n## The claims\n\n```sh\nconicvar check {name}.toml --strict\n```\n"
    )


def prepare(app, name, source):
    path, text = app.env.doc2path(name), source[0]
    if path.suffix == ".toml":
        text = gallery_page(path.stem, text)
    if path.suffix in (".md", ".toml"):
        text = re.sub(rf"\]\(\.\./(?={'|'.join(BESIDE_THE_DOCS)})", "](", text)
        text, cells = BLOCK.subn(as_cell, text)
        source[0] = NOTEBOOK + text if cells else text


def link_names(app, tree):
    """Make `cv.solve`, `cones.Band(n)` and `Solution` links to their entries."""
    for node in list(tree.findall(nodes.literal)):
        match = PUBLIC_NAME.fullmatch(node.astext())
        if not match or isinstance(node.parent, pending_xref | nodes.reference):
            continue
        prefix, name, _ = match.groups()
        # A plain word such as `check` may be a command, a key or a method, unless it heads a row.
        cell = node.parent.parent
        heads_a_row = isinstance(cell, nodes.entry) and cell is cell.parent[0]
        is_function = prefix or not name.isalpha() or (heads_a_row and app.env.docname == "api")
        if name[0].isupper() or (is_function and name.partition(".")[0] in cv.__all__):
            target = name if name[0].isupper() else f"conicvar.{name}"
            link = pending_xref(refdomain="py", reftype="obj", reftarget=target, refspecific=True)
            link += node.deepcopy()
            node.replace_self(link)


def write_explorer(app, error):
    if error is None and app.builder.format == "html":
        (app.outdir / "explorer.html").write_text(explorer(), encoding="utf-8")


def setup(app):
    # It only copies files at the end, but does not declare that, and would make the build serial.
    app.setup_extension("sphinx-mathjax-offline")
    app.extensions["sphinx-mathjax-offline"].parallel_read_safe = True
    app.connect("config-inited", copy_folders)
    app.connect("source-read", prepare)
    app.connect("doctree-read", link_names)
    app.connect("build-finished", write_explorer)
    return {"parallel_read_safe": True}
