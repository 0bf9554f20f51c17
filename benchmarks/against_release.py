"""Time epochs of ml1m-2 here and at an earlier commit. They take turns, so that drift cancels."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tables import print_machine, print_table

CASES = {
    "fairneg": {"method": "fairneg"},
    "uns, sparse_adam": {"method": "uns", "optimizer": "sparse_adam"},
    "fairneg, lightgcn": {"method": "fairneg", "backbone": "lightgcn"},
    "fairneg, torch": {"method": "fairneg", "engine": "torch"},
}
WORKER = """
import json, sys, fairneg
data, trainers = fairneg.load_data("ml1m-2"), {}
for line in sys.stdin:
    if line not in trainers:
        trainers[line] = fairneg.Trainer(data, json.loads(line) | {"device": "cpu"})
    print(trainers[line].step()["seconds"], flush=True)
"""


def _start(checkout: Path) -> subprocess.Popen[str]:
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.Popen(
        [sys.executable, "-c", WORKER], cwd=checkout, env=environment, text=True, **pipes
    )


def _epoch(worker: subprocess.Popen[str], settings: dict[str, str]) -> float:
    print(json.dumps(settings), file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--seconds", type=float, default=6, help="of each side, for each case")
    options, root, rows = parser.parse_args(), Path(__file__).parents[1], []
    print_machine()
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", options.commit, "fairneg"], cwd=root)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        with _start(Path(earlier)) as before, _start(root) as now:
            for name, settings in CASES.items():
                pairs = []
                while sum(pair[0] for pair in pairs[1:]) < options.seconds:
                    pairs.append([_epoch(worker, settings) for worker in (before, now)])
                old, new = 1000 * np.array(pairs[1:]).T
                times = {"before, ms": f"{np.median(old):.1f}", "now": f"{np.median(new):.1f}"}
                rows.append({"epoch": name, **times, "change": f"{np.median(new / old) - 1:+.1%}"})
    print_table(rows)


if __name__ == "__main__":
    main()
