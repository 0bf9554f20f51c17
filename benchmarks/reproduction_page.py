"""Update docs/reproduction-tables.md from the tables.md files that `fairneg reproduce` leaves.

The whole reproduction takes hours, so it is run in parts. A part's rows replace those of the same
table and method, and all other rows of the page stay.
"""

import argparse
import re
from dataclasses import dataclass, field
from pathlib import Path

from sweeps.reproduction.plan import RECIPE

HEADER = """\
# Reproduction tables

This page is generated; do not edit it. It is the output of
[the `fairneg reproduce` commands](reproduction.md#what-was-run), merged by:

    python -m benchmarks.reproduction_page FOLDER...

All figures are on the test split. Each cell is our mean over the seeds ± half of its 95% interval,
with the paper's figure in brackets. A deterministic method has no interval. A verdict is a paired
t-test, with Holm's correction over the tests of the same command.
[What was run](reproduction.md#what-was-run) says which rows were tuned.
"""


@dataclass
class Section:
    """The part of the page on one data set and backbone."""

    heading: str
    paragraphs: dict[str, str] = field(default_factory=dict)
    tables: dict[str, dict[str, str]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)

    def markdown(self) -> str:
        tables = (
            "\n".join([header, *sorted(rows.values(), key=lambda row: "+ rerank" in row)])
            for header, rows in self.tables.items()
        )
        blocks = [f"## {self.heading}", *self.paragraphs.values(), *tables]
        return "\n\n".join([*blocks, "\n".join(self.notes.values())]).strip()


def merge(sections: dict[tuple[str, str], Section], text: str) -> None:
    """Add the sections of a page or a tables.md, replacing older headings, rows and notes."""
    for chunk in re.split(r"(?m)^#{2,3} ", text)[1:]:
        heading, *lines = chunk.splitlines()
        data, backbone = heading.partition(":")[0].split(", ")
        section = sections.setdefault((backbone, data), Section(heading))
        section.heading = heading
        for line in filter(None, lines):
            if line.startswith("| method"):
                rows = section.tables.setdefault(line, {})
            elif line.startswith("|"):
                rows[line.split("|")[1]] = line
            elif line.startswith("- "):
                section.notes[line.partition(":")[0]] = line
            else:
                section.paragraphs[line] = line


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", type=Path, nargs="+", help="`fairneg reproduce --out` folders")
    parser.add_argument("--page", type=Path, default=Path("docs/reproduction-tables.md"))
    parser.add_argument("--replace", action="store_true", help="drop what the page holds")
    options = parser.parse_args()
    files = [folder / "tables.md" for folder in options.folders]
    sections: dict[tuple[str, str], Section] = {}
    for file in files if options.replace else [options.page, *files]:
        merge(sections, file.read_text(encoding="utf-8"))
    order = [(backbone, data) for backbone in RECIPE["backbones"] for data in RECIPE["data"]]
    blocks = [sections[key].markdown() for key in order if key in sections]
    options.page.write_text("\n".join([HEADER, "\n\n".join(blocks), ""]), encoding="utf-8")


if __name__ == "__main__":
    main()
