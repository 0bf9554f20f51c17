"""Record FairNeg's validation curves on a full hyperparameter grid. The same command resumes.

A run depends only on its settings and seed, so a search over this grid can be replayed exactly.
"""

import argparse
import itertools
import json
from pathlib import Path
from typing import Any

from fairneg import load_data, train
from fairneg.system.storage import write_json
from search_spaces import load_spec, plan_arms

SPEC: dict[str, Any] = {
    "seeds": 2,
    "confirm_seeds": 0,
    "base": {"ks": [20], "optimizer": "sparse_adam"},
    "space": {
        "dim": {"low": 16, "high": 64, "step": 16},
        "l2": {"low": 0.01, "high": 0.09, "step": 0.02},
        "lr": {"low": 0.004, "high": 0.01, "step": 0.006},
    },
    "methods": {"fairneg": {"beta": {"low": 0.1, "high": 0.9, "step": 0.1}}},
}
METRICS = ("ndcg_at_20", "recall_disp_at_20", "f1_at_20")
FOLDER = Path("runs/curves")


def curve_file(folder: Path, data: str, point: dict[str, Any], seed: int) -> Path:
    """Return the path of one run's curve."""
    name = "_".join(f"{key}{point[key]}" for key in sorted(point))
    return folder / data / f"{name}_seed{seed}.json"


def read_curve(file: Path) -> list[dict[str, float]]:
    """Read a run's history, with only the metrics that a search needs."""
    rows = enumerate(json.loads(file.read_bytes()), 1)
    return [{"epoch": epoch, **dict(zip(METRICS, row, strict=True))} for epoch, row in rows]


def grid_axes(coarse: bool = False) -> dict[str, list[Any]]:
    """Return each hyperparameter's values. A coarse grid has every other `l2` and `beta`."""
    (arm,) = plan_arms(load_spec(SPEC))
    steps = {"l2": 2, "beta": 2} if coarse else {}
    return {key: list(each.grid())[:: steps.get(key, 1)] for key, each in arm.space.items()}


def record(folder: Path, source: str, reverse: bool = False, coarse: bool = False) -> None:
    """Train the runs of the grid that are not yet in `folder`."""
    (arm,), data = plan_arms(load_spec(SPEC)), load_data(source).without_test()
    (folder / data.name).mkdir(parents=True, exist_ok=True)
    grid = list(itertools.product(*grid_axes(coarse).values()))
    for values, seed in itertools.product(grid[:: -1 if reverse else 1], range(SPEC["seeds"])):
        point = dict(zip(arm.space, values, strict=True))
        if not (file := curve_file(folder, data.name, point, seed)).exists():
            history = train(data, arm.settings(point), seed=seed).history
            write_json(file, [[row[key] for key in METRICS] for row in history], indent=None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+")
    parser.add_argument("--curves", type=Path, default=FOLDER)
    parser.add_argument("--reverse", action="store_true", help="for a second process")
    parser.add_argument("--coarse", action="store_true", help="only a third of the grid")
    options = parser.parse_args()
    for source in options.data:
        record(options.curves, source, options.reverse, options.coarse)


if __name__ == "__main__":
    main()
