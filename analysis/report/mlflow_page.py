"""Show a sweep's results in MLflow: its fronts as tags and views, its pick, and its report."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from analysis.report.findings import Findings
from analysis.summaries import ConfigSummary, FrontFlag, distinct, means_on
from analysis.tracking.client import all_runs, follow_move
from analysis.tracking.experiment import require_experiment, require_run
from analysis.tracking.mlflow_internals import forget_artifact_location
from analysis.tracking.records import run_key
from analysis.tracking.run_writer import run_writer
from analysis.tracking.shared_view import (
    NOTE_TAG,
    curves_path,
    page_path,
    result_tags,
    view_path,
    view_tags,
)
from analysis.tracking.sweep_format import data_set_of, manifests_of, runs_filter
from fairneg.errors import FairNegError
from fairneg.serving.model_card import markdown_text

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

_PICKED, _PICK_PREFIX, _STUDY_PREFIX = "picked", "The pick is ", "Data sets: "
# An experiment's tag holds 5,000 characters. The other data sets are among the saved views.
_MAX_LINKED_DATA_SETS = 12


def config_tags(findings: Findings) -> dict[str, dict[str, str]]:
    """Return, by id, the tags of each finished config that depend on the results.

    As in `fairneg front`, a point that is identical to another on a front is left off that front.
    """
    flags: tuple[FrontFlag, ...] = ("on_front", "on_method_front")
    fronts = {
        flag: {s["id"] for s in distinct([s for s in findings.summaries if s[flag]])}
        for flag in flags
    }

    def tags(summary: ConfigSummary) -> dict[str, str]:
        values: dict[str, bool] = {flag: summary["id"] in ids for flag, ids in fronts.items()}
        values |= {"missed_bound": summary["missed_bound"], "confirmed": bool(summary["test"])}
        return result_tags(findings.sources[0].manifest, summary["method"], values)

    return {summary["id"]: tags(summary) for summary in findings.summaries}


def _description(
    client: "MlflowClient", findings: Findings, experiment: str, run_id: str, page: str
) -> str:
    """Return the experiment's description. The links come first, as the UI shows one line."""
    pick, split = findings.pick, findings.split
    values = ", ".join(
        f"{split}_{key} {means_on(pick, split)[key]:.3f}" for key in findings.objectives
    )
    links = {
        markdown_text(pick["id"]): page_path(experiment, f"runs/{run_id}"),
        "Report": page_path(experiment, f"runs/{run_id}/artifacts/{page}"),
        "Front": view_path(
            findings.sources[0].manifest["name"], experiment, compareRunsMode="CHART"
        ),
    }
    manifest, runs = findings.sources[0].manifest, findings.runs
    own = runs[runs["config"] == pick["id"]].itertuples()
    keys = (run_key(pick["trained_config"], run.stage, run.seed) for run in own)
    with suppress(FairNegError):  # A user may have deleted the runs.
        curves = require_run(client, manifest["name"], keys)
        links["Curves"] = curves_path(manifest, experiment, curves)
    facts = f"It is {pick['reason']}, with {values}."
    if pick["missed_bound"]:
        facts = f"It misses its bound. {facts}"
    listed = " · ".join(f"[{text}]({path})" for text, path in links.items())
    return f"{_PICK_PREFIX}{listed} · {markdown_text(facts)}"


def _study_description(client: "MlflowClient", experiment: "Experiment", page: str) -> str:
    """Return links to the view of each data set, and to its pick's report once it has one."""
    number, links = experiment.experiment_id, []
    for sweep in (each["name"] for each in manifests_of(experiment)[:_MAX_LINKED_DATA_SETS]):
        links.append(f"[{markdown_text(data_set_of(sweep))}]({view_path(sweep, number)})")
        for run in all_runs(client, number, runs_filter(sweep, f"tags.{_PICKED} = 'true'")):
            report = page_path(number, f"runs/{run.info.run_id}/artifacts/{page}")
            links[-1] += f" ([pick]({report}))"
    return _STUDY_PREFIX + " · ".join(links)


def _tag_configs(
    client: "MlflowClient", experiment: str, findings: Findings, picked: str
) -> list[dict[str, str]]:
    """Bring the config runs' tags up to date, and return them."""
    (source,), wanted = findings.sources, config_tags(findings)
    writer, configs = run_writer(client, source.uri, experiment), []
    where = runs_filter(source.manifest["name"], "tags.level = 'config'")
    for run in all_runs(client, experiment, where):
        run_id, tags = run.info.run_id, run.data.tags
        new = wanted.get(tags["config"], {}) | ({_PICKED: "true"} if run_id == picked else {})
        if changed := dict(new.items() - tags.items()):
            writer.log(run_id, tags=changed)
        if _PICKED in tags and run_id != picked:
            client.delete_tag(run_id, _PICKED)
        configs.append(tags | new)
    return configs


def log_page(findings: Findings, page: Path) -> None:
    """Attach the page to the pick's run, and update the experiment's tags, views and description.

    Raises:
        FairNegError: The store is unreachable, rejects a write, or lacks the pick's run.
    """
    (source,) = findings.sources
    if source.folder is not None:
        follow_move(source.folder)
    with source.client() as client:
        experiment = require_experiment(client, source.manifest["name"])
        number = experiment.experiment_id
        picked = require_run(client, source.manifest["name"], [findings.pick["id"]])
        configs = _tag_configs(client, number, findings, picked)
        tags = view_tags(source.manifest, None if findings.is_unfinished else configs)
        # A description that the user wrote stays.
        if experiment.tags.get(NOTE_TAG, _PICK_PREFIX).startswith((_PICK_PREFIX, _STUDY_PREFIX)):
            tags[NOTE_TAG] = (
                _study_description(client, experiment, page.name)
                if data_set_of(source.manifest["name"])
                else _description(client, findings, number, picked, page.name)
            )
        for key, value in tags.items() - experiment.tags.items():
            client.set_experiment_tag(number, key, value)
        forget_artifact_location(picked)
        client.log_artifact(picked, str(page))
