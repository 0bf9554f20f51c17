"""Time a sweep on a Ray node with 12 CPUs and a stand-in GPU, with `gpus: auto` and `gpus: 0`.

Epochs only sleep, so two real cores are enough. A core's epoch takes 0.25 s. Run it without a
network, as in `tests/offline.sh python -m benchmarks.gpu.placement`.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.tables import print_machine, print_table
from tests.support.clusters import loopback_cluster
from tests.support.stand_in_gpu import epochs_slept, most_at_once, stand_in_spec
from tests.support.sweeps import fairneg, tiny_data

# `resources.gpus`, and the seconds of the GPU's epoch.
_CASES = {"none": (0, 1.0), "slow": ("auto", 1.0), "fast": ("auto", 0.05)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(_CASES), help=", ".join(_CASES))
    parser.add_argument("--runs", type=int, default=54)
    options = parser.parse_args()
    print_machine()
    rows = []
    for number, (gpus, seconds) in enumerate(_CASES[case] for case in options.cases):
        with (
            tempfile.TemporaryDirectory() as scratch,
            loopback_cluster({"cpus": 12, "gpus": 1}) as node,
        ):
            folder, sizes = (
                Path(scratch, str(number)),
                {"runs": options.runs, "epochs": 40, "together": 12},
            )
            data = tiny_data(Path(scratch, "data"))
            spec = stand_in_spec(folder, data, cpu=0.25, gpu=seconds, gpus=gpus, **sizes)
            started = time.time()
            arguments = spec, "--out", folder / "out", "--address", node.address
            fairneg("sweep", *arguments, env=node.env).check_returncode()
            total, epochs = time.time() - started, epochs_slept(folder)
        training = max(e.ended for e in epochs) - sorted(e.began for e in epochs)[11]
        rows.append(
            {
                "gpus": gpus,
                "GPU's epoch, s": seconds if gpus else "",
                "runs at once": most_at_once(epochs),
                "epochs on the GPU": sum(epoch.device == "cuda" for epoch in epochs),
                "after all workers began, s": f"{training:.1f}",
                "whole command, s": f"{total:.1f}",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
