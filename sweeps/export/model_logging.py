"""Log a saved model to MLflow, in its sweep's experiment or in one for single runs."""

import contextlib
import hashlib
import logging
import os
import shlex
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from analysis.tracking.client import follow_move
from analysis.tracking.credentials import redact, with_credentials
from analysis.tracking.experiment import find_experiment, is_deleted, require_run
from analysis.tracking.locate import Source, connected, find_sweep
from analysis.tracking.metric_keys import encode_key
from analysis.tracking.records import CONFIRM, SEARCH, run_key
from analysis.tracking.run_writer import ClientRunWriter
from analysis.tracking.sweep_format import ARTIFACTS, STUDY_FORMAT, SWEEP_FORMAT, data_set_of
from analysis.tracking.uris import sqlite_file
from fairneg.errors import FairNegError, InputError, argument
from fairneg.serving.model_card import model_name
from fairneg.serving.recommender import IDS, KNOWN, WEIGHTS
from fairneg.serving.saved_model import MODEL_FORMAT, load_model, missed_bound_note
from sweeps.export.mlflow_model import logged_model_name, package_model, require_model_name
from sweeps.tracking.rebuild import rebuild_mlflow

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import LoggedModel

log = logging.getLogger(__name__)

_STANDALONE_EXPERIMENT, _DIGEST_TAG = "fairneg-models", "fairneg.model_digest"


@dataclass(frozen=True)
class Logged:
    """A model's URIs in MLflow, or the command that logs it later."""

    model_uri: str | None = None
    registered_uri: str | None = None
    log_command: str | None = None

    def added_to(self, manifest: dict[str, Any], folder: Path, uri: str | None) -> dict[str, Any]:
        """Return the JSON of a model's manifest, with where the model is saved and logged."""
        return manifest | {"folder": str(folder), "tracking_uri": uri and redact(uri)} | vars(self)


def standalone_experiment(client: "MlflowClient", uri: str) -> str:
    """Return the ID of the experiment for models trained outside a sweep. Create or restore it.

    With a SQLite store, the experiment's artifacts are kept beside the database file.
    """
    if experiment := client.get_experiment_by_name(_STANDALONE_EXPERIMENT):
        if is_deleted(experiment):
            client.restore_experiment(experiment.experiment_id)
        return str(experiment.experiment_id)
    file = sqlite_file(uri)
    artifact_uri = (file.resolve().parent / ARTIFACTS).as_uri() if file else None
    return str(client.create_experiment(_STANDALONE_EXPERIMENT, artifact_uri))


class _Upload:
    """The steps that log one model folder. With `once`, each skips what MLflow already has."""

    def __init__(self, folder: Path, once: bool) -> None:
        self.folder, self.once, self.manifest = folder, once, MODEL_FORMAT.read(folder)
        settings = self.manifest["config"] | {"seed": self.manifest["seed"]}
        self.params = {key: str(value) for key, value in settings.items()}
        digest = hashlib.sha256()
        for name in (MODEL_FORMAT.manifest, WEIGHTS, IDS, KNOWN):
            with (folder / name).open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        self.tags = {_DIGEST_TAG: digest.hexdigest()}
        self.same_model = f"tags.`{_DIGEST_TAG}` = '{digest.hexdigest()}'"
        if config := self.manifest["origin"].get("config"):
            self.tags["config"] = str(config)
        note = missed_bound_note(self.manifest)
        self.tags["missed_bound"] = str(note is not None).lower()
        self.tags |= {"warning": note} if note else {}

    def _run_of_config(self, client: "MlflowClient") -> str:
        """Return the sweep's run of this config and seed, or else the config's."""
        sweep, config = (self.manifest["origin"][key] for key in ("sweep", "config"))
        seeds = (run_key(config, stage, self.manifest["seed"]) for stage in (CONFIRM, SEARCH))
        return require_run(client, sweep, [*seeds, config])

    def _run_of_its_own(self, client: "MlflowClient", uri: str) -> str:
        manifest, experiment = self.manifest, standalone_experiment(client, uri)
        writer, now = ClientRunWriter(client, experiment), int(time.time() * 1000)
        found = client.search_runs([experiment], self.same_model) if self.once else []
        name = f"{model_name(manifest['config'])} on {manifest['data']['name']}"[:250]
        run = str(found[0].info.run_id) if found else writer.create(name, now, self.tags)
        if not found or found[0].info.status != "FINISHED":
            metrics = [
                (encode_key(f"{split}_{key}"), value, now, 0)
                for split in ("valid", "test")
                for key, value in (manifest[split] or {}).items()
            ]
            writer.log(run, metrics, self.params)
            client.set_terminated(run)
        return run

    def _logged_model(self, client: "MlflowClient", run: str) -> "LoggedModel":
        experiment = client.get_run(run).info.experiment_id
        found = client.search_logged_models([experiment], self.same_model) if self.once else []
        if found and found[0].status == "READY":
            return found[0]
        name = logged_model_name(str(self.manifest["origin"].get("config", "")))
        # MLflow prints, and with --json, standard output must hold only the JSON.
        with (
            tempfile.TemporaryDirectory() as scratch,
            contextlib.redirect_stdout(sys.stderr),
            warnings.catch_warnings(action="ignore"),
        ):
            package_model(self.folder, package := Path(scratch, "model"))
            logged = next(iter(found), None) or client.create_logged_model(
                experiment, name, run, self.tags, self.params
            )
            client.log_model_artifacts(logged.model_id, str(package))
            client.finalize_logged_model(logged.model_id, "READY")
        return logged

    def _version(self, client: "MlflowClient", logged: "LoggedModel", name: str) -> str:
        from mlflow.exceptions import MlflowException

        for version in client.search_model_versions(self.same_model) if self.once else ():
            if (version.name, version.run_id) == (name, logged.source_run_id):
                return str(version.version)
        try:
            client.create_registered_model(name)
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        source, run = logged.artifact_location, logged.source_run_id
        version = client.create_model_version(
            name, source, run, self.tags, model_id=logged.model_id
        )
        return str(version.version)

    def _to_run(self, client: "MlflowClient", run: str, register: str | None) -> Logged:
        logged = self._logged_model(client, run)
        version = register and f"models:/{register}/{self._version(client, logged, register)}"
        return Logged(f"models:/{logged.model_id}", version)

    def to_sweep(self, source: Source, register: str | None) -> Logged:
        """Log the model to its run. What MLflow has lost of the sweep is written again first."""
        file, run = sqlite_file(source.uri), None
        if file is None or file.exists():
            with source.client() as client, contextlib.suppress(FairNegError):
                run = self._run_of_config(client)
        if run is None:
            rebuild_mlflow(source)
        with source.client() as client:
            return self._to_run(client, run or self._run_of_config(client), register)

    def to_store(self, uri: str, register: str | None) -> Logged:
        """Log the model to its sweep if the store has that, and otherwise to a run of its own."""
        with connected(uri, create=True) as client:
            run, sweep = None, self.manifest["origin"].get("sweep")
            if isinstance(sweep, str) and find_experiment(client, sweep):
                with contextlib.suppress(FairNegError):
                    run = self._run_of_config(client)
            return self._to_run(client, run or self._run_of_its_own(client, uri), register)


