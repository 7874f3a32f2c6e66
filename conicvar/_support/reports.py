"""Tables for terminals, notebooks and LaTeX. Users' text stays text in each."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from textwrap import fill
from typing import Any

from conicvar._support.console import printable

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, a leading bracket or star would be read as its argument.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


@dataclass(frozen=True)
class Table:
    """A titled table with footnotes. Without `headers` it lists labelled facts."""

    title: str
    rows: Sequence[Sequence[Any]]
    headers: Sequence[str] = ()
    notes: Sequence[str] = ()
    digits: int = 8
    #: A line that belongs under the table in every format.
    caption: str = ""
    #: If given, numbers have so many decimals, in place of `digits` significant ones.
    decimals: int | None = None

    def text(self) -> str:
        """Symbols that stdout cannot show are spelled out first, so that the columns line up."""
        return replace(
            self,
            title=printable(self.title),
            rows=[[printable(self._cell(cell)) for cell in row] for row in self.rows],
            headers=[printable(str(header)) for header in self.headers],
            notes=[printable(note) for note in self.notes],
            caption=printable(self.caption),
        )._laid_out()

    def _laid_out(self) -> str:
        if self.headers:
            body = self._render("simple")
        else:
            width = max(len(label) for label, _ in self.rows) + 4
            body = "\n".join(
                _beside(f"  {label}".ljust(width), self._cell(value)) for label, value in self.rows
            )
        notes = (fill(f"Note: {note}", 100, subsequent_indent="  ") for note in self.notes)
        return "\n".join([self.title, body, *filter(None, [fill(self.caption, 100)]), *notes])

    def html(self) -> str:
        lines = filter(None, [self.caption, *self.notes])
        notes = "".join(f"<p><small>{html.escape(line)}</small></p>" for line in lines)
        body = re.sub(r"(<td[^>]*>)([^<]*\n[^<]*)", r"\1<pre>\2</pre>", self._render("html"))
        return f"<p><strong>{html.escape(self.title)}</strong></p>{body}{notes}"

    def latex(self) -> str:
        head, *body = (
            " & ".join(in_latex(self._cell(cell)) for cell in row) + r" \\"
            for row in [self.headers, *self.rows]
        )
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.headers) - 1)}}}"
        caption = rf"\multicolumn{{{len(self.headers)}}}{{l}}{{{in_latex(self.caption)}}}"
        foot = [r"\hline", *([caption] if self.caption else []), r"\end{tabular}"]
        return "\n".join([begin, r"\hline", head, r"\hline", *body, *foot])

    def _cell(self, value: Any) -> str:
        style = f".{self.digits}g" if self.decimals is None else f"z.{self.decimals}f"
        return f"{value + 0.0:{style}}" if isinstance(value, float) else str(value)

    def _render(self, style: str) -> str:
        from tabulate import tabulate

        cells = [[self._cell(cell) for cell in row] for row in self.rows]
        align = ["left", *["right"] * (len(self.headers) - 1)] if self.headers else ["left"] * 2
        return str(tabulate(cells, self.headers, style, disable_numparse=True, colalign=align))


def in_latex(text: str) -> str:
    return text.translate(str.maketrans(_LATEX))


def _beside(label: str, text: str) -> str:
    """Text that has lines of its own, such as a matrix, keeps them."""
    margin = " " * len(label)
    if "\n" in text:
        return label + text.replace("\n", f"\n{margin}")
    return fill(text, 100, initial_indent=label, subsequent_indent=margin)


def matrix_text(cells: Sequence[Sequence[str]]) -> str:
    """Rows of text, in columns that are aligned on the right."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in cells)


class Report:
    """Gives a result its terminal and notebook display, from one table."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


def table_of(report: Report) -> Table:
    return report._table()
