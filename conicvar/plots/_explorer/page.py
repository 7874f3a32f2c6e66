"""Puts the views, plotly and the template together."""

import warnings
from html import escape
from importlib import resources
from itertools import product
from string import Template

from plotly.io.json import to_json_plotly
from plotly.offline import get_plotlyjs

from conicvar._claims.problem import Problem
from conicvar._support import progress
from conicvar._support.errors import ConicVarWarning
from conicvar.plots._explorer.views import Control, View, own_views, standard_views


def page(problem: Problem | None = None) -> str:
    views = [*([] if problem is None else own_views(problem)), *standard_views()]
    template = resources.files("conicvar.plots._explorer").joinpath("page.html").read_text("utf-8")
    return Template(template).substitute(views="".join(map(_section, views)), plotly=get_plotlyjs())


def _section(view: View) -> str:
    progress.report(view.title)
    with warnings.catch_warnings():  # With two rows, every estimator has few degrees of freedom.
        warnings.filterwarnings("ignore", ".*is degenerate", ConicVarWarning)
        frames = {
            ",".join(str(place) for place, _ in chosen): view.draw(*(value for _, value in chosen))
            for chosen in product(*(enumerate(c.choices.values()) for c in view.controls))
        }
    data = to_json_plotly({key: figure.to_dict() for key, figure in frames.items()})
    return (
        f"<section><h2>{escape(view.title)}</h2>"
        f"<form>{''.join(map(_control, view.controls))}</form><figure></figure>"
        f"<p>{escape(view.notice)}</p>"
        f'<script type="application/json">{data}</script></section>\n'
    )


def _control(control: Control) -> str:
    names = list(map(escape, control.choices))
    if control.is_slider:
        field = (
            f'<input type="range" max="{len(names) - 1}" value="{control.start}" '
            f'data-names="{"|".join(names)}"><span></span>'
        )
    else:
        options = "".join(f'<option value="{k}">{name}</option>' for k, name in enumerate(names))
        field = f"<select>{options}</select>"
    return f"<label>{escape(control.label)} {field}</label>"
