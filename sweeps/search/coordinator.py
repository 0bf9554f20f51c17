"""Which run comes next: the search of each method, then its confirm stage. No Ray in here."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fairneg.errors import InputError
from fairneg.resolve_config import resolve
from search_spaces import Arm, Spec
from sweeps.search.method_search import MethodSearch, SearchTrial, front_of
from sweeps.search.wall_time import WallTime
from sweeps.state.records import (
    CONFIRM,
    DONE,
    FAILED,
    FIRST_CONFIRM_SEED,
    PRUNED,
    RUNNING,
    SEARCH,
    ConfigRecord,
    RecordStore,
    RunRecord,
    mean_metrics,
    run_key,
)


class Coordinator:
    """Hands out runs and takes their results. Built from the ledger, so a new one resumes.

    Trial n of a method sees the results of exactly the trials up to n - `window`, and waits for
    them. So neither what is proposed nor what is pruned depends on which worker finished first.
    """

    def __init__(self, spec: Spec, arms: list[Arm], records: RecordStore, window: int) -> None:
        self.spec, self.records, self.window = spec, records, window
        self.seeds = {
            SEARCH: range(spec.seeds),
            CONFIRM: range(FIRST_CONFIRM_SEED, FIRST_CONFIRM_SEED + spec.confirm_seeds),
        }
        self.searches = {arm.label: MethodSearch(spec, arm) for arm in arms}
        self.trials: dict[str, SearchTrial] = {}
        self.queue: deque[RunRecord] = deque()
        self.open_runs: set[str] = set()
        self.changed: dict[str, SearchTrial] = {}
        self.runs_ended = self.epochs_ended = 0
        self.wall_time, self.out_of_time = WallTime(), False
        for config in records.configs():
            self._enter(config)
        for run in records.runs():
            if run.config in self.trials:
                self._note(run)
        runs = (run for trial in self.trials.values() for run in trial.ended(SEARCH))
        for run in sorted(runs, key=lambda run: run.ended or 0):
            self.wall_time.add(run.started, run.ended or run.started)
        for trial in list(self.trials.values()):
            self._advance(trial)
        self._watch_time()

    def _enter(self, config: ConfigRecord) -> SearchTrial:
        trial = self.trials[config.id] = SearchTrial(config)
        self.searches[config.label].trials.append(trial)
        return trial

    def _note(self, run: RunRecord) -> SearchTrial:
        trial = self.trials[run.config]
        trial.runs[run.key] = replace(run, history=[])
        trial.confirming |= run.stage == CONFIRM
        if self.spec.search.prune and (run.stage, run.seed) == (SEARCH, 0) and run.state != FAILED:
            trial.curve = self.searches[trial.config.label].curve_of(run, trial.config)
        self.runs_ended += 1
        self.epochs_ended += run.epochs
        return trial

    def _want(self, trial: SearchTrial, stage: str, most: int | None = None) -> None:
        for seed in self.seeds[stage][:most]:
            key = run_key(trial.config.id, stage, seed)
            if key not in trial.runs and key not in self.open_runs:
                self.open_runs.add(key)
                self.queue.append(RunRecord(trial.config.id, stage, seed))

    def _search_state(self, trial: SearchTrial, search: MethodSearch) -> str:
        """Where a config stands, after queueing the seeds that it has earned."""
        runs = trial.ended(SEARCH)
        if search.races(trial) and len(runs) <= 1:
            if not runs:
                self._want(trial, SEARCH, most=1)
                return RUNNING
            if runs[0].state != DONE:
                return runs[0].state
            if self.spec.seeds > 1 and search.loses_race(trial):
                return PRUNED
        self._want(trial, SEARCH)
        if len(runs) < self.spec.seeds:
            return RUNNING
        return FAILED if any(run.state == FAILED for run in runs) else DONE

    def _advance(self, trial: SearchTrial) -> None:
        """Queue what a config still needs, and close it and its method's search when they end."""
        self.changed[trial.config.id] = trial
        if trial.confirming:
            self._want(trial, CONFIRM)
        if trial.state != RUNNING:
            return
        search = self.searches[trial.config.label]
        trial.state = self._search_state(trial, search)
        if trial.state == DONE:
            trial.valid = mean_metrics([run.valid for run in trial.ended(SEARCH)])
        while (
            search.settled < len(search.trials) and search.trials[search.settled].state != RUNNING
        ):
            search.settled += 1
        self._confirm(search)

    def _confirm(self, search: MethodSearch) -> None:
        for finalist in search.finalists() if search.searched else ():
            finalist.confirming = self.spec.confirm_seeds > 0
            self._advance(finalist)

    def _watch_time(self) -> None:
        """When the time is up, every method gets as many trials as the one that has had most."""
        budget = self.spec.time_budget
        if budget is not None and self.wall_time.seconds >= budget and not self.out_of_time:
            self.out_of_time, most = (
                True,
                max(len(search.trials) for search in self.searches.values()),
            )
            for search in self.searches.values():
                search.budget = min(search.budget, most)
                self._confirm(search)

    def front(self, trials: list[SearchTrial]) -> list[SearchTrial]:
        """The finished entries that no other of them dominates on validation."""
        return front_of(trials, self.spec)

    def _propose(self, search: MethodSearch) -> None:
        arm, number = search.arm, len(search.trials)
        sees = max(number + 1 - self.window, 0)
        point, notes = search.proposer.propose(list(search.history(sees)))
        settings: dict[str, Any] = arm.settings(point)
        params = {key: value for key, value in settings.items() if key != "method"}
        # If the combination is invalid, its runs fail by name with the same message.
        with suppress(InputError):
            settings = resolve(settings).model_dump(mode="json")
        is_default = number == 0 and arm.starts_at_defaults
        names = f"{arm.slug}-{number:03d}", arm.label, number
        config = ConfigRecord(
            *names, params, list(point), settings, is_default, notes, arm.is_baseline, sees
        )
        self.records.add_config(config)
        self._advance(self._enter(config))

    def refill(self) -> None:
        """Propose a config, for the method that has had the fewest, if no run is waiting."""
        open_searches = [
            search for search in self.searches.values() if len(search.trials) < search.budget
        ]
        ready = (
            []
            if self.queue
            else [search for search in open_searches if search.may_propose(self.window)]
        )
        if not ready:
            return
        search = min(ready, key=lambda search: len(search.trials))
        # Against the clock no method may run ahead, as the others would have to catch up.
        lead = len(search.trials) - min(len(other.trials) for other in open_searches)
        if self.spec.time_budget is None or lead <= 1:
            self._propose(search)

    def next_run(self) -> RunRecord | None:
        """A run to start, or None if all the rest wait for results."""
        self.refill()
        return self.queue.popleft() if self.queue else None

    def rungs(self, run: RunRecord) -> list[int]:
        """The epochs after which `prune` wants to see a run."""
        trial = self.trials[run.config]
        return self.searches[trial.config.label].rungs(trial, run)

    def prune(self, run: RunRecord, after: int) -> bool:
        """Cut a run back to the first rung beyond `after` at which it fell behind, if it did."""
        trial = self.trials[run.config]
        search = self.searches[trial.config.label]
        if (rung := search.stops_at(trial, run, after)) is None:
            return False
        run.state, run.history, run.epochs = PRUNED, run.history[:rung], rung
        best = max(run.history, key=lambda row: row.get(search.keys[0], -1))
        run.best_epoch, run.valid = (
            int(best["epoch"]),
            {k: v for k, v in best.items() if "_at_" in k.partition("/")[0]},
        )
        return True

    def retry(self, run: RunRecord) -> None:
        """Put a run back, ahead of the others."""
        self.queue.appendleft(run)

    def record(self, run: RunRecord) -> None:
        """Store a run that has ended, and draw the consequences."""
        self.records.add_run(run)
        self.open_runs.remove(run.key)
        if run.stage == SEARCH:
            self.wall_time.add(run.started, run.ended or run.started)
        self._advance(self._note(run))
        self._watch_time()

    @property
    def finished(self) -> bool:
        """Whether nothing is left to run."""
        return not self.open_runs and all(search.searched for search in self.searches.values())

    def counts(self) -> dict[str, int]:
        """The number of configs in each state."""
        counts = dict.fromkeys((DONE, PRUNED, FAILED, RUNNING), 0)
        for trial in self.trials.values():
            counts[trial.state] += 1
        return counts

    def runs_left(self) -> dict[str, int]:
        """By method, the runs still to end. Today's front stands in for the one to be confirmed."""
        left = dict.fromkeys(self.searches, 0)
        for key in self.open_runs:
            left[self.trials[key.rsplit(".", 2)[0]].config.label] += 1
        for label, search in self.searches.items():
            if not search.searched:
                ended, to_propose = (
                    search.trials[: search.settled],
                    max(search.budget - len(search.trials), 0),
                )
                runs = sum(len(trial.ended(SEARCH)) for trial in ended) + self.spec.seeds
                if self.spec.time_budget and self.wall_time.seconds and not self.out_of_time:
                    more = self.spec.time_budget / self.wall_time.seconds - 1
                    to_propose = min(to_propose, round(more * len(search.trials)))
                left[label] += round(to_propose * runs / (len(ended) + 1))
                left[label] += max(len(search.finalists()), 1) * self.spec.confirm_seeds
        return left
