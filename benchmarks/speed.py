"""Time whole epochs beside RecBole's: the same split, batch 1024, one thread each."""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks import bounds, peer, phases
from benchmarks.tables import print_machine, print_table
from fairneg import Trainer, load_data

# RecBole's model, the embedding size, and its number of epochs.
PEERS = {"mf": ("BPR", 60, 12), "lightgcn": ("LightGCN", 64, 4)}
# Backbone, method, optimizer and engine.
CASES = [
    ("mf", "fairneg", "adam", "fused"),
    ("mf", "uns", "sparse_adam", "fused"),
    ("mf", "fairneg", "adam", "torch"),
    ("mf", "uns", "adam", "torch"),
    ("lightgcn", "fairneg", "adam", "fused"),
]


def _median_times(epochs: pd.DataFrame) -> tuple[float, pd.Series]:
    """Return the median seconds of an epoch and of each phase, without the warm-up epoch."""
    return epochs[1:].sum(axis=1).median(), epochs[1:].median()


def _row(name: str, seconds: float, by_phase: pd.Series) -> dict[str, str]:
    shares = {phase: f"{share:.0%}" for phase, share in (by_phase / by_phase.sum()).items()}
    return {"epoch": name, "ms": f"{1000 * seconds:.1f}", "times faster": ""} | shares


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default="ml1m-2")
    parser.add_argument("--epochs", type=int, default=30, help="epochs to time on our side")
    parser.add_argument("--recbole-env", type=Path, default=Path("runs/recbole-env"))
    options = parser.parse_args()
    print_machine()
    data, python = load_data(options.data), peer.install(options.recbole_env)
    table, distances = [], []
    for backbone, (model, dim, epochs) in PEERS.items():
        theirs, their_phases = _median_times(peer.time_epochs(python, data, model, dim, epochs))
        table.append(_row(f"RecBole {model}", theirs, their_phases))
        for case in (case for case in CASES if case[0] == backbone):
            settings = dict(zip(("backbone", "method", "optimizer", "engine"), case, strict=True))
            trainer = Trainer(data, settings | {"dim": dim, "device": "cpu", "threads": 1})
            ours, by_phase = _median_times(phases.time_epochs(trainer, options.epochs))
            name = ", ".join(case)
            table.append(_row(name, ours, by_phase) | {"times faster": f"{theirs / ours:.1f}"})
            if settings["engine"] == "fused":
                lower_bounds = bounds.phase_bounds(trainer)
                cells = {
                    phase: f"{1000 * spent:.1f} ms, {spent / lower_bounds[phase]:.1f}x"
                    for phase, spent in by_phase.drop("other").items()
                }
                distances.append({"time, and its multiple of the bound": name} | cells)
    print_table(table)
    print_table(distances)


if __name__ == "__main__":
    main()
