"""A sweep's source of truth: one JSON file per config and per ended run, written atomically.

Optuna's database and MLflow are mirrors, which the driver can rebuild from these files.
"""

import glob
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Literal, TypedDict, TypeVar

from fairneg.errors import FairNegError
from fairneg.settings.config_errors import SettingValues
from fairneg.system.storage import write_json

SEARCH, CONFIRM, RESPLIT = "search", "confirm", "resplit"
RUNNING, DONE, PRUNED, FAILED = "running", "done", "pruned", "failed"
# The seeds of fresh split n start at n + 1 times this number.
FIRST_CONFIRM_SEED = 1_000_000
# The key of a history row that holds `Trainer.reranked_ndcg`. Only rungs have it.
RERANKED_NDCG = "reranked_ndcg"

ErrorKind = Literal["diverged", "input", "gpu_memory", "device", "lost", "other"]
SamplerNotes = dict[str, int]
"""What Optuna's sampler attached to a trial, such as NSGA-II's generation."""
OLD_RANK = "old_rank"
"""The note of a config from a front on other data: its method's place there, from 0."""


class Origin(TypedDict):
    """The name of the sweep that a config was taken from, and its id and outcome there."""

    sweep: str
    config: str
    was_pruned: bool


class Worker(TypedDict, total=False):
    """Where a run's last attempt trained. `sweep` is set only if that was in another sweep."""

    host: str
    node: str
    pid: int
    gpus: str
    warm_up_epochs: int
    device: str
    engine: str
    resumed_at_epoch: int
    since: float
    sweep: str


class Outcome(TypedDict, total=False):
    """The results of a model, as trained or re-ranked. `RunRecord` has fields of these names."""

    valid: dict[str, float]
    test: dict[str, float] | None
    sampling_error: str | None
    missed_bound: bool | None
    by_group: str


class RerankedOutcome(Outcome):
    """The results of a model that is re-ranked to one of the spec's `rerank_bounds`."""

    bound: float


@dataclass(frozen=True)
class ConfigRecord:
    """One config that the search proposed.

    Attributes:
        id: The config's name, unique in the sweep, such as `uns-003`.
        label: The key under `methods` in the spec.
        number: The trial's index in its method's search, from 0.
        params: The settings that the spec fixed or searched.
        searched: The keys of `params` that are hyperparameters of the search.
        settings: Every setting, defaults included.
        is_default: Whether the hyperparameters are at the method's defaults.
        is_baseline: Whether the method is a baseline.
        sees: The number of observed trials. Sampling and pruning use the results of only the
            method's first `sees` trials, unless the config `is_asynchronous`.
        is_deterministic: Whether the method runs on one seed only.
        trained_config: For a re-ranked point, the id of the config whose models it re-ranks.
        origin: Set for a config from another sweep.
        is_asynchronous: Whether sampling and pruning use whatever results have arrived.
    """

    id: str
    label: str
    number: int
    params: SettingValues
    searched: list[str]
    settings: SettingValues
    is_default: bool
    sampler_notes: SamplerNotes = field(default_factory=dict)
    is_baseline: bool = False
    sees: int = 0
    is_deterministic: bool = False
    trained_config: str | None = None
    origin: Origin | None = None
    is_asynchronous: bool = False

    @property
    def point(self) -> SettingValues:
        """The values of the searched hyperparameters."""
        return {key: self.params[key] for key in self.searched}

    def races_seeds(self, prune: bool) -> bool:
        """Return whether the other seeds await the first one's result, given `search.prune`."""
        return prune and (self.is_asynchronous or self.sees > 0)

    def at_bound(self, bound: float) -> "ConfigRecord":
        """Return the config's re-ranked point. It is derived when needed, and has no file."""
        return replace(
            self,
            id=point_id(self.id, bound),
            params=self.params | {"rerank": bound},
            settings=self.settings | {"rerank": bound},
            is_default=False,
            trained_config=self.id,
        )


def point_id(config: str, bound: float) -> str:
    """Return the id of a config's re-ranked point, such as `ease-003@0.05`."""
    return f"{config}@{bound!r}".removesuffix(".0")


def is_divergence(error: str | None, kind: str | None = None) -> bool:
    """Return whether a run's error is a divergence, which is a result and not a fault.

    The message decides only for a record that has no `error_kind`, as those of earlier releases.
    """
    return kind == "diverged" if kind else " diverged in epoch " in (error or "")


def split_of(stage: str, seed: int) -> int:
    """Return 0 for a run on the data's own split, or else the number of its fresh split."""
    return seed // FIRST_CONFIRM_SEED - 1 if stage == RESPLIT else 0


def run_key(config: str, stage: str, seed: int) -> str:
    """Return a run's key, which is unique in its sweep and safe as a file name."""
    return f"{config}.{stage}.{seed}"


