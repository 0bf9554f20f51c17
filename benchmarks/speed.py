"""Time whole epochs beside RecBole's: the same split, batch 1024, one thread each."""

import argparse
from collections import defaultdict
from pathlib import Path

import pandas as pd

from benchmarks import bounds, peer, phases
from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, load_data

# RecBole's model, the embedding size, and its epochs in a round. The first is not timed.
PEERS = {"mf": ("BPR", 60, 6), "lightgcn": ("LightGCN", 64, 3)}
KEYS, SHARED = ("backbone", "method", "optimizer", "engine"), {"device": "cpu", "threads": 1}
CASES = [
    ("mf", "fairneg", "adam", "fused"),
    ("mf", "fairneg", "sparse_adam", "fused"),
    ("mf", "uns", "sparse_adam", "fused"),
    ("mf", "fairneg", "adam", "torch"),
    ("mf", "uns", "adam", "torch"),
    ("lightgcn", "fairneg", "adam", "fused"),
]


def _row(name: str, seconds: float, by_phase: pd.Series) -> dict[str, str]:
    shares = {phase: f"{share:.0%}" for phase, share in (by_phase / by_phase.sum()).items()}
    return {"epoch": name, "ms": f"{1000 * seconds:.1f}", "times faster": ""} | shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="ml1m-2")
    parser.add_argument("--epochs", type=int, default=15, help="our epochs in a round")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--backbones", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--recbole-env", type=Path, default=Path("runs/recbole-env"))
    options = parser.parse_args()
    print_machine()
    data, python = load_data(options.data), peer.install(options.recbole_env)
    table, distances = [], []
    for backbone in options.backbones:
        model, dim, epochs = PEERS[backbone]
        trainers = {
            ", ".join(case): Trainer(
                data, dict(zip(KEYS, case, strict=True)) | SHARED | {"dim": dim}
            )
            for case in CASES
            if case[0] == backbone
        }
        rounds = defaultdict(list)
        for _ in range(options.rounds):  # In turns, so that both sides meet the same noise.
            rounds[f"RecBole {model}"].append(
                peer.time_epochs(python, data, model, dim, epochs)[1:]
            )
            for name, trainer in trainers.items():
                rounds[name].append(phases.time_epochs(trainer, options.epochs)[1:])
        times = {name: pd.concat(frames) for name, frames in rounds.items()}
        theirs = times[f"RecBole {model}"].sum(axis=1).median()
        for name, by_epoch in times.items():
            seconds, by_phase = by_epoch.sum(axis=1).median(), by_epoch.median()
            table.append(
                _row(name, seconds, by_phase) | {"times faster": f"{theirs / seconds:.1f}"}
            )
            if name.endswith("fused"):
                lower_bounds = bounds.phase_bounds(trainers[name])
                cells = {
                    phase: f"{1000 * spent:.1f} ms, {spent / lower_bounds[phase]:.1f}x"
                    for phase, spent in by_phase.drop("other").items()
                }
                distances.append({"time, and its multiple of the bound": name} | cells)
    print_table(table)
    print_table(distances)


if __name__ == "__main__":
    main()
