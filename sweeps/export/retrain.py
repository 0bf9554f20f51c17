"""Turn a config of a sweep, or a single run, into a model folder and an MLflow model."""

import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.comparisons import find_config
from analysis.pick import Axes, pick_config
from analysis.runs import read_runs
from analysis.summaries import ConfigSummary, objectives_of, summarise_configs
from analysis.tracking.client import follow_move
from analysis.tracking.locate import connected, find_folder, find_sweep
from analysis.tracking.records import DONE, RecordStore, Worker, split_of
from fairneg import plugins
from fairneg.data.load import Source
from fairneg.engines.devices import gpu_problem
from fairneg.errors import FairNegError, InputError, argument
from fairneg.serving.saved_model import save_model
from fairneg.settings.config_errors import SettingValues
from fairneg.system.storage import require_vacant
from fairneg.training.refitting import refit as refit_on_all
from fairneg.training.refitting import require_learning
from fairneg.training.result import Epoch, Result
from fairneg.training.trainer import train
from sweeps.export.mlflow_model import require_model_name
from sweeps.export.model_logging import Logged, log_or_warn, standalone_experiment
from sweeps.export.new_data import data_to_train_on, means_in_sweep, warn_of_broken_limits

log = logging.getLogger(__name__)


def _placed_as_recorded(settings: SettingValues, worker: Worker) -> SettingValues:
    """Return the settings with the kind of device and the engine that the sweep's run used."""
    device = worker.get("device", str(settings["device"])).partition(":")[0]
    if device != "cuda":  # There, the settings decide the engine.
        return settings | {"device": device}
    if problem := gpu_problem():
        log.warning("The run used a GPU, but none is usable here (%s). The CPU trains it.", problem)
        engine = "auto" if settings["engine"] == "triton" else settings["engine"]
        return settings | {"device": "cpu", "engine": engine}
    # A record without an engine is from a release in which a GPU had only the torch engine.
    return settings | {"device": device, "engine": worker.get("engine", "torch")}


def _recorded_worker(folder: Path, config: str, seed: int) -> Worker:
    """Return where a config's run on this seed took place, or else where another of its did."""
    runs = [
        run
        for run in RecordStore(folder).runs_of(config)
        if run.state == DONE and not split_of(run.stage, run.seed)
    ]
    return min(runs, key=lambda run: run.seed != seed).worker if runs else {}


def _matches_sweep(result: Result, recorded: pd.Series) -> bool:
    """Return whether retraining gave the sweep's validation metrics, and warn if it did not."""
    recorded = recorded.dropna()  # An earlier release recorded fewer metrics.
    pairs = (
        (v, recorded[f"valid_{k}"]) for k, v in result.valid.items() if f"valid_{k}" in recorded
    )
    if all(math.isclose(actual, expected, abs_tol=1e-9) for actual, expected in pairs):
        return True
    log.warning(
        "This model's metrics differ from those that the sweep recorded for the seed, as they do "
        "on another kind of device or with other library versions. See model.json for its metrics."
    )
    return False


def _chosen_by(runs: pd.DataFrame, summary: ConfigSummary, limits: Iterable[str]) -> list[str]:
    """Return the sweep's objectives, and the metrics of its constraints and of `limits`."""
    keys = dict.fromkeys([*objectives_of(runs), *summary["constraints"], *limits])
    return [key for key in keys if key in summary["valid"] and "/" not in key]


def _config_to_export(
    runs: pd.DataFrame, config: str | None, limits: Mapping[str, Any]
) -> ConfigSummary:
    """Return the named config, or else the pick within those of `limits` that are not None."""
    given = {name: value for name, value in limits.items() if value is not None}
    if config is not None:
        if given:
            names = " and ".join(map(argument, given))
            raise InputError(
                f"{argument('config')} names the config, so {names} cannot select one. Give either."
            )
        return find_config(summarise_configs(runs), config)
    summary = pick_config(runs, **given)
    if not summary["qualifies"]:
        nearest = f"{summary['id']} is {summary['reason']}."
        if given.keys() - {"reference"}:
            raise FairNegError(
                f"No config qualifies, so nothing was exported. {nearest} Loosen the limit, search "
                f"with more trials, or name that config with {argument('config')}."
            )
        log.warning("No config meets the spec's constraints. %s", nearest)
    return summary


