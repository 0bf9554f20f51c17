"""Turn a config of a sweep, or a single run, into a model folder and an MLflow model."""

import logging
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from analysis.comparisons import find_entry
from analysis.pick import choose
from analysis.runs import read_runs
from analysis.summaries import objectives_of, summarise_configs
from analysis.tracking.client import follow_move
from analysis.tracking.credentials import redact
from analysis.tracking.locate import connected, find_sweep
from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg import plugins
from fairneg.data import load_data
from fairneg.data.load import Source
from fairneg.errors import FairNegError, InputError
from fairneg.saved_model import save_model
from fairneg.storage import require_vacant
from fairneg.trainer import Epoch, Result, train
from sweeps.export.mlflow_model import log_model, log_run, own_experiment, require_model_name
from sweeps.state.folder import DATA

log = logging.getLogger(__name__)

Place = str | os.PathLike[str]


def _as_it_ran(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, on the CPU if they name a GPU that is not here."""
    lacking = settings["device"].startswith("cuda") and not torch.cuda.is_available()
    return dict(settings) | ({"device": "cpu"} if lacking else {})


def _matches(result: Result, recorded: pd.Series) -> bool:
    """Whether training again gave the validation metrics that the sweep recorded."""
    pairs = ((value, recorded[f"valid_{key}"]) for key, value in result.valid.items())
    if all(math.isclose(now, then, abs_tol=1e-9) for now, then in pairs):
        return True
    log.warning(
        "This model's metrics differ from those that the sweep recorded for the seed, as they do "
        "on another kind of device or with other library versions. Its own are in model.json."
    )
    return False


def _logged(work: Callable[[], dict[str, Any]], out: Path) -> dict[str, Any]:
    try:
        return work()
    except FairNegError as error:
        raise FairNegError(f"The model is in {out}, but is not logged. {error}") from None


def export_model(
    sweep: Place,
    out: Place,
    config: str | None = None,
    *,
    seed: int | None = None,
    register: str | None = None,
    tracking_uri: str | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> dict[str, Any]:
    """Train a config of a sweep again, save it in `out`, and log it to the sweep's experiment.

    Args:
        sweep: The sweep's folder, which holds the data.
        config: Its id; by default what `pick_config` names.
        seed: By default its first confirm seed, or else its first search seed. Never the best.
        register: A name in MLflow's model registry, which gets a new version.

    Returns:
        The model's manifest, with its `folder`, `model_uri`, `registered_uri` and `tracking_uri`.
    """
    folder, out = Path(sweep).expanduser(), Path(out).expanduser()
    SWEEP_FORMAT.read(folder)
    require_model_name(register)
    require_vacant(out)
    follow_move(folder)
    source = find_sweep(folder, tracking_uri)
    runs = read_runs(source)
    entries = summarise_configs(runs)
    entry = choose(entries, objectives_of(runs)) if config is None else find_entry(entries, config)
    seed = (entry["confirm_seeds"] or entry["seeds"])[0] if seed is None else seed
    own = runs[(runs["config"] == entry["id"]) & (runs["state"] == "done")]
    data = load_data(folder / DATA)
    if data.fingerprint != source.manifest["data"]["fingerprint"]:
        raise InputError(f"{folder / DATA} is not the data that the sweep ran on. Restore it.")

    log.info("Training %s again, with seed %d.", entry["id"], seed)
    with plugins.searching(folder):
        result = train(data, _as_it_ran(own["settings"].iloc[0]), seed=seed, on_epoch=on_epoch)
    twin = own[own["seed"] == seed]
    origin = {"sweep": source.manifest["name"], "config": entry["id"]}
    origin["matches_sweep"] = _matches(result, twin.iloc[0]) if len(twin) else None
    manifest = save_model(result, out, origin)
    run = twin["run_id"].iloc[0] if len(twin) else own["parent_run_id"].iloc[0]

    def to_mlflow() -> dict[str, Any]:
        with source.client() as client:
            return log_model(client, out, run, register)

    places = {"folder": str(out), "tracking_uri": redact(source.uri)}
    return manifest | places | _logged(to_mlflow, out)


def train_model(
    data: Source,
    settings: Mapping[str, Any],
    out: Place,
    *,
    seed: int = 0,
    register: str | None = None,
    tracking_uri: str | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> tuple[Result, dict[str, Any]]:
    """`fairneg.train`, saved in `out`, and logged if there is a `tracking_uri`.

    That is by default MLFLOW_TRACKING_URI. The second value is as `export_model` returns it.
    """
    out, uri = Path(out).expanduser(), tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
    require_model_name(register)
    require_vacant(out)
    if register is not None and not uri:
        raise InputError(
            "--register needs an MLflow store. Add one, as in --tracking-uri sqlite:///models.db."
        )
    if uri:
        with connected(uri, create=True) as client:
            experiment = own_experiment(client, uri)
    result = train(data, settings, seed=seed, on_epoch=on_epoch)
    found = save_model(result, out) | {
        "folder": str(out),
        "tracking_uri": uri and redact(uri),
    }
    if not uri:
        return result, found | {"model_uri": None, "registered_uri": None}

    def to_mlflow() -> dict[str, Any]:
        with connected(uri) as client:
            return log_model(client, out, log_run(client, found, experiment), register)

    return result, found | _logged(to_mlflow, out)
