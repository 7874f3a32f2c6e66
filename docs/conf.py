"""Builds the manual: ``sphinx-build -W -j auto docs site``. `_sphinx/pages.py` feeds it."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent / "_sphinx"))

project = html_title = "conicvar"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "pages",
]
source_suffix = {".rst": "restructuredtext"} | dict.fromkeys([".md", ".ipynb", ".toml"], "myst-nb")
exclude_patterns = ["_sphinx"]
templates_path = ["_sphinx/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 1800
nb_execution_raise_on_error = nb_execution_show_tb = True
nb_merge_streams = True
nb_output_stderr = "remove"  # The reports repeat each warning.
nb_ipywidgets_js = {}  # It would come from the network.

default_role = "literal"
highlight_language = "text"
smartquotes = False  # A prime is a transpose.
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
autosummary_ignore_module_all = False
autosummary_imported_members = True
autosummary_context = {"made_by_users": ["Design", "FixedMeansScenario", "PanelScenario"]}
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["_sphinx/static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
html_show_search_summary = False  # A browser may not fetch the pages from a disk.