@dataclass
class RunRecord:
    """One training run: one config on one seed.

    Attributes:
        started, ended: Seconds since the Unix epoch, by the driver's clock.
        seconds: The time spent inside the trainer.
        history: One row of losses and metrics per epoch.
        sampling_error: The test metrics' bootstrap over users, from `SamplingError.to_text`.
        lost_race: For a config's first seed, whether its result made the search skip the others.
            None if no such decision was recorded.
        missed_bound: For a re-ranked run, whether it missed its bound. None if it is not
            re-ranked, or if this was not recorded.
        error_kind: What caused the `error`. It is stored only for a failed run.
        by_group: The test results of all item groups, from `GroupValues.to_text`. It is stored only
            for the first confirm seed.
    """

    config: str
    stage: str
    seed: int
    state: str = RUNNING
    attempts: int = 0
    started: float = 0
    ended: float | None = None
    epochs: int = 0
    seconds: float = 0
    best_epoch: int | None = None
    valid: dict[str, float] | None = None
    test: dict[str, float] | None = None
    error: str | None = None
    worker: Worker = field(default_factory=lambda: Worker())
    history: list[dict[str, float]] = field(default_factory=list, repr=False)
    reranked: list[RerankedOutcome] = field(default_factory=list, repr=False)
    sampling_error: str | None = field(default=None, repr=False)
    lost_race: bool | None = None
    missed_bound: bool | None = None
    error_kind: ErrorKind | None = None
    by_group: str | None = field(default=None, repr=False)

    @property
    def key(self) -> str:
        return run_key(self.config, self.stage, self.seed)

    def metrics_at(self, bound: float | None) -> dict[str, float]:
        """Return the validation metrics, re-ranked if a `bound` is given."""
        return (self if bound is None else self.at_bound(bound)).valid or {}

    def at_bound(self, bound: float) -> "RunRecord":
        """Return the run with the id and the metrics of one re-ranked point, and no history."""
        result = next((each for each in self.reranked if each["bound"] == bound), Outcome())
        return replace(
            self,
            config=point_id(self.config, bound),
            history=[],
            reranked=[],
            worker={},
            valid=result.get("valid"),
            test=result.get("test"),
            sampling_error=result.get("sampling_error"),
            missed_bound=result.get("missed_bound"),
            by_group=result.get("by_group"),
        )


Record = TypeVar("Record", ConfigRecord, RunRecord)


def trial_state(
    config: ConfigRecord,
    runs: Iterable[RunRecord],
    seeds: int,
    prune: bool,
    has_ended: bool = False,
) -> str:
    """Return `running`, `done`, `pruned` or `failed`: a config's state in the search stage.

    Args:
        config: The config.
        runs: Its ended runs, of any stage.
        seeds: The spec's `seeds`.
        prune: The spec's `search.prune`.
        has_ended: Whether no more search runs will come. Format version 1 has no `lost_race`, so
            only this tells a config that lost it from one that awaits its second seed.
    """
    if config.origin and config.origin["was_pruned"]:
        return PRUNED
    states = {r.seed: PRUNED if r.lost_race else r.state for r in runs if r.stage == SEARCH}
    if config.races_seeds(prune) and states.get(0, DONE) != DONE:
        return states[0]
    has_all_seeds = len(states) >= (1 if config.is_deterministic else seeds)
    if not (has_all_seeds or (has_ended and states)):
        return RUNNING
    stops = (state for state in (PRUNED, FAILED) if state in states.values())
    return next(stops, DONE if has_all_seeds else PRUNED)


def mean_metrics(rows: Sequence[dict[str, float] | None]) -> dict[str, float]:
    """Return the mean of each metric that all the runs with metrics have.

    A run that an earlier release recorded lacks the metrics that were added since.
    """
    known = [row for row in rows if row]
    keys = [key for key in known[0] if all(key in row for row in known)]
    return {key: math.fsum(row[key] for row in known) / len(known) for key in keys}


def _without_history(text: bytes) -> bytes:
    """Cut the history out of a run's JSON, since parsing it is most of the work."""
    head, found, rest = text.partition(b', "history": [')
    _, has_more, tail = rest.rpartition(b'], "reranked": ')
    if not found or not text.rstrip().endswith(b"}"):
        return text
    return head + (b', "reranked": ' + tail if has_more else b"}")


class RecordStore:
    """Reads and writes the records in a sweep's `configs/` and `runs/` folders."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _write(self, kind: str, name: str, record: ConfigRecord | RunRecord) -> None:
        (self.folder / kind).mkdir(exist_ok=True)
        stored = {k: v for k, v in vars(record).items() if v or k not in ("error_kind", "by_group")}
        write_json(self.folder / kind / f"{name}.json", stored, indent=None)

    def _read(self, kind: type[Record], file: Path, history: bool = True) -> Record:
        try:
            text = file.read_bytes()
            stored = json.loads(text if history else _without_history(text))
            return kind(**{f.name: stored[f.name] for f in fields(kind) if f.name in stored})
        except (ValueError, TypeError) as error:
            raise FairNegError(
                f"{file} is damaged ({error}). Remove it to redo that work."
            ) from None

    def add_config(self, config: ConfigRecord) -> None:
        """Record a proposal, before any of its runs starts."""
        self._write("configs", config.id, config)

    def add_run(self, run: RunRecord) -> None:
        """Record a run that has ended."""
        self._write("runs", run.key, run)

    def forget_run(self, key: str) -> None:
        """Remove a run, so that the next start runs it again."""
        (self.folder / "runs" / f"{key}.json").unlink(missing_ok=True)

    def configs(self) -> list[ConfigRecord]:
        """Return every config, ordered by trial number."""
        files = (self.folder / "configs").glob("*.json")
        return sorted((self._read(ConfigRecord, f) for f in files), key=lambda c: (c.number, c.id))

    def run(self, key: str, history: bool = True) -> RunRecord:
        """Return one ended run, by default with its history."""
        return self._read(RunRecord, self.folder / "runs" / f"{key}.json", history)

    def runs_of(self, config: str) -> list[RunRecord]:
        """Return one config's ended runs, without their histories."""
        files = sorted((self.folder / "runs").glob(f"{glob.escape(config)}.*.json"))
        runs = (self._read(RunRecord, file, history=False) for file in files)
        return [run for run in runs if run.config == config]

    def runs(self, history: bool = True) -> Iterator[RunRecord]:
        """Yield every ended run, by default with its history."""
        for file in sorted((self.folder / "runs").glob("*.json")):
            with suppress(FileNotFoundError):  # The driver removes runs that it will repeat.
                yield self._read(RunRecord, file, history)
