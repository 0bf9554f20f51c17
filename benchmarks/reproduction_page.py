"""Write docs/reproduction-tables.md from the tables.md that `fairneg reproduce` leaves."""

import argparse
import re
from pathlib import Path

HEADER = """\
# Reproduction tables

This page is generated; do not edit it. It is the output of
[the `fairneg reproduce` commands](reproduction.md#what-was-run), copied here by:

    python -m benchmarks.reproduction_page runs/reproduce

All figures are on the test split. Each cell is our mean over the seeds ± half of its 95% interval,
with the paper's figure in brackets. A verdict is a paired t-test, with Holm's correction over all
baselines and both objectives.

"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the --out folder of `fairneg reproduce`")
    parser.add_argument("--page", type=Path, default=Path("docs/reproduction-tables.md"))
    options = parser.parse_args()
    tables = (options.folder / "tables.md").read_text(encoding="utf-8")
    options.page.write_text(HEADER + re.sub(r"(?m)^### ", "## ", tables), encoding="utf-8")


if __name__ == "__main__":
    main()
