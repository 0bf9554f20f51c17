"""Adapt a dispatcher to Ray Tune's Searcher, Scheduler and Callback interfaces."""

import pickle
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from sweeps.cluster import ray_internals
from sweeps.cluster.nodes import Placement
from sweeps.execution.dispatcher import Dispatcher
from sweeps.execution.worker import BrokenWorkerError, Report, SweepTrainable, TrialInputs

_GPU_WAIT_SECONDS = 300


class _Searcher(Searcher):
    """Suggests one Tune trial per (config, seed), in the order that the dispatcher chooses."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher = dispatcher

    def suggest(self, trial_id: str) -> Any:
        if self.dispatcher.finished:
            return Searcher.FINISHED
        return self.dispatcher.start(trial_id)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """Do nothing: `_Callback` has already told the dispatcher."""

    def save(self, checkpoint_path: str) -> None:
        """Do nothing: the record store holds the state."""

    def restore(self, checkpoint_path: str) -> None:
        """Do nothing: the record store holds the state."""


class _Scheduler(FIFOScheduler):
    """Stops pruned and moved runs, keeps idle workers alive, and drops ended trials."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher, self.idle_workers = dispatcher, Counter[Placement]()
        self.checked_at = self.gpus_served_at = time.monotonic()

    def _keep_idle_workers(self, tune_controller: Any) -> None:
        for resources, count in self.dispatcher.workers_to_keep():
            request = Placement([resources])
            if change := count - self.idle_workers[request]:
                ray_internals.keep_idle_workers(tune_controller, request, change)
                self.idle_workers[request] = count

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        tune_controller = ray_internals.unwrap(tune_controller)
        ray_internals.forget_ended_trials(tune_controller)
        self._keep_idle_workers(tune_controller)

    def _withdraw_stranded_runs(self, tune_controller: Any) -> None:
        """Send the runs that wait for a share of a GPU to the CPUs, if none is coming."""
        allocator, trials = self.dispatcher.allocator, tune_controller.get_live_trials()
        sharing = [trial for trial in trials if "GPU" in trial.config["resources"]]
        waiting = [trial for trial in sharing if trial.status == Trial.PENDING]
        if not waiting or len(waiting) < len(sharing):
            self.gpus_served_at = time.monotonic()
        elif allocator.gpu_slots and time.monotonic() - self.gpus_served_at > _GPU_WAIT_SECONDS:
            allocator.stop_using_gpus(
                None, f"No GPU came free in {_GPU_WAIT_SECONDS} s, so runs use CPUs from now on."
            )
        for trial in () if allocator.gpu_slots else waiting:
            self.dispatcher.withdraw(trial.trial_id)
            tune_controller.stop_trial(trial)

    def choose_trial_to_run(self, tune_controller: Any) -> Trial | None:
        if self.dispatcher.allocator.gpu_share and time.monotonic() - self.checked_at > 1:
            self.checked_at = time.monotonic()
            self._withdraw_stranded_runs(tune_controller)
            self._keep_idle_workers(ray_internals.unwrap(tune_controller))
        return super().choose_trial_to_run(tune_controller)

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict) -> str:
        self.dispatcher.receive(trial.trial_id, result["report"])
        kept = self.dispatcher.active_runs, self.dispatcher.parked
        return self.CONTINUE if any(trial.trial_id in each for each in kept) else self.STOP


def _error_of(trial: Trial) -> object:
    """Return a failed trial's exception, or else its text, or None.

    `Trial.get_pickled_error` looks in the storage folder, which gets these files only later.
    """
    with suppress(Exception):
        return pickle.loads(Path(trial.pickled_error_file).read_bytes())
    with suppress(Exception):
        return Path(trial.error_file).read_text().partition("\n")[2]
    return None


class _Callback(tune.Callback):
    """Passes final results and lost workers to the dispatcher, and calls its `tick`."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.dispatcher = dispatcher

    def on_trial_result(
        self, iteration: int, trials: list[Trial], trial: Trial, result: dict, **info: Any
    ) -> None:
        report = result.pop("report")
        if result["done"]:  # Tune does not show a trial's last result to the scheduler.
            self.dispatcher.receive(trial.trial_id, report)

    def on_trial_error(
        self, iteration: int, trials: list[Trial], trial: Trial, **info: Any
    ) -> None:
        error = _error_of(trial)
        if isinstance(raised := getattr(error, "cause", None), BrokenWorkerError):
            return self.dispatcher.receive(trial.trial_id, raised.args[0])
        cause = str(error or "").strip()
        summary = cause.splitlines()[0][:300] if cause else "no cause is known"
        report = Report(error=f"The worker was lost: {summary}", error_kind="lost", trace=cause)
        self.dispatcher.receive(trial.trial_id, report)

    def on_step_end(self, iteration: int, trials: list[Trial], **info: Any) -> None:
        self.dispatcher.tick()


def run_trials(dispatcher: Dispatcher, inputs: TrialInputs, scratch: Path) -> None:
    """Run Tune until the dispatcher has no runs left, or a fatal error ends the sweep."""
    tune.run(
        tune.with_parameters(SweepTrainable, inputs=inputs),
        name="trials",
        search_alg=_Searcher(dispatcher),
        scheduler=_Scheduler(dispatcher),
        callbacks=[_Callback(dispatcher)],
        num_samples=-1,
        reuse_actors=True,
        storage_path=str(scratch),
        trial_dirname_creator=lambda trial: "trial",
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        raise_on_failed_trial=False,
        verbose=0,
    )
