"""Print results as Markdown, ready for the docs."""

import os
from collections.abc import Mapping, Sequence

from sweeps.cluster.node_probe import processor


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    """Print a Markdown table with one row per mapping and one column per key."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    print(*(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n", flush=True)


def print_machine() -> None:
    """Print the processor, and a warning if the machine is busy."""
    print(f"{processor()}, {os.cpu_count()} cores.")
    if (load := os.getloadavg()[0]) > 0.7:
        print(f"The load average is {load:.1f}: times are only reliable on an idle machine.")
    print(flush=True)
