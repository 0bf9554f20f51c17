"""Measure the time and the memory of `fairneg recommend --out` for all users of a large model.

The embeddings are random, since their values bear on neither. Memory is the command's peak resident
size. `beyond the model` takes off the peak of the same command for one user.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks.tables import print_machine, print_table
from fairneg import Embeddings, save_model, train
from fairneg.data import Interactions, generate

_DIM, _KNOWN_ITEMS = 32, 10
# The command prints its own peak: the one that `wait4` gives includes the parent's size.
_MEASURED = """
from sweeps.cli import main
try:
    main()
finally:
    print(open("/proc/self/status").read())
"""


def save_synthetic_model(n_users: int, n_items: int, folder: Path) -> tuple[str, ...]:
    """Save a small re-ranked run, with its users replaced by many. Return its items."""
    result = train(generate(2000, n_items, 40 * n_items), method="pop", rerank=0.05)
    rng, n_items = np.random.default_rng(0), result.data.n_items

    def split(per_user: int) -> Interactions:
        users = np.arange(n_users).repeat(per_user)
        return Interactions.from_pairs(users, rng.integers(n_items, size=len(users)), n_users)

    ids = tuple(f"user-{user}" for user in range(n_users))
    splits = {"train": split(_KNOWN_ITEMS), "valid": split(1), "test": split(1)}
    data = replace(result.data, user_ids=ids, **splits)
    torch.manual_seed(0)
    vectors = Embeddings(torch.randn(n_users, _DIM), torch.randn(n_items, _DIM))
    save_model(replace(result, data=data, embeddings=vectors), folder)
    return data.item_ids


def measure(*arguments: object) -> tuple[int, float, float]:
    """Run `recommend`, and return the rows that it wrote, its seconds and its peak in GB."""
    started = time.monotonic()
    command = [sys.executable, "-c", _MEASURED, "recommend", *map(str, arguments), "--json"]
    output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    summary, _, status = output.rpartition("}\n")
    peak = int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return json.loads(summary + "}")["rows"], time.monotonic() - started, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=1_000_000)
    parser.add_argument("--items", type=int, default=1000)
    parser.add_argument("--format", choices=["parquet", "csv"], default="parquet")
    parser.add_argument("--deny", action="store_true", help="Deny every third item.")
    options = parser.parse_args()
    print_machine()
    with tempfile.TemporaryDirectory() as scratch:
        model, out = Path(scratch, "model"), Path(scratch, f"lists.{options.format}")
        items = save_synthetic_model(options.users, options.items, model)
        (denied := Path(scratch, "denied.txt")).write_text("\n".join(items[::3]))
        *_, alone = measure(model, "--out", out, "--user", "user-0")
        rows, seconds, peak = measure(model, "--out", out, *["--deny", denied] * options.deny)
        stored = sum(file.stat().st_size for file in model.iterdir()) / 1e9
    sizes = {"model's files": stored, "peak": peak, "beyond the model": peak - alone}
    counts = {"users": options.users, "items": len(items), "rows": rows, "seconds": round(seconds)}
    cells = {name: f"{count:,}" for name, count in counts.items()}
    print_table([cells | {f"{name}, GB": f"{size:.2f}" for name, size in sizes.items()}])


if __name__ == "__main__":
    main()
