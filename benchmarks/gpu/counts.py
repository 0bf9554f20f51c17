"""Count the launches, torch operators and waits of one epoch with the Triton engine.

The kernels run in Triton's interpreter, on a fake GPU. Steps are counted as launched from Python;
on a GPU, one replay of a CUDA graph takes their place from the second epoch on.
"""

import argparse
import os

from benchmarks.tables import print_table
from fairneg import Trainer, load_data


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=["fairneg"])
    parser.add_argument("--data", default="ml1m-2")
    parser.add_argument("--backbone", default="mf")
    options = parser.parse_args()
    os.environ["TRITON_INTERPRET"] = "1"
    from tests.support.counted_device import counted_device

    rows = []
    for method in options.methods:
        settings = {"method": method, "backbone": options.backbone, "device": "meta"}
        with counted_device() as counts:
            trainer = Trainer(load_data(options.data), settings)
            trainer.step()  # The first epoch also allocates the buffers.
            counts.clear()
            ndcg = trainer.step()["ndcg_at_20"]
        totals = {name: counter.total() for name, counter in vars(counts).items()}
        rows.append({"method": method, **totals, "validation NDCG@20": f"{ndcg:.3f}"})
    print_table(rows)


if __name__ == "__main__":
    main()
