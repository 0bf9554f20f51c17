"""Early stopping on several objectives, as a scheduler for your own `tune.Tuner`."""

from collections.abc import Sequence
from typing import Any

from ray.tune.experiment import Trial
from ray.tune.schedulers import FIFOScheduler

from fairneg.resolve_config import resolve
from sweeps.search.pruning import Curve, falls_behind, judged_keys, rungs


class ParetoScheduler(FIFOScheduler):
    """At each rung, stops trials of `FairNegTrainable` that rank behind others of their method.

    It applies a sweep's rule. Here a trial is compared with all that have come as far, so which
    ones stop depends on timing, as with ASHA.

    Attributes:
        stopped: The epoch at which each stopped trial ended, by its id.
    """

    def __init__(self, objectives: Sequence[str] = ("ndcg_at_20", "recall_disp_at_20")) -> None:
        super().__init__()
        self.keys = judged_keys(objectives)
        self.histories: dict[str, list[dict[str, float]]] = {}
        self.curves: dict[str, dict[str, Curve]] = {}
        self.stopped: dict[str, int] = {}

    def _note(self, trial: Trial, result: dict[str, Any], is_whole: bool) -> dict[str, Any]:
        given = {key: value for key, value in trial.config.items() if key not in ("data", "seed")}
        settings = resolve(given).model_dump()
        # A restored trial may report an epoch again.
        history = [
            r for r in self.histories.get(trial.trial_id, []) if r["epoch"] < result["epoch"]
        ]
        history.append({key: result[key] for key in ("epoch", *self.keys)})
        self.histories[trial.trial_id] = history
        curve = Curve.of(history, self.keys, settings, result.get("warm_up_epochs", 0), is_whole)
        self.curves.setdefault(settings["method"], {})[trial.trial_id] = curve
        return settings

    def on_trial_result(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> str:
        settings, epoch = self._note(trial, result, is_whole=False), result["epoch"]
        rivals = dict(self.curves[settings["method"]])
        curve, before = rivals.pop(trial.trial_id), epoch - settings["eval_every"]
        is_rung = any(before < rung <= epoch for rung in rungs(settings["epochs"]))
        if is_rung and falls_behind(curve, epoch, list(rivals.values())):
            self.stopped[trial.trial_id] = epoch
            return self.STOP
        return self.CONTINUE

    def on_trial_complete(self, tune_controller: Any, trial: Trial, result: dict[str, Any]) -> None:
        if trial.trial_id not in self.stopped:
            self._note(trial, result, is_whole=True)
