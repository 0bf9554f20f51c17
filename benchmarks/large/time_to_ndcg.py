"""Time sparse_ease beside other libraries, as the time to each one's best validation NDCG@20.

All train on the training split with two threads, and fairneg's Evaluator scores their lists. A
time is that of one run, up to its best checkpoint. It leaves out the rest of the grid, imports,
compilation, data loading and scoring. Each run is saved, so the command resumes.
"""

import argparse
import gc
import hashlib
import json
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from functools import cache, partial
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch

import fairneg
from benchmarks.large.peers import PEERS, THREADS, Ids, K, Peer, Settings
from benchmarks.tables import print_machine, print_table
from fairneg.data import Dataset
from fairneg.engines.fused.counting import count_lists
from fairneg.evaluation.evaluator import Evaluator
from fairneg.methods import sparse_ease
from fairneg.metrics import TopLists
from fairneg.system.storage import write_json

LADDER: list[Settings] = [
    {"neighbours": 10},
    {"neighbours": 30},
    {"neighbours": 100},
    {"neighbours": 300},
]
# Checkpoints are compared on this many users. The best one is then scored on all.
CURVE_USERS = 2000
# The fit time grows by this factor between checkpoints.
CHECKPOINT_SPACING = 1.25
# A checkpoint must beat the best by this factor, so that a plateau adds nothing to a peer's time.
MIN_GAIN = 1.005
CPU = torch.device("cpu")


@dataclass
class Run:
    """One config's result. `curve` has the epoch, seconds and sampled NDCG of each checkpoint."""

    settings: Settings
    ndcg: float
    fit_seconds: float
    list_seconds: float
    curve: list[tuple[int, float, float]] = field(default_factory=list)
    cut_off: bool = False

    @property
    def seconds(self) -> float:
        return self.fit_seconds + self.list_seconds

    def cells(self) -> dict[str, str]:
        return {
            "settings": ", ".join(f"{name}={value}" for name, value in self.settings.items()),
            "NDCG@20": f"{self.ndcg:.4f}",
            "fit, s": f"{self.fit_seconds:.2f}",
            "with lists, s": f"{self.seconds:.2f}",
        }


def _config(**settings: Any) -> sparse_ease.SparseEaseConfig:
    return sparse_ease.SparseEaseConfig(method="sparse_ease", threads=THREADS, ks=[K], **settings)


@cache
def _evaluator(data: Dataset, n_users: int | None = None) -> Evaluator:
    return Evaluator(_config(eval_users=n_users), data, "valid", CPU)


def ndcg_of(lists: Ids, evaluator: Evaluator) -> float:
    """Score lists that have one row for each of the evaluator's users."""

    def count(top: TopLists) -> Any:
        top.items[:] = lists
        return count_lists(top, evaluator.held_out, evaluator.data.n_items, evaluator.ks)

    return evaluator.metrics(evaluator.tally(np.arange(evaluator.n_users), count))[f"ndcg_at_{K}"]


class FitEnded(Exception):
    """Leaves a peer's training loop."""


class Curve:
    """Scores a peer's checkpoints with the clock stopped, keeps the best, and ends the fit."""

    def __init__(self, peer: Peer, sample: Evaluator, limit: float) -> None:
        self.peer, self.sample, self.limit = peer, sample, limit
        self.points: list[tuple[int, float, float]] = []
        self.best_model, self.best_ndcg, self.best_seconds = None, -1.0, 0.0
        self.epochs, self.since_best, self.started = 0, 0, perf_counter()

    def __call__(self, model: Any) -> None:
        self.epochs += 1
        seconds = perf_counter() - self.started
        due = CHECKPOINT_SPACING * self.points[-1][1] if self.points else self.limit / 20
        if seconds < min(due, self.limit):
            return
        ndcg = ndcg_of(self.peer.recommend(model, self.sample.users), self.sample)
        self.points.append((self.epochs, seconds, ndcg))
        self.since_best += 1
        if ndcg > MIN_GAIN * self.best_ndcg:
            self.best_model, self.best_ndcg, self.best_seconds = deepcopy(model), ndcg, seconds
            self.since_best = 0
        if seconds >= self.limit:
            raise FitEnded
        self.started = perf_counter() - seconds


def run_peer(peer: Peer, data: Dataset, settings: Settings, limit: float) -> Run:
    """Fit one config, for up to `limit` seconds if it has epochs, and time its lists."""
    evaluator, sample = _evaluator(data), _evaluator(data, CURVE_USERS)
    gc.freeze()  # sansa often collects garbage, and should not pay for other libraries' objects.
    curve = Curve(peer, sample, limit)
    try:
        model, seconds = peer.fit(settings, curve), perf_counter() - curve.started
    except FitEnded:
        model, seconds = curve.best_model, curve.best_seconds
    started = perf_counter()
    lists = peer.recommend(model, evaluator.users)
    list_seconds = perf_counter() - started
    # The last checkpoint may be too soon after the one before it to show a gain.
    cut_off = bool(curve.points) and curve.since_best <= 1
    return Run(settings, ndcg_of(lists, evaluator), seconds, list_seconds, curve.points, cut_off)


