"""Which run comes next: the search of each method, then its confirm stage. No Ray in here."""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Any

from fairneg.errors import InputError
from fairneg.resolve_config import resolve
from search_spaces import Arm, Spec
from sweeps.search.method_search import Entry, Lane, front_of
from sweeps.search.wall_time import Clock
from sweeps.state.records import (
    CONFIRM,
    DONE,
    FAILED,
    FIRST_CONFIRM_SEED,
    PRUNED,
    RUNNING,
    SEARCH,
    ConfigRecord,
    Ledger,
    RunRecord,
    mean_metrics,
    run_key,
)


class Campaign:
    """Hands out runs and takes their results. Built from the ledger, so a new one resumes.

    Trial n of a method sees the results of exactly the trials up to n - `window`, and waits for
    them. So neither what is proposed nor what is pruned depends on which worker finished first.
    """

    def __init__(self, spec: Spec, arms: list[Arm], ledger: Ledger, window: int) -> None:
        self.spec, self.ledger, self.window = spec, ledger, window
        self.seeds = {
            SEARCH: range(spec.seeds),
            CONFIRM: range(FIRST_CONFIRM_SEED, FIRST_CONFIRM_SEED + spec.confirm_seeds),
        }
        self.lanes = {arm.label: Lane(spec, arm) for arm in arms}
        self.entries: dict[str, Entry] = {}
        self.queue: deque[RunRecord] = deque()
        self.open_runs: set[str] = set()
        self.changed: dict[str, Entry] = {}
        self.runs_ended = self.epochs_ended = 0
        self.clock, self.out_of_time = Clock(), False
        for config in ledger.configs():
            self._enter(config)
        for run in ledger.runs():
            if run.config in self.entries:
                self._note(run)
        runs = (run for entry in self.entries.values() for run in entry.ended(SEARCH))
        for run in sorted(runs, key=lambda run: run.ended or 0):
            self.clock.add(run.started, run.ended or run.started)
        for entry in list(self.entries.values()):
            self._advance(entry)
        self._watch_time()

    def _enter(self, config: ConfigRecord) -> Entry:
        entry = self.entries[config.id] = Entry(config)
        self.lanes[config.label].entries.append(entry)
        return entry

    def _note(self, run: RunRecord) -> Entry:
        entry = self.entries[run.config]
        entry.runs[run.key] = replace(run, history=[])
        entry.confirming |= run.stage == CONFIRM
        if self.spec.search.prune and (run.stage, run.seed) == (SEARCH, 0) and run.state != FAILED:
            entry.curve = self.lanes[entry.config.label].curve_of(run, entry.config)
        self.runs_ended += 1
        self.epochs_ended += run.epochs
        return entry

    def _want(self, entry: Entry, stage: str, most: int | None = None) -> None:
        for seed in self.seeds[stage][:most]:
            key = run_key(entry.config.id, stage, seed)
            if key not in entry.runs and key not in self.open_runs:
                self.open_runs.add(key)
                self.queue.append(RunRecord(entry.config.id, stage, seed))

    def _search_state(self, entry: Entry, lane: Lane) -> str:
        """Where a config stands, after queueing the seeds that it has earned."""
        runs = entry.ended(SEARCH)
        if lane.races(entry) and len(runs) <= 1:
            if not runs:
                self._want(entry, SEARCH, most=1)
                return RUNNING
            if runs[0].state != DONE:
                return runs[0].state
            if self.spec.seeds > 1 and lane.loses_race(entry):
                return PRUNED
        self._want(entry, SEARCH)
        if len(runs) < self.spec.seeds:
            return RUNNING
        return FAILED if any(run.state == FAILED for run in runs) else DONE

    def _advance(self, entry: Entry) -> None:
        """Queue what a config still needs, and close it and its method's search when they end."""
        self.changed[entry.config.id] = entry
        if entry.confirming:
            self._want(entry, CONFIRM)
        if entry.state != RUNNING:
            return
        lane = self.lanes[entry.config.label]
        entry.state = self._search_state(entry, lane)
        if entry.state == DONE:
            entry.valid = mean_metrics([run.valid for run in entry.ended(SEARCH)])
        while lane.settled < len(lane.entries) and lane.entries[lane.settled].state != RUNNING:
            lane.settled += 1
        self._confirm(lane)

    def _confirm(self, lane: Lane) -> None:
        for finalist in lane.finalists() if lane.searched else ():
            finalist.confirming = self.spec.confirm_seeds > 0
            self._advance(finalist)

    def _watch_time(self) -> None:
        """When the time is up, every method gets as many trials as the one that has had most."""
        budget = self.spec.time_budget
        if budget is not None and self.clock.seconds >= budget and not self.out_of_time:
            self.out_of_time, most = True, max(len(lane.entries) for lane in self.lanes.values())
            for lane in self.lanes.values():
                lane.budget = min(lane.budget, most)
                self._confirm(lane)

    def front(self, entries: list[Entry]) -> list[Entry]:
        """The finished entries that no other of them dominates on validation."""
        return front_of(entries, self.spec)

    def _propose(self, lane: Lane) -> None:
        arm, number = lane.arm, len(lane.entries)
        sees = max(number + 1 - self.window, 0)
        point, notes = lane.proposer.propose(list(lane.history(sees)))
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
        self.ledger.add_config(config)
        self._advance(self._enter(config))

    def refill(self) -> None:
        """Propose a config, for the method that has had the fewest, if no run is waiting."""
        open_lanes = [lane for lane in self.lanes.values() if len(lane.entries) < lane.budget]
        ready = [] if self.queue else [lane for lane in open_lanes if lane.may_propose(self.window)]
        if not ready:
            return
        lane = min(ready, key=lambda lane: len(lane.entries))
        # Against the clock no method may run ahead, as the others would have to catch up.
        lead = len(lane.entries) - min(len(other.entries) for other in open_lanes)
        if self.spec.time_budget is None or lead <= 1:
            self._propose(lane)

    def next_run(self) -> RunRecord | None:
        """A run to start, or None if all the rest wait for results."""
        self.refill()
        return self.queue.popleft() if self.queue else None

    def rungs(self, run: RunRecord) -> list[int]:
        """The epochs after which `prune` wants to see a run."""
        entry = self.entries[run.config]
        return self.lanes[entry.config.label].rungs(entry, run)

    def prune(self, run: RunRecord, after: int) -> bool:
        """Cut a run back to the first rung beyond `after` at which it fell behind, if it did."""
        entry = self.entries[run.config]
        lane = self.lanes[entry.config.label]
        if (rung := lane.stops_at(entry, run, after)) is None:
            return False
        run.state, run.history, run.epochs = PRUNED, run.history[:rung], rung
        best = max(run.history, key=lambda row: row.get(lane.keys[0], -1))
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
        self.ledger.add_run(run)
        self.open_runs.remove(run.key)
        if run.stage == SEARCH:
            self.clock.add(run.started, run.ended or run.started)
        self._advance(self._note(run))
        self._watch_time()

    @property
    def finished(self) -> bool:
        """Whether nothing is left to run."""
        return not self.open_runs and all(lane.searched for lane in self.lanes.values())

    def counts(self) -> dict[str, int]:
        """The number of configs in each state."""
        counts = dict.fromkeys((DONE, PRUNED, FAILED, RUNNING), 0)
        for entry in self.entries.values():
            counts[entry.state] += 1
        return counts

    def runs_left(self) -> dict[str, int]:
        """By method, the runs still to end. Today's front stands in for the one to be confirmed."""
        left = dict.fromkeys(self.lanes, 0)
        for key in self.open_runs:
            left[self.entries[key.rsplit(".", 2)[0]].config.label] += 1
        for label, lane in self.lanes.items():
            if not lane.searched:
                ended, trials = (
                    lane.entries[: lane.settled],
                    max(lane.budget - len(lane.entries), 0),
                )
                runs = sum(len(entry.ended(SEARCH)) for entry in ended) + self.spec.seeds
                if self.spec.time_budget and self.clock.seconds and not self.out_of_time:
                    more = self.spec.time_budget / self.clock.seconds - 1
                    trials = min(trials, round(more * len(lane.entries)))
                left[label] += round(trials * runs / (len(ended) + 1))
                left[label] += max(len(lane.finalists()), 1) * self.spec.confirm_seeds
        return left
