"""Measure whether recency weights raise the validation NDCG after a split by date.

    python -m benchmarks.recency DATA...

Each method has its default settings. The test split is not used.
"""

import argparse
import logging

import fairneg
from benchmarks.tables import print_table

RECENCIES = (0, 1, 2, 4, 8, 16, 32)
METHODS = ("pop", "ease", "sparse_ease", "ials")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="interactions with times, as a file or a folder")
    logging.disable(logging.WARNING)
    rows = []
    for source in parser.parse_args().data:
        data = fairneg.load_data(source, split="date", head_share=0.2).without_test()
        users = (data.valid.counts > 0).sum()
        for method in METHODS:
            row = {"data": data.name, "validation users": f"{users:,}", "method": method}
            for recency in RECENCIES:
                run = fairneg.train(data, method=method, recency=recency, threads=1)
                row[f"{recency}"] = f"{run.valid['ndcg_at_20']:.4f}"
            rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    main()
