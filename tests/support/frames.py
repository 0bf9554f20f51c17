"""Build DataFrames in the format of `load_runs`, with synthetic metrics."""

import numpy as np
import pandas as pd

KEYS = ["ndcg_at_5", "recall_disp_at_5"]


def frame(configs, seeds=2, confirm_seeds=5, noise=0.002, name="s", params=None, **settings):
    """Return runs for `configs`, which maps an id such as `uns-0` to its validation means.

    Values in the confirm stage are about 0.01 lower. An id such as `uns-0@0.1` is a re-ranked
    point, and the methods `ease` and `pop` are deterministic.
    """
    rng, rows = np.random.default_rng(0), []
    for config, means in configs.items():
        trained, _, bound = config.partition("@")
        method, _, number = trained.rpartition("-")
        rerank = {"rerank": float(bound)} if bound else {}
        max_seeds = 1 if method in ("ease", "pop") else None
        config_params = (params or {}).get(config, {})
        common = {"sweep": name, "fingerprint": settings.get("data", "f"), "config": config}
        common |= {
            "method": method,
            "number": int(number),
            "params": config_params | rerank,
            "searched": list(config_params),
            "trained_config": trained,
            "is_deterministic": max_seeds == 1,
        }
        common |= {"settings": settings | {"method": method} | rerank}
        common |= {"is_default": False, "epochs": 10}
        common |= {"is_baseline": method != "fair", "config_state": "done", "state": "done"}
        offsets = np.linspace(-noise, noise, seeds) * (seeds > 1 and not max_seeds)
        for seed in range(seeds)[:max_seeds]:
            valid = {f"valid_{k}": v + offsets[seed] for k, v in zip(KEYS, means, strict=True)}
            rows.append(common | {"stage": "search", "seed": seed} | valid)
        for seed in range(confirm_seeds)[:max_seeds]:
            drawn = zip(KEYS, rng.normal(means, noise) - 0.01, strict=True)
            test = {f"{split}_{key}": value for key, value in drawn for split in ("valid", "test")}
            rows.append(common | {"stage": "confirm", "seed": 100 + seed} | test)
    runs = pd.DataFrame(rows)
    runs.attrs["sweeps"] = {name: {"spec": {"objectives": KEYS, "confirm_seeds": confirm_seeds}}}
    return runs
