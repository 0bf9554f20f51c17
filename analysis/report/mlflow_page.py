"""Show a sweep's report and its pick in MLflow."""

from pathlib import Path

from analysis.report.findings import Findings
from analysis.tracking.client import all_runs, follow_move
from analysis.tracking.experiment import require_run
from fairneg.serving.model_card import markdown_text

_PICKED, _NOTE, _PICK_PREFIX = "picked", "mlflow.note.content", "The pick is "


def _description(findings: Findings) -> str:
    """Return the experiment's description, which states the pick."""
    pick = findings.pick
    split = "test" if pick["test"] else "valid"
    values = ", ".join(f"{split}_{key} {pick[split][key]:.3f}" for key in findings.objectives)
    return _PICK_PREFIX + markdown_text(f"{pick['id']}, with {values}. It is {pick['reason']}.")


def log_page(findings: Findings, page: Path) -> None:
    """Attach the page to the picked config's run, tag that alone `picked`, and describe it."""
    (source,) = findings.sources
    if source.folder is not None:
        follow_move(source.folder)
    with source.client() as client:
        run_id = require_run(client, source.manifest["name"], [findings.pick["id"]])
        experiment = client.get_run(run_id).info.experiment_id
        for earlier in all_runs(client, experiment, f"tags.{_PICKED} = 'true'"):
            client.delete_tag(earlier.info.run_id, _PICKED)
        client.log_artifact(run_id, str(page))
        client.set_tag(run_id, _PICKED, "true")
        # A description that the user wrote stays.
        if client.get_experiment(experiment).tags.get(_NOTE, _PICK_PREFIX).startswith(_PICK_PREFIX):
            client.set_experiment_tag(experiment, _NOTE, _description(findings))
