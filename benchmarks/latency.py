"""Time one user's request to the MLflow model, at 20,000 items.

The weights are random, since their values do not bear on the time. `ours` is the model's own
`predict`; `with MLflow` adds its checks of the request, but not HTTP.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from analysis.tracking.client import prepare_environment
from benchmarks.tables import print_machine, print_table
from fairneg import Embeddings, ItemSimilarity, save_model, train
from fairneg.data import generate
from sweeps.export.mlflow_model import package_model

_REPEATS, _PARAMS = 300, {"k": 20, "exclude": "all"}


def _milliseconds(call: Callable[[], object]) -> list[float]:
    times = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        call()
        times.append(1000 * (time.perf_counter() - started))
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=20_000)
    n_items = parser.parse_args().items
    print_machine()
    prepare_environment()
    from mlflow import pyfunc

    data, rows = generate(20_000, n_items, 1_000_000), []
    result = train(data, method="pop", rerank=0.05)
    scorers = {
        "embeddings, dim 64": lambda: Embeddings(torch.randn(20_000, 64), torch.randn(n_items, 64)),
        "ease": lambda: ItemSimilarity.of(torch.rand(n_items, n_items), data.train),
    }
    requests = {
        "a user of the model": {"user": [data.user_ids[0]]},
        "a history of 50": {"user": ["new"], "history": [list(data.item_ids[:: n_items // 50])]},
    }
    for name, scorer in scorers.items():
        with tempfile.TemporaryDirectory() as scratch:
            save_model(replace(result, embeddings=scorer()), Path(scratch, "model"))
            package_model(Path(scratch, "model"), Path(scratch, "served"))
            served = pyfunc.load_model(str(Path(scratch, "served")))
        for kind, request in requests.items():
            frame = pd.DataFrame(request)
            ours = _milliseconds(
                partial(served.unwrap_python_model().predict, None, frame, _PARAMS)
            )
            whole = _milliseconds(partial(served.predict, frame, _PARAMS))
            cells = {
                "first": ours[0],
                "ours, median": np.median(ours),
                "ours, 99th percentile": np.percentile(ours, 99),
                "with MLflow, median": np.median(whole),
            }
            rows.append({"model": name, "ms for": kind} | {k: f"{v:.1f}" for k, v in cells.items()})
    print_table(rows)


if __name__ == "__main__":
    main()
