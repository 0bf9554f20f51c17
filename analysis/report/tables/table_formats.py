"""Render a table as CSV, Markdown or LaTeX, with users' text escaped for each format."""

import unicodedata
from dataclasses import dataclass, replace

import pandas as pd

from fairneg.serving.model_card import markdown_text
from fairneg.system.spreadsheets import as_text

BEST, SECOND = 1, 2


@dataclass(frozen=True)
class Cell:
    """A table cell. `rank` is BEST, SECOND or 0, and a `number` is right-aligned."""

    text: str
    number: bool = False
    rank: int = 0
    is_command: bool = False


@dataclass(frozen=True)
class Table:
    """A table with rounded `rows` for display and full-precision `data` for the CSV file.

    One that `is_typeset` also comes as Markdown and LaTeX.
    """

    name: str
    title: str
    caption: str
    header: list[str]
    rows: list[list[Cell]]
    data: pd.DataFrame
    is_typeset: bool = True

    def under(self, protocol: str) -> "Table":
        """Return the table with its evaluation protocol in the caption, and in a last column."""
        caption = f"{self.caption} Protocol: {protocol}."
        return replace(self, caption=caption, data=self.data.assign(protocol=protocol))

    @property
    def numeric(self) -> list[bool]:
        """A flag per column that is true if the column holds numbers."""
        return [any(cell.number for cell in column) for column in zip(*self.rows, strict=True)]


def to_csv(table: Table) -> str:
    """Return the table as CSV, with a byte-order mark so that spreadsheets read it as UTF-8."""
    safe = table.data.map(lambda value: as_text(value) if isinstance(value, str) else value)
    return "\ufeff" + safe.rename(columns=as_text).to_csv(index=False, lineterminator="\r\n")


def to_markdown(table: Table) -> str:
    """Return the table as GitHub Markdown, under its title and caption."""
    marks = {0: "{}", BEST: "**{}**", SECOND: "<ins>{}</ins>"}
    lines = [
        [markdown_text(name) for name in table.header],
        ["--:" if numeric else "---" for numeric in table.numeric],
        *([marks[c.rank].format(markdown_text(c.text)) for c in row] for row in table.rows),
    ]
    body = "\n".join(f"| {' | '.join(line)} |" for line in lines)
    return f"## {markdown_text(table.title)}\n\n{markdown_text(table.caption)}\n\n{body}\n"


_LATEX = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "`": r"\textasciigrave{}",
    "-": "-{}",
    "±": r"$\pm$",
    "†": r"\dag{}",
    "ß": r"\ss{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
# pdfLaTeX has no glyph for most of Unicode, and would stop. It gets the code point instead.
_PRELUDE = r"""\providecommand{\unicodechar}[2]{\ifdefined\Umathchar #1\else [U+#2]\fi}%
\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}%
\providecommand{\bottomrule}{\hline}%
"""
_DOCUMENT = r"""\documentclass{article}
\usepackage[landscape,margin=15mm]{geometry}
\usepackage{booktabs,graphicx}
\ifdefined\Umathchar
  \usepackage{fontspec}
  \IfFontExistsTF{Noto Serif CJK JP}{\newfontfamily\wide{Noto Serif CJK JP}}{\let\wide\relax}
  \newcommand{\unicodechar}[2]{{\iffontchar\font"#2 \else\wide\fi #1}}
\fi
\newcommand{\fitted}[1]{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{#1}}
\setlength{\parindent}{0pt}
\begin{document}
%s
\end{document}
"""


def _latex_character(character: str) -> str:
    base, *marks = list(unicodedata.normalize("NFD", character))
    if (character.isascii() and character.isprintable()) or character in _LATEX:
        return _LATEX.get(character, character)
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    printable = character if character.isprintable() else ""
    return f"\\unicodechar{{{printable}}}{{{ord(character):04X}}}"


def latex_text(text: str) -> str:
    """Escape text for LaTeX. An engine that cannot print a character prints its code point."""
    return "".join(map(_latex_character, " ".join(text.split())))


def _latex_cell(cell: Cell) -> str:
    mean, sign, spread = cell.text.partition(" ± ") if cell.number else (cell.text, "", "")
    text = latex_text(mean).replace("-{}", "$-$") if cell.number else latex_text(mean)
    marked = {0: "{%s}", BEST: r"\textbf{%s}", SECOND: r"\underline{%s}"}[cell.rank] % text
    return marked + (rf"{{\scriptsize\,$\pm${spread}}}" if sign else "")


def to_latex(table: Table) -> str:
    """Return a `tabular` to `\\input`. It needs no package, and uses booktabs if loaded."""
    header = [_latex_cell(Cell(name)) for name in table.header]
    head, *body = (
        " & ".join(cells) + r" \\"
        for cells in (header, *(map(_latex_cell, row) for row in table.rows))
    )
    columns = "".join("r" if numeric else "l" for numeric in table.numeric)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule", *body]
    return _PRELUDE + "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def latex_document(tables: list[Table], prefix: str = "", ending: str = "") -> str:
    """Return a whole LaTeX document of each table's `to_latex` file, and `ending`."""
    body = "\n".join(
        f"\\section*{{{latex_text(table.title)}}}\n{latex_text(table.caption)}\n\n\\medskip\n"
        f"\\fitted{{\\input{{{prefix}{table.name}.tex}}}}"
        for table in tables
    )
    return _DOCUMENT % (body + ending)
