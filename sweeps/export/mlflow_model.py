"""Log a model folder as an MLflow model, which needs neither pickle nor fairneg to be served."""

import contextlib
import importlib.metadata
import re
import sys
import tempfile
import time
import warnings
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analysis.tracking.client import prepare_environment
from analysis.tracking.metric_keys import encode_key
from analysis.tracking.sweep_format import ARTIFACTS
from analysis.tracking.uris import sqlite_file
from fairneg.errors import InputError
from fairneg.saved_model import MODEL_FORMAT
from fairneg.serving.scoring_input import ITEM_COLUMNS

if TYPE_CHECKING:
    from mlflow import MlflowClient

_IMPORT = re.compile(r"^from (fairneg\.[\w.]+) import .*\n", re.MULTILINE)
_REQUIREMENTS = ("mlflow", "numpy", "pandas", "safetensors")
_STANDALONE_EXPERIMENT = "fairneg-models"
_MAX_NAME = 250
_UNREGISTRABLE = re.compile(r"[/:@?\x00-\x1f\ud800-\udfff]|\A\.(\.|\Z)")


def require_model_name(name: str | None) -> None:
    """Raise InputError for a name that MLflow's registry rejects, or cannot find by its URI."""
    if name is not None and (
        not name.strip() or len(name) > _MAX_NAME or _UNREGISTRABLE.search(name)
    ):
        raise InputError(
            f"--register cannot be {name!r}. Give a short name on one line, without /, :, @ or ?, "
            "that is not . and does not start with two dots."
        )


def logged_model_name(config: str) -> str:
    """Return a config's id as MLflow allows it for a model: `ease-000@0.08` has `0_08`."""
    return re.sub(r"[^\w@+\-]", "_", config)[:_MAX_NAME] or "model"


def _standalone_source(module: str, included: set[str]) -> str:
    """Return a module's source, with each fairneg module in place of its first import."""
    if module in included:
        return ""
    included.add(module)
    package, _, name = module.rpartition(".")
    source = resources.files(package).joinpath(f"{name}.py").read_text("utf-8")
    return _IMPORT.sub(lambda found: _standalone_source(found[1], included), source)


def package_model(folder: Path, target: Path) -> None:
    """Write the model in `folder` to `target` as an MLflow pyfunc model."""
    prepare_environment()
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    code = target.with_name("fairneg_served.py")
    code.write_text(_standalone_source("sweeps.export.pyfunc_model", set()), "utf-8")
    columns = {"user": "string", "rank": "long", "item": "string", "score": "float"}
    outputs = [ColSpec(kind, name) for name, kind in columns.items()]
    optional, counts = list(ITEM_COLUMNS), ["unknown_items"]
    if "min_rating" in MODEL_FORMAT.read(folder).get("data_options", {}):
        optional, counts = [*optional, "rating"], [*counts, "filtered_items"]
    # MLflow lets numbers and lists through a string column. With an array column it refuses CSV,
    # and takes `inputs` and `instances` for one row. Without a schema, it reads 007 in CSV as 7.
    signature = ModelSignature(
        Schema([ColSpec("string", "user"), *(ColSpec("string", name, False) for name in optional)]),
        Schema([*outputs, *(ColSpec("long", name, False) for name in counts)]),
        ParamSchema([ParamSpec("k", "long", 20), ParamSpec("exclude", "string", "all")]),
    )
    pyfunc.save_model(
        str(target),
        python_model=str(code),
        artifacts={"model": str(folder.resolve())},
        signature=signature,
        pip_requirements=[f"{name}=={importlib.metadata.version(name)}" for name in _REQUIREMENTS],
    )


def standalone_experiment(client: "MlflowClient", uri: str) -> str:
    """Return the ID of the experiment for models trained outside a sweep, creating it if needed.

    With a SQLite store, the experiment's artifacts are kept beside the database file.
    """
    if experiment := client.get_experiment_by_name(_STANDALONE_EXPERIMENT):
        return str(experiment.experiment_id)
    file = sqlite_file(uri)
    artifact_uri = (file.resolve().parent / ARTIFACTS).as_uri() if file else None
    return str(client.create_experiment(_STANDALONE_EXPERIMENT, artifact_uri))


def _params(manifest: dict[str, Any]) -> dict[str, str]:
    return {key: str(v) for key, v in (manifest["config"] | {"seed": manifest["seed"]}).items()}


def log_run(client: "MlflowClient", manifest: dict[str, Any], experiment: str) -> str:
    """Log the settings and metrics of a model trained outside a sweep, and return the run ID."""
    from mlflow.entities import Metric, Param

    name, now = f"{manifest['config']['method']} on {manifest['data']['name']}", time.time()
    run = str(client.create_run(experiment, run_name=name).info.run_id)
    client.log_batch(run, params=[Param(*pair) for pair in _params(manifest).items()])
    metrics = [
        Metric(encode_key(f"{split}_{key}"), value, int(now * 1000), 0)
        for split in ("valid", "test")
        for key, value in (manifest[split] or {}).items()
    ]
    client.log_batch(run, metrics)
    client.set_terminated(run)
    return run


def log_model(
    client: "MlflowClient", folder: Path, run: str, register: str | None
) -> dict[str, Any]:
    """Log a model folder to `run`, and return its `model_uri` and `registered_uri` (or None)."""
    from mlflow.exceptions import MlflowException

    manifest = MODEL_FORMAT.read(folder)
    experiment, params = client.get_run(run).info.experiment_id, _params(manifest)
    name = logged_model_name(manifest["origin"].get("config", ""))
    # MLflow prints, and with --json, standard output must hold only the JSON.
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.redirect_stdout(sys.stderr),
        warnings.catch_warnings(action="ignore"),
    ):
        package_model(folder, package := Path(scratch, "model"))
        logged = client.create_logged_model(experiment, name, run, params=params)
        client.log_model_artifacts(logged.model_id, str(package))
        client.finalize_logged_model(logged.model_id, "READY")
    uris = {"model_uri": f"models:/{logged.model_id}", "registered_uri": None}
    if register is not None:
        try:
            client.create_registered_model(register)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        version = client.create_model_version(
            register, logged.artifact_location, run, model_id=logged.model_id
        )
        uris["registered_uri"] = f"models:/{register}/{version.version}"
    return uris
