"""Write a report's files, and log its page to MLflow."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.report import table_formats
from analysis.report.diagnostics import warnings_of
from analysis.report.findings import Findings
from analysis.report.page import GENERATOR_TAG, Section, render
from analysis.runs import combine, read_runs
from analysis.summaries import protocols
from analysis.tracking.client import all_runs, follow_move
from analysis.tracking.locate import Names, Source, find_sweeps, require_run_id
from fairneg.errors import FairNegError, InputError
from fairneg.serving.model_card import markdown_text
from fairneg.storage import FolderFormat, require_vacant, require_writable, write_atomic

log = logging.getLogger(__name__)

PAGE, FILES, DEFAULT_OUT = "report.html", "report", "fairneg-report"
REPORT_FORMAT = FolderFormat("fairneg-report", 1, "report.json", "fairneg report")
_PICKED, _NOTE, _PICK_PREFIX = "picked", "mlflow.note.content", "The pick is "


def _require_safe_to_overwrite(out: Path) -> None:
    """Raise InputError if the report would replace files that an earlier report did not write."""
    require_writable(out)
    if not REPORT_FORMAT.holds(out / FILES):
        require_vacant(out / FILES)
    page = out / PAGE
    if page.exists() and not (
        page.is_file() and GENERATOR_TAG.encode() in page.read_bytes()[:1000]
    ):
        raise InputError(f"{page} is not a fairneg report. Choose another --out, or move it.")


def _sections(sources: Sequence[Source], frames: Sequence[pd.DataFrame]) -> list[Section]:
    """Return a section per set of sweeps with the same data, masking and cut-offs."""
    sets: dict[Any, list[int]] = {}
    for index, runs in enumerate(frames):
        ks = {k for settings in runs["settings"] for k in settings.get("ks", ())}
        sets.setdefault((*protocols(runs), *sorted(ks)) or index, []).append(index)
    sections = []
    for number, indices in enumerate(sets.values(), 1):
        each = [Findings([sources[n]], frames[n]) for n in indices]
        joint = each[0]
        if len(each) > 1:
            joint = Findings([sources[n] for n in indices], combine([frames[n] for n in indices]))
        # A report gets shared, so its commands hold no absolute path.
        warnings = [warning for one in each for warning in warnings_of(one, relative=True)]
        sections.append(Section(joint, f"{number}-" if len(sets) > 1 else "", warnings))
    return sections


def _files(section: Section, figures: bool) -> Iterator[tuple[str, str | bytes]]:
    for table in section.tables:
        yield f"{table.name}.csv", table_formats.to_csv(table)
        yield f"{table.name}.md", table_formats.to_markdown(table)
        yield f"{table.name}.tex", table_formats.to_latex(table)
    if section.tables:
        yield "tables.tex", table_formats.latex_document(section.tables, section.prefix)
    for chart in section.charts if figures else ():
        from analysis.report.matplotlib_figures import draw  # Matplotlib takes a while to import.

        yield from ((f"{chart.name}.{suffix}", data) for suffix, data in draw(chart).items())


def _store_files(folder: Path, files: dict[str, str | bytes]) -> None:
    """Replace the files of an earlier report, and leave any others alone."""
    before = REPORT_FORMAT.read(folder)["files"] if REPORT_FORMAT.holds(folder) else []
    folder.mkdir(parents=True, exist_ok=True)
    REPORT_FORMAT.write(folder, {"files": sorted({*before, *files})})
    for name, content in files.items():
        write_atomic(folder / name, content)
    for name in set(before) - set(files):
        (folder / Path(name).name).unlink(missing_ok=True)
    REPORT_FORMAT.write(folder, {"files": sorted(files)})


def _description(findings: Findings) -> str:
    """Return the experiment's description, which states the pick."""
    pick = findings.pick
    split = "test" if pick["test"] else "valid"
    values = ", ".join(f"{split}_{key} {pick[split][key]:.3f}" for key in findings.objectives)
    return _PICK_PREFIX + markdown_text(f"{pick['id']}, with {values}. It is {pick['reason']}.")


def _log_page(findings: Findings, page: Path) -> None:
    """Attach the page to the picked config's run, tag that alone `picked`, and describe it."""
    (source,), runs = findings.sources, findings.runs
    run_id = require_run_id(
        runs.loc[runs["config"] == findings.pick["id"], "parent_run_id"].iloc[0]
    )
    if source.folder is not None:
        follow_move(source.folder)
    with source.client() as client:
        experiment = client.get_run(run_id).info.experiment_id
        for earlier in all_runs(client, experiment, f"tags.{_PICKED} = 'true'"):
            client.delete_tag(earlier.info.run_id, _PICKED)
        client.log_artifact(run_id, str(page))
        client.set_tag(run_id, _PICKED, "true")
        # A description that the user wrote stays.
        if client.get_experiment(experiment).tags.get(_NOTE, _PICK_PREFIX).startswith(_PICK_PREFIX):
            client.set_experiment_tag(experiment, _NOTE, _description(findings))


def write_report(
    sweeps: Names,
    out: str | os.PathLike[str] | None = None,
    *,
    tracking_uri: str | None = None,
    figures: bool = True,
) -> dict[str, Any]:
    """Write `report.html`, and its tables and figures as files in `report/`.

    A report that is written to the sweep's own folder is also logged to MLflow.

    Args:
        sweeps: One or several sweeps, as for `load_runs`. Sweeps that cannot be compared get
            separate sections.
        out: The folder to write to. Defaults to the sweep's folder if there is exactly one, and
            otherwise to `fairneg-report`.
        tracking_uri: The MLflow tracking store. Defaults to the one that a sweep's folder records,
            and to `MLFLOW_TRACKING_URI` for a sweep given by name.
        figures: Whether to draw the PDF and PNG files.

    Returns:
        The path of the page (`report`), the paths of the other `files`, and for each section its
        opening summary (`answers`) and whether fair training beats re-ranking
        (`reranking_answers`; None without re-ranking). `warnings` is as from `read_warnings`.

    Raises:
        InputError: A sweep is not found, or `out` is not writable or holds files of the same names
            that are not from an earlier report.
        FairNegError: A record is damaged, or the store of a named sweep cannot be reached.
    """
    sources = find_sweeps(sweeps, tracking_uri)
    sweep_folder = sources[0].folder if len(sources) == 1 else None
    folder = Path(out).expanduser() if out else sweep_folder or Path(DEFAULT_OUT)
    _require_safe_to_overwrite(folder)
    sections = _sections(sources, [read_runs(source) for source in sources])
    files = {s.prefix + name: content for s in sections for name, content in _files(s, figures)}
    _store_files(folder / FILES, files)
    write_atomic(folder / PAGE, render(sections))
    if (
        sweep_folder is not None
        and folder.samefile(sweep_folder)
        and sections[0].findings.summaries
    ):
        try:
            _log_page(sections[0].findings, folder / PAGE)
        except FairNegError as error:
            log.warning("The report was written, but could not be logged to MLflow. %s", error)
    return {
        "report": str(folder / PAGE),
        "files": [str(folder / FILES / name) for name in files],
        "answers": [section.answer for section in sections],
        "reranking_answers": [section.reranking_answer for section in sections],
        "warnings": [warning for section in sections for warning in section.warnings],
    }
