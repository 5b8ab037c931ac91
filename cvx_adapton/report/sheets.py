"""One table for a terminal, a notebook and a paper. Whatever a cell holds stays text."""

import html
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from .tables import printable, text_table

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, [ and * would be read as its options
    "*": "{*}",
    "±": r"$\pm$",
    "×": r"$\times$",
    "√": r"$\surd$",
    "⋆": r"$^\star$",
    "∞": r"$\infty$",
}
_LATEX |= {
    letter: f"$\\{unicodedata.name(letter).split()[-1].lower().replace('lamda', 'lambda')}$"
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}


def latex_text(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


@dataclass(frozen=True)
class Sheet:
    """The first column names the rows."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        return f"{printable(self.title)}\n{text_table(self.header, self.rows)}"

    def latex(self) -> str:
        """A ``tabular`` that needs no package, under its title as a comment."""
        header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in (self.header, *self.rows))
        begin = rf"\begin{{tabular}}{{l{'r' * (len(self.header) - 1)}}}"
        rule = r"\hline"
        return "\n".join([f"% {latex_text(self.title)}", begin, rule, header, rule, *rows, rule, r"\end{tabular}"])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        # The classes keep a notebook from typesetting what lies between dollar signs.
        start = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{start}<caption>{html.escape(self.title)}</caption>{line('th', self.header)}{body}</table>"
