"""Multi-objective early stopping, as a scheduler for your own `tune.Tuner`."""

from collections.abc import Sequence
from typing import Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler

from fairneg.settings.config_errors import SettingValues
from fairneg.training.resolve_config import resolve
from sweeps.search.pruning import Curve, pruning_metrics, rungs, should_prune


class ParetoScheduler(FIFOScheduler):
    """A Ray Tune scheduler that prunes `FairNegTrainable` trials by their Pareto rank.

    It applies a sweep's early-stopping rule. After epochs 6, 9, 14, 20, 30, ... a trial stops if at
    least a quarter of the comparable trials have a better non-dominated rank. Comparable trials
    have the same method and backbone, and have reached the same training progress (learning rate x
    steps). Unlike in a sweep, which trials stop therefore depends on timing, as with ASHA.

    Args:
        objectives: The validation metrics to compare. Each metric's name implies its direction.

    Attributes:
        keys: The compared metrics: the objectives, and NDCG if none of them measures utility.
        histories: The reported values of those metrics, by trial id.
        curves: The learning curves, by method and then by trial id.
        stopped: The epoch at which each pruned trial stopped, by trial id.
    """

    def __init__(self, objectives: Sequence[str] = ("ndcg_at_20", "recall_disp_at_20")) -> None:
        super().__init__()
        self.keys = pruning_metrics(objectives)
        self.histories: dict[str, list[dict[str, float]]] = {}
        self.curves: dict[str, dict[str, Curve]] = {}
        self.stopped: dict[str, int] = {}

    def _record(self, trial: Trial, result: dict[str, float], is_complete: bool) -> SettingValues:
        """Add a result to the trial's learning curve, and return the trial's full settings."""
        given = {key: value for key, value in trial.config.items() if key not in ("data", "seed")}
        settings = resolve(given).model_dump()
        # A restored trial may report an epoch again.
        history = [
            r for r in self.histories.get(trial.trial_id, []) if r["epoch"] < result["epoch"]
        ]
        history.append({key: result[key] for key in ("epoch", *self.keys)})
        self.histories[trial.trial_id] = history
        warm_up, n_train = (int(result.get(k, 0)) for k in ("warm_up_epochs", "train_interactions"))
        curve = Curve.from_history(history, self.keys, settings, warm_up, is_complete, n_train)
        self.curves.setdefault(settings["method"], {})[trial.trial_id] = curve
        return settings

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, float]) -> str:
        """Record a result, and decide whether the trial continues. Tune calls this.

        Args:
            tune_controller: Tune's controller; unused.
            trial: The trial that reported.
            result: The result of `FairNegTrainable.step`.

        Returns:
            `STOP` if the trial is pruned, and otherwise `CONTINUE`.
        """
        settings, epoch = self._record(trial, result, is_complete=False), int(result["epoch"])
        others = dict(self.curves[settings["method"]])
        curve, previous_epoch = others.pop(trial.trial_id), epoch - settings["eval_every"]
        is_rung = any(previous_epoch < rung <= epoch for rung in rungs(settings["epochs"]))
        if is_rung and should_prune(curve, epoch, list(others.values())):
            self.stopped[trial.trial_id] = epoch
            return self.STOP
        return self.CONTINUE

    def on_trial_complete(
        self, tune_controller: Any, trial: Trial, result: dict[str, float]
    ) -> None:
        """Record the last result of a trial that was not pruned. Tune calls this.

        Args:
            tune_controller: Tune's controller; unused.
            trial: The trial that ended.
            result: The trial's last result.
        """
        if trial.trial_id not in self.stopped:
            self._record(trial, result, is_complete=True)
