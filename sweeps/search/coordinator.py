"""Choose the next run: each method's search stage, and then its confirm stage."""

from collections import deque
from dataclasses import replace

from analysis.tracking.records import (
    CONFIRM,
    DONE,
    FAILED,
    PRUNED,
    RESPLIT,
    RUNNING,
    SEARCH,
    ConfigRecord,
    RecordStore,
    RunRecord,
    run_key,
    trial_state,
)
from search_spaces import Arm, Spec
from sweeps.search.method_search import MethodSearch
from sweeps.search.strategies import MIN_WINDOW, RepeatableSearch, SearchStrategy
from sweeps.search.trial import RerankingJob, SearchTrial, pareto_front
from sweeps.search.wall_time import WallTime


class Coordinator:
    """Hands out runs and records their results.

    Its state is rebuilt from the record store, so a new coordinator resumes a sweep.

    Args:
        window: The window of the first `strategy`, which is repeatable.
        n_train: As for `Curve.from_history`.

    Attributes:
        strategy: Makes the new trials. It may be replaced at any time.
        searches: Each method's search, by label.
        trials: The trials of all methods, by config id.
        queue: The runs that wait for a worker.
        open_runs: The keys of the runs that are queued or running.
        changed: The trials that have changed since `StoreSync` last read them.
    """

    def __init__(
        self,
        spec: Spec,
        arms: list[Arm],
        records: RecordStore,
        window: int = MIN_WINDOW,
        n_train: int | None = None,
    ) -> None:
        self.spec, self.records = spec, records
        self.strategy: SearchStrategy = RepeatableSearch(window)
        self.searches = {arm.label: MethodSearch(spec, arm, n_train) for arm in arms}
        self.trials: dict[str, SearchTrial] = {}
        self.queue: deque[RunRecord] = deque()
        self.open_runs: set[str] = set()
        self.changed: dict[str, SearchTrial] = {}
        self.runs_ended = self.epochs_ended = 0
        self.wall_time, self.out_of_time = WallTime(), False
        for config in records.configs():
            self._add_trial(config)
        for run in records.runs():
            if run.config in self.trials:
                self._add_run(run)
        runs = (run for trial in self.trials.values() for run in trial.ended_runs(SEARCH))
        own_runs = (run for run in runs if not run.worker.get("sweep"))
        for run in sorted(own_runs, key=lambda run: run.ended or 0):
            self.wall_time.add(run.started, run.ended or run.started)
        for trial in list(self.trials.values()):
            self._advance(trial)
        self._check_time_budget()

    def _add_trial(self, config: ConfigRecord) -> SearchTrial:
        trial = self.trials[config.id] = SearchTrial(config)
        self.searches[config.label].trials.append(trial)
        return trial

    def _add_run(self, run: RunRecord) -> SearchTrial:
        """Attach an ended run to its trial, and return the trial."""
        trial = self.trials[run.config]
        trial.runs[run.key] = replace(run, history=[])
        trial.confirming |= run.stage != SEARCH
        if self.spec.search.prune and (run.stage, run.seed) == (SEARCH, 0):
            search = self.searches[trial.config.label]
            curves = (None, None) if run.state == FAILED else search.curves_of(run, trial.config)
            trial.curve, trial.reranked_curve = curves
            if run.state == DONE:
                search.completed.append(trial)
        self.runs_ended += 1
        self.epochs_ended += run.epochs
        return trial

    def _enqueue(self, trial: SearchTrial, stage: str, max_seeds: int | None = None) -> None:
        """Queue the stage's seeds that the trial has neither run nor queued yet."""
        for seed in self.searches[trial.config.label].seeds[stage][:max_seeds]:
            key = run_key(trial.config.id, stage, seed)
            if key not in trial.runs and key not in self.open_runs:
                self.open_runs.add(key)
                self.queue.append(RunRecord(trial.config.id, stage, seed))

    def _search_state(self, trial: SearchTrial, search: MethodSearch) -> str:
        """Queue the search seeds that the trial should run next, and return its state."""
        runs, races = trial.ended_runs(SEARCH), search.races_seeds(trial)
        first = runs[0] if runs and runs[0].seed == 0 else None
        # Format version 1 did not record the race.
        if races and first and first.state == DONE and first.lost_race is None:
            first.lost_race = len(runs) == 1 and search.loses_seed_race(trial, first)
        state = trial_state(trial.config, runs, self.spec.seeds, self.spec.search.prune)
        if state == RUNNING:
            self._enqueue(trial, SEARCH, max_seeds=1 if races and first is None else None)
        return state

    def _has_started_other_seeds(self, trial: SearchTrial) -> bool:
        seeds = self.searches[trial.config.label].seeds[SEARCH][1:]
        keys = (run_key(trial.config.id, SEARCH, seed) for seed in seeds)
        return any(key in trial.runs or key in self.open_runs for key in keys)

    def _advance(self, trial: SearchTrial) -> None:
        """Queue a trial's next runs and update its state. Start confirming if its search ends."""
        self.changed[trial.config.id] = trial
        if trial.confirming:
            self._enqueue(trial, CONFIRM)
            self._enqueue(trial, RESPLIT)
        search, was_running = self.searches[trial.config.label], trial.state == RUNNING
        if was_running:
            trial.state = self._search_state(trial, search)
        if trial.state == DONE:
            trial.update_results(search.arm.rerank_bounds)
        if not was_running:
            return
        if trial.state == DONE:
            search.contenders.append(trial)
        trials = search.trials
        while search.n_settled < len(trials) and trials[search.n_settled].state != RUNNING:
            search.n_settled += 1
        self._confirm_finalists(search)

    def _confirm_finalists(self, search: MethodSearch) -> None:
        if not search.is_finished:
            return
        for finalist in search.finalists():
            finalist.confirming = self.spec.confirm_seeds > 0
            self._advance(finalist)

    def _check_time_budget(self) -> None:
        """Once the time is up, cap every method at the largest number of trials that any has."""
        budget = self.spec.time_budget
        if budget is not None and self.wall_time.seconds >= budget and not self.out_of_time:
            self.out_of_time = True
            max_trials = max(len(search.trials) for search in self.searches.values())
            for search in self.searches.values():
                search.budget = min(search.budget, max_trials)
                self._confirm_finalists(search)

    def method_fronts(self) -> list[SearchTrial]:
        """Return each method's own validation Pareto front, and that of its re-ranked points."""
        return [trial for search in self.searches.values() for trial in search.fronts()]

    def front(self) -> list[SearchTrial]:
        """Return the trials and re-ranked points on the validation Pareto front of all methods."""
        return pareto_front(self.method_fronts(), self.spec)

    def _open_searches(self) -> list[MethodSearch]:
        return [search for search in self.searches.values() if len(search.trials) < search.budget]

    def refill(self) -> None:
        """If the queue is empty, propose a config for the ready method whose turn it is.

        Closed-form methods go first. They are cheap, and so give a usable front early.
        """
        open_searches = self._open_searches()
        ready = self.strategy.ready(open_searches)
        if ready and self.spec.time_budget is not None:
            # No method may run ahead, since the others would have to catch up.
            fewest = min(len(search.trials) for search in open_searches)
            ready = [search for search in ready if len(search.trials) <= fewest + 1]
        if ready and not self.queue:
            search = min(ready, key=lambda each: each.priority)
            config = self.strategy.next_config(search)
            self.records.add_config(config)
            self._advance(self._add_trial(config))

    def next_run(self) -> RunRecord | None:
        """Return the next run to start, or None if none can start before more results arrive."""
        self.refill()
        return self.queue.popleft() if self.queue else None

    def spare_run(self) -> RunRecord | None:
        """Return a run that is not due yet, for a worker that would otherwise be idle."""
        if not self._open_searches():
            for trial in self.strategy.early_starters(self.searches.values()):
                if not self.queue:
                    self._enqueue(trial, SEARCH)
        for search in self.searches.values() if self.spec.confirm_seeds else ():
            for trial in self.strategy.early_finalists(search):
                if not (self.queue or trial.confirming):
                    trial.confirming = True
                    self._advance(trial)
        return self.queue.popleft() if self.queue else None

    def rungs(self, run: RunRecord) -> list[int]:
        """Return the epochs at which a run should report, so that it can be pruned."""
        trial = self.trials[run.config]
        return self.searches[trial.config.label].rungs(trial, run)

    def reranking_job(self, run: RunRecord) -> RerankingJob:
        """Return what a run's worker needs to know of the sweep's re-ranking."""
        trial = self.trials[run.config]
        return self.searches[trial.config.label].reranking_job(trial, run)

    def prune(self, run: RunRecord, after: int) -> bool:
        """Apply pruning at the rungs past the epoch `after`, and return whether the run is pruned.

        A pruned run's history is truncated to the rung, so its record does not depend on how many
        epochs were reported together. A pruned trial's other seeds stop where they are.
        """
        trial = self.trials[run.config]
        search = self.searches[trial.config.label]
        is_unneeded = trial.state == PRUNED
        rung = len(run.history) if is_unneeded else search.pruning_rung(trial, run, after)
        if not rung:
            return False
        run.state, run.history, run.epochs = PRUNED, run.history[:rung], rung
        best = max(run.history, key=lambda row: row.get(search.keys[0], -1))
        run.best_epoch = int(best["epoch"])
        run.valid = {key: value for key, value in best.items() if "_at_" in key.partition("/")[0]}
        return True

    def retry(self, run: RunRecord) -> None:
        """Put a run back at the head of the queue."""
        self.queue.appendleft(run)

    def record(self, run: RunRecord) -> None:
        """Store an ended run, update its trial, and queue the runs that follow from it."""
        trial = self.trials[run.config]
        if (run.stage, run.seed, run.state) == (SEARCH, 0, DONE):
            search = self.searches[trial.config.label]
            can_skip_seeds = not self._has_started_other_seeds(trial)
            run.lost_race = can_skip_seeds and search.loses_seed_race(trial, run)
        self.records.add_run(run)
        self.open_runs.remove(run.key)
        if run.stage == SEARCH:
            self.wall_time.add(run.started, run.ended or run.started)
        self._advance(self._add_run(run))
        self._check_time_budget()

    @property
    def finished(self) -> bool:
        """Whether nothing is left to run."""
        return not self.open_runs and all(search.is_finished for search in self.searches.values())

    def counts(self) -> dict[str, int]:
        """Return the number of trials in each state."""
        counts = dict.fromkeys((DONE, PRUNED, FAILED, RUNNING), 0)
        for trial in self.trials.values():
            counts[trial.state] += 1
        return counts