def run_ours(data: Dataset, settings: Settings) -> Run:
    """Fit one config of sparse_ease, reusing nothing of earlier fits, and time its lists."""
    evaluator, config = _evaluator(data), _config(**settings)
    lists = np.empty((evaluator.n_users, K), np.int32)
    sparse_ease._parts.clear()
    started = perf_counter()
    scorer = sparse_ease.SparseEase(config, data, CPU).fit()
    fitted = perf_counter()
    evaluator.ranker.fill_lists(evaluator.checked(scorer), lists)
    list_seconds = perf_counter() - fitted
    return Run(settings, ndcg_of(lists, evaluator), fitted - started, list_seconds)


def saved(folder: Path, name: str, key: object, measure: Callable[[], Run]) -> Run:
    """Return the run that is saved under `key`, and measure it first if there is none."""
    path = folder / f"{name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:12]}.json"
    if not path.exists():
        write_json(path, asdict(measure()))
    run = Run(**json.loads(path.read_text()))
    cells = (f"{column}: {cell}" for column, cell in run.cells().items())
    print(name, *cells, sep="; ", flush=True)
    return run


def our_runs(data: Dataset, demo: Dataset, folder: Path) -> list[Run]:
    """Run the ladder. A change to fairneg's source makes its saved runs stale."""
    files = sorted(Path(fairneg.__file__).parent.rglob("*.py"))
    source = [file.read_bytes() for file in files]

    def measure(settings: Settings) -> Run:
        run_ours(demo, settings)  # Imports and compiles.
        return run_ours(data, settings)

    return [saved(folder, "sparse_ease", (each, source), partial(measure, each)) for each in LADDER]


def peer_runs(name: str, data: Dataset, demo: Dataset, folder: Path, limit: float) -> list[Run]:
    """Run a peer's grid. Configs with epochs share `limit`, and others start while it lasts."""
    kind, runs = PEERS[name], list[Run]()

    @cache
    def prepared() -> Peer:
        kind.install(folder.parent / "packages" / name)
        run_peer(kind(demo), demo, kind.grid[0], limit=0)  # Imports and compiles.
        return kind(data)

    def measure(settings: Settings) -> Run:
        return run_peer(prepared(), data, settings, limit / len(kind.grid))

    for settings in kind.grid:
        if sum(run.fit_seconds for run in runs if not run.curve) < limit:
            runs.append(saved(folder, name, (settings, limit), partial(measure, settings)))
    return runs


def comparison(name: str, theirs: list[Run], ours: list[Run]) -> dict[str, str]:
    """Return the row of a peer's best run and of our fastest run that reaches its NDCG."""
    best, notes = max(theirs, key=lambda run: run.ndcg), []
    row = {"peer": name} | best.cells()
    if reaching := [run for run in ours if run.ndcg >= best.ndcg]:
        our = min(reaching, key=lambda run: run.seconds)
        row |= {f"our {column}": cell for column, cell in our.cells().items()}
        row["times sooner, fit"] = f"{best.fit_seconds / our.fit_seconds:.1f}"
        row["times sooner, with lists"] = f"{best.seconds / our.seconds:.1f}"
    else:
        notes.append(f"not reached: our best is {max(run.ndcg for run in ours):.4f}")
    if any(run.cut_off for run in theirs):
        notes.append(f"{'' if best.cut_off else 'another config '}cut off while still improving")
    if skipped := len(PEERS[name].grid) - len(theirs):
        notes.append(f"the limit left {skipped} of its configs out")
    return row | {"note": "; ".join(notes)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", default="gowalla")
    parser.add_argument("--peers", nargs="+", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--limit", type=float, default=60, help="seconds of fitting per peer")
    parser.add_argument("--out", type=Path, default=Path("runs/time-to-ndcg"))
    options = parser.parse_args()
    if not options.limit > 0:
        parser.error("--limit must be above 0.")
    print_machine()
    torch.set_num_threads(THREADS)
    torch.set_flush_denormal(True)
    data, demo = (fairneg.load_data(name).without_test() for name in (options.data, "demo"))
    folder = options.out / data.fingerprint[:12]
    folder.mkdir(parents=True, exist_ok=True)
    ours = our_runs(data, demo, folder)
    theirs = {name: peer_runs(name, data, demo, folder, options.limit) for name in options.peers}
    print(f"\n{data.name}: top-{K} lists for {_evaluator(data).n_users:,} users.\n")
    print_table([comparison(name, runs, ours) for name, runs in theirs.items()])


if __name__ == "__main__":
    main()
