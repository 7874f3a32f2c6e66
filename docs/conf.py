"""Builds the manual: ``sphinx-build -W docs site``."""

project = "conicvar"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme_options = {"page_width": "1150px"}
html_show_copyright = False


def write_explorer(app, error):
    from conicvar._explorer.page import page

    if error is None and app.builder.format == "html":
        (app.outdir / "explorer.html").write_text(page(), encoding="utf-8")


def setup(app):
    app.connect("build-finished", write_explorer)