def export_model(
    sweep: str | os.PathLike[str],
    out: str | os.PathLike[str],
    config: str | None = None,
    *,
    seed: int | None = None,
    register: str | None = None,
    tracking_uri: str | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
    max_utility_loss: float | None = None,
    max_disparity: float | None = None,
    reference: str | None = None,
    limits: Mapping[str, float] | None = None,
    refit: bool = False,
    confidence: float | None = None,
    data: Source | None = None,
    prepare: Mapping[str, object] | None = None,
    data_set: str | None = None,
) -> dict[str, Any]:
    """Retrain a config of a sweep, save the model, and log it to the sweep's MLflow experiment.

    Args:
        sweep: The sweep's folder, which holds the data.
        out: A new or empty folder for the model.
        config: The ID of a config or of a re-ranked point; by default what `pick_config` selects.
        seed: The training seed; by default the config's first confirm seed, or else its first
            search seed. The default never depends on which seed scored best.
        register: A name in MLflow's model registry, under which the model becomes a new version.
        tracking_uri: The sweep's MLflow tracking URI, with any credentials; by default the one
            that the sweep recorded.
        on_epoch: Called with each epoch's row of the training history.
        max_utility_loss: Instead of `config`, a limit for `pick_config`.
        max_disparity: Instead of `config`, a limit for `pick_config`.
        reference: What `max_utility_loss` is measured against: `"uns"` (the default) or `"best"`.
        limits: Instead of `config`, bounds on any metrics for `pick_config`.
        refit: Save a model that is then trained on all interactions, as by `fairneg.refit`.
        confidence: The probability with which `max_disparity` must hold, for `pick_config`.
        data: New data to train on, in place of the sweep's. Any re-ranking is fitted afresh. Raw
            files are prepared as the sweep's were, but without its dates and held-out files.
        prepare: Fields of `DataOptions` for `data`, which override the sweep's.
        data_set: If `sweep` is a study's folder, the name of the data set.

    Returns:
        The model's manifest, plus `folder`, `model_uri`, `registered_uri` (None without
            `register`), `tracking_uri` (without credentials) and `log_command`. If the store
            fails, a warning is logged, both model URIs are None, and `log_command` is the command
            that logs the model later, as `log_model` does. Otherwise that is None. With `data`,
            `origin["in_sweep"]` has the sweep's `data`, and the config's `valid` and `test` means.

    Raises:
        InputError: `sweep` is not a sweep's folder or its data has changed, `out` is in use, an
            argument is invalid, or `config` is combined with a limit or `reference`.
        FairNegError: No config meets the limits, or training diverged.
    """
    folder, out = find_folder(sweep, data_set), Path(out).expanduser()
    require_model_name(register)
    require_vacant(out)
    follow_move(folder)
    source = find_sweep(folder, tracking_uri)
    runs = read_runs(source)
    options = {"max_utility_loss": max_utility_loss, "max_disparity": max_disparity}
    more = {"reference": reference, "limits": limits, "confidence": confidence}
    summary = _config_to_export(runs, config, options | more)
    seed = (summary["confirm_seeds"] or summary["seeds"])[0] if seed is None else seed
    dataset = data_to_train_on(folder, source.manifest, data, prepare or {})
    is_new = dataset.fingerprint != source.manifest["data"]["fingerprint"]

    log.info("Training %s again, with seed %d.", summary["id"], seed)
    worker = _recorded_worker(folder, summary["trained_config"], seed)
    settings = summary["settings"]
    with plugins.searching(folder):
        if refit or is_new:
            require_learning(settings["method"])
        result = train(dataset, _placed_as_recorded(settings, worker), seed=seed, on_epoch=on_epoch)
        if refit:
            log.info("Training it on all interactions, to epoch %d.", result.best_epoch)
            result = refit_on_all(result, on_epoch)
    # The config stays the sweep's. The result's own `engine` and `device` say what was used.
    asked = {key: settings[key] for key in ("engine", "device")}
    result = replace(result, config=result.config.model_copy(update=asked))
    done = runs[(runs["state"] == "done") & (runs["split"] == 0)]
    same_seed = done[(done["config"] == summary["id"]) & (done["seed"] == seed)]
    origin: dict[str, object] = {"sweep": source.manifest["name"], "config": summary["id"]}
    is_repeat = len(same_seed) and not is_new
    origin["matches_sweep"] = _matches_sweep(result, same_seed.iloc[0]) if is_repeat else None
    origin["chosen_by"] = _chosen_by(runs, summary, limits or {})
    origin["missed_bound"] = summary["missed_bound"] and not is_new
    if is_new:
        origin["in_sweep"] = means_in_sweep(summary, source.manifest)
        bounds = {**summary["constraints"], **(limits or {})}
        if max_disparity is not None:
            bounds[Axes.of(objectives_of(runs)).disparity] = max_disparity
        warn_of_broken_limits(result.valid, bounds)
    manifest = save_model(result, out, origin)
    return log_or_warn(out, source, register, tracking_uri).added_to(manifest, out, source.uri)


def train_model(
    data: Source,
    settings: Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    seed: int = 0,
    register: str | None = None,
    tracking_uri: str | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> tuple[Result, dict[str, Any]]:
    """Train a model with `fairneg.train`, save it, and log it to MLflow if a store is given.

    Args:
        data: A data set, or any source that `fairneg.load_data` accepts.
        settings: The training settings, as for `fairneg.train`.
        out: A new or empty folder for the model.
        seed: The training seed.
        register: A name in MLflow's model registry, under which the model becomes a new version.
        tracking_uri: An MLflow tracking URI; by default MLFLOW_TRACKING_URI. Without either, the
            model is saved but not logged.
        on_epoch: Called with each epoch's row of the training history.

    Returns:
        The training result, and the model's manifest as `export_model` returns it. The URIs in
            the manifest are None if the model was not logged.

    Raises:
        InputError: The data or a setting is invalid, `out` is in use, or `register` is invalid
            or given without an MLflow store.
        FairNegError: The store cannot be reached before training, or training diverged.
    """
    out, uri = Path(out).expanduser(), tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
    require_model_name(register)
    require_vacant(out)
    if register is not None and not uri:
        raise InputError(
            f"{argument('register')} needs an MLflow store. Add one, as in "
            f"{argument('tracking_uri', 'sqlite:///models.db')}."
        )
    if uri:
        with connected(uri, create=True) as client:
            standalone_experiment(client, uri)
    result = train(data, settings, seed=seed, on_epoch=on_epoch)
    manifest = save_model(result, out)
    logged = log_or_warn(out, uri, register, uri) if uri else Logged()
    return result, logged.added_to(manifest, out, uri)
