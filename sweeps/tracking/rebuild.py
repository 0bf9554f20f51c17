"""Give MLflow whatever it lacks of a sweep's records, without training or resuming the sweep."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from analysis.report.findings import Findings
from analysis.report.mlflow_page import config_tags, log_page
from analysis.report.writing import PAGE, write_report
from analysis.runs import read_runs
from analysis.tracking.folder_reader import read_folder
from analysis.tracking.locate import Source, connected
from analysis.tracking.records import RUNNING, ConfigRecord, RunRecord
from analysis.tracking.run_reader import read_experiment
from analysis.tracking.shared_view import NOTE_TAG, result_tags
from analysis.tracking.sweep_format import KEY_TAG
from fairneg.errors import FairNegError, InputError
from sweeps.state.folder import driver_lock
from sweeps.tracking.mlflow_writer import ConfigView, MlflowWriter

log = logging.getLogger(__name__)

Recorded = tuple[ConfigRecord, str, list[RunRecord]]


def _outdated(source: Source, folder: Path) -> list[Recorded]:
    """Return the configs of which a run is missing, behind its record, or from an old release."""
    logged = {run.tags.get(KEY_TAG): run for run in read_experiment(source).values()}
    ended = {key for key, run in logged.items() if key and run.tags.get("state") != RUNNING}

    def is_current(key: str, state: str, epochs: int = 0) -> bool:
        tags, metrics = logged.get(key, ({}, {}))
        return NOTE_TAG in tags and tags.get("state") == state and metrics.get("epoch", 0) >= epochs

    recorded = list(read_folder(folder, source.manifest["spec"], ended))
    # A point's runs name those of its model, so they are written together.
    models = {
        config.trained_config or config.id
        for config, state, runs in recorded
        if not is_current(config.id, state)
        or not all(is_current(run.key, run.state, run.epochs) for run in runs)
    }
    return [each for each in recorded if (each[0].trained_config or each[0].id) in models]


def _write(writer: MlflowWriter, outdated: Sequence[Recorded], findings: Findings) -> None:
    results = config_tags(findings)
    off = dict.fromkeys(("on_front", "on_method_front", "confirmed", "missed_bound"), False)
    for config, state, runs in outdated:
        for run in runs:
            if config.trained_config is None:
                writer.write_recorded_run(config, run.key, curves=True)
            else:
                writer.write_run(config, run)
        summary = findings.by_id.get(config.id)
        tags = results.get(config.id) or result_tags(writer.manifest, config.label, off)
        valid, test = (summary["valid"], summary["test"]) if summary else (None, None)
        writer.write_config(ConfigView(config, state, state == RUNNING, valid, test, tags))
    writer.mark_stopped()


def rebuild_mlflow(source: Source) -> None:
    """Restore a sweep's missing database, experiment and runs, with its views, pick and report.

    A sweep that is running, or was found without its folder, is left as it is.

    Raises:
        FairNegError: The store is unreachable or rejects a write, or the folder is read-only.
    """
    if (folder := source.folder) is None:
        return
    with ExitStack() as stack:
        try:
            stack.enter_context(driver_lock(folder))
        except InputError:
            return
        except OSError as error:
            raise FairNegError(f"Cannot write to {folder} ({error.strerror}).") from None
        with connected(source.uri, create=True):
            findings = Findings([source], read_runs(source))
            if outdated := _outdated(source, folder):
                log.info("Writing %d configs to MLflow from the records.", len(outdated))
                writer = MlflowWriter(source.uri, folder, source.manifest)
                writer.open()
                _write(writer, outdated, findings)
        if outdated:
            findings = Findings([source], read_runs(source))  # With the new runs' ids.
        if findings.summaries and (folder / PAGE).is_file():
            log_page(findings, folder / PAGE)
        elif findings.summaries:
            write_report(folder, tracking_uri=source.uri, brief=True)
