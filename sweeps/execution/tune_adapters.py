"""Run a dispatcher's jobs as Ray Tune trials."""

from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler
from ray.tune.search import Searcher

from sweeps.cluster import ray_internals
from sweeps.execution.dispatcher import Dispatcher
from sweeps.execution.worker import Report, SweepTrainable, TrialInputs


class _Searcher(Searcher):
    """One Tune trial per (config, seed), in the order that the campaign gives."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher = dispatcher

    def suggest(self, trial_id: str) -> Any:
        if self.dispatcher.finished:
            return Searcher.FINISHED
        return self.dispatcher.start(trial_id)

    def on_trial_complete(self, trial_id: str, result: Any = None, error: bool = False) -> None:
        """The listener has already told the dispatcher."""

    def save(self, checkpoint_path: str) -> None:
        """The ledger holds the state."""

    def restore(self, checkpoint_path: str) -> None:
        """The ledger holds the state."""


class _Scheduler(FIFOScheduler):
    """Stops the runs that the campaign prunes. It keeps idle workers, and Tune's lists short."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__()
        self.dispatcher, self.kept = dispatcher, 0

    def on_trial_add(self, tune_controller: Any, trial: Trial) -> None:
        tune_controller = ray_internals.unwrap(tune_controller)
        ray_internals.forget_ended_trials(tune_controller)
        more = self.dispatcher.workers_to_keep() - self.kept
        if more:
            usual = SweepTrainable.default_resource_request(
                {"resources": self.dispatcher.resources}
            )
            ray_internals.keep_idle_workers(tune_controller, usual, more)
            self.kept += more

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict) -> str:
        self.dispatcher.receive(trial.trial_id, result["report"])
        return self.CONTINUE if trial.trial_id in self.dispatcher.active_runs else self.STOP


class _Listener(tune.Callback):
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
        cause = str(trial.get_pickled_error() or trial.get_error() or "").strip()
        summary = cause.splitlines()[0][:300] if cause else "no cause is known"
        report = Report(error=f"The worker was lost: {summary}", fault="lost", trace=cause)
        self.dispatcher.receive(trial.trial_id, report)

    def on_step_end(self, iteration: int, trials: list[Trial], **info: Any) -> None:
        self.dispatcher.tick()


def run_trials(dispatcher: Dispatcher, inputs: TrialInputs, scratch: Path) -> None:
    """Return when the dispatcher has nothing left, or has met a fault that ends the sweep."""
    tune.run(
        tune.with_parameters(SweepTrainable, inputs=inputs),
        name="trials",
        search_alg=_Searcher(dispatcher),
        scheduler=_Scheduler(dispatcher),
        callbacks=[_Listener(dispatcher)],
        num_samples=-1,
        reuse_actors=True,
        storage_path=str(scratch),
        trial_dirname_creator=lambda trial: "trial",
        checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        raise_on_failed_trial=False,
        verbose=0,
    )
