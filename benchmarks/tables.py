"""Print results as Markdown, ready for the docs."""

import os
import platform
import re
from collections.abc import Mapping, Sequence
from pathlib import Path


def print_table(rows: Sequence[Mapping[str, object]]) -> None:
    """Print a Markdown table with one row per mapping and one column per key."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in rows)]
    print(*(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n", flush=True)


def print_machine() -> None:
    """Print the processor, and a warning if the machine is busy."""
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    print(f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores.")
    if (load := os.getloadavg()[0]) > 0.7:
        print(f"The load average is {load:.1f}: times are only reliable on an idle machine.")
    print(flush=True)