def log_or_warn(
    folder: Path, store: Source | str, register: str | None, tracking_uri: str | None
) -> Logged:
    """Log a model that was just saved to a sweep or a URI. On failure, say how to log it later.

    `tracking_uri` is the one that the later command needs, if any.
    """
    upload = _Upload(folder, once=False)
    try:
        if isinstance(store, Source):
            return upload.to_sweep(store, register)
        return upload.to_store(store, register)
    except (FairNegError, OSError) as error:
        cause = error
    uri = tracking_uri and redact(tracking_uri)
    sweep = store.folder if isinstance(store, Source) else None
    options = {"--sweep": sweep, "--tracking-uri": uri, "--register": register}
    words = [str(word) for pair in options.items() if pair[1] for word in pair]
    path = f"./{folder}" if str(folder).startswith("-") else str(folder)
    command = shlex.join(["fairneg", "log-model", path, *words])
    login = ", with the credentials added to the URI" if uri != tracking_uri else ""
    log.warning(
        "Warning: the model is saved, but is not in MLflow. %s\nTo log it later%s:\n  %s",
        *(cause, login, command),
    )
    return Logged(log_command=command)


def log_model(
    model: str | os.PathLike[str],
    *,
    sweep: str | os.PathLike[str] | None = None,
    register: str | None = None,
    tracking_uri: str | None = None,
) -> dict[str, Any]:
    """Log a saved model to MLflow, unless it is there already.

    Args:
        model: A folder written by `export_model`, `train_model` or `fairneg.save_model`.
        sweep: The folder of the sweep that the model was exported from, to log it to that store.
        register: A name in MLflow's model registry. The model becomes a new version of it, unless
            it is one already.
        tracking_uri: An MLflow tracking URI, with any credentials; by default the sweep's, or
            without `sweep`, MLFLOW_TRACKING_URI.

    Returns:
        The model's manifest, as `export_model` returns it.

    Raises:
        InputError: `model` holds no model or is not from `sweep`, `register` is invalid, or no
            store is named.
        FairNegError: The store cannot be reached, or rejects the model.
    """
    folder, from_shell = Path(model).expanduser(), os.environ.get("MLFLOW_TRACKING_URI")
    require_model_name(register)
    manifest = load_model(folder).manifest
    if sweep is not None:
        sweep = Path(sweep).expanduser()
        if STUDY_FORMAT.holds(sweep):
            sweep /= data_set_of(str(manifest["origin"].get("sweep")))
        if SWEEP_FORMAT.read(sweep)["name"] != manifest["origin"].get("sweep"):
            raise InputError(
                f"{folder} was not exported from {sweep}. Name its own sweep, or give "
                f"{argument('tracking_uri')} alone."
            )
        follow_move(sweep)
        source = find_sweep(sweep, tracking_uri)
        uri, logged = source.uri, _Upload(folder, once=True).to_sweep(source, register)
    elif given := tracking_uri or from_shell:
        uri = with_credentials(given, from_shell)
        logged = _Upload(folder, once=True).to_store(uri, register)
    else:
        raise InputError(
            f"Name an MLflow store: the model's sweep with {argument('sweep', 'DIR')}, or any "
            f"other as in {argument('tracking_uri', 'sqlite:///models.db')}."
        )
    return logged.added_to(manifest, folder, uri)
