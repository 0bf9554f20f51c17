"""Write a report's files, and log its page to MLflow."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypedDict

import pandas as pd

from analysis.report.advice.diagnostics import SweepWarning, warnings_of
from analysis.report.findings import Findings
from analysis.report.mlflow_page import log_page
from analysis.report.page import GENERATOR_TAG, Section, render
from analysis.report.study.overview import overview
from analysis.report.tables import table_formats
from analysis.runs import combine, read_runs
from analysis.summaries import protocols
from analysis.tracking.locate import Names, Source, as_list, find_sweeps
from analysis.tracking.sweep_format import STUDY_FORMAT, data_set_of
from fairneg.errors import FairNegError, InputError, argument
from fairneg.system.storage import FolderFormat, require_vacant, require_writable, write_atomic

log = logging.getLogger(__name__)

PAGE, FILES, DEFAULT_OUT = "report.html", "report", "fairneg-report"
_MAIN_TABLE = "comparison.csv"
REPORT_FORMAT = FolderFormat("fairneg-report", 1, "report.json", "fairneg report")


class WrittenReport(TypedDict):
    """The result of `write_report`, which describes its keys."""

    report: str
    files: list[str]
    answers: list[str]
    reranking_answers: list[str | None]
    warnings: list[SweepWarning]


def _require_safe_to_overwrite(out: Path) -> None:
    """Raise InputError if the report would replace files that an earlier report did not write."""
    require_writable(out)
    if not REPORT_FORMAT.holds(out / FILES):
        require_vacant(out / FILES)
    page = out / PAGE
    if page.exists() and not (
        page.is_file() and GENERATOR_TAG.encode() in page.read_bytes()[:1000]
    ):
        raise InputError(
            f"{page} is not a fairneg report. Choose another {argument('out')}, or move it."
        )


def _sections(sources: Sequence[Source], frames: Sequence[pd.DataFrame]) -> list[Section]:
    """Return a section per set of sweeps with the same data, protocol and cut-offs.

    A study's data sets stay apart, even if they have the same data.
    """
    sets: dict[Any, list[int]] = {}
    for index, runs in enumerate(frames):
        ks = {k for settings in runs["settings"] for k in settings.get("ks", ())}
        kind = *protocols(runs), *sorted(ks)
        in_study = data_set_of(sources[index].manifest["name"])
        sets.setdefault((in_study, *kind) if kind else index, []).append(index)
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


def _named_study(sweeps: Names) -> Path | None:
    """Return a study's folder, if that is all that is named."""
    first, *others = (Path(name).expanduser() for name in as_list(sweeps))
    return first if not others and STUDY_FORMAT.holds(first) else None


def _files(
    section: Section, figures: bool, is_wanted: Callable[[str], bool]
) -> Iterator[tuple[str, str | bytes]]:
    files: dict[str, str | bytes] = {}
    for table in section.tables:
        files[f"{table.name}.csv"] = table_formats.to_csv(table)
    typeset = [table for table in section.tables if table.is_typeset]
    for table in typeset:
        files[f"{table.name}.md"] = table_formats.to_markdown(table)
        files[f"{table.name}.tex"] = table_formats.to_latex(table)
    if typeset:
        files["tables.tex"] = table_formats.latex_document(typeset, section.prefix)
    for chart in section.charts if figures else ():
        if is_wanted(f"{chart.name}.pdf") or is_wanted(f"{chart.name}.png"):
            from analysis.report.figures.matplotlib_figures import draw  # Its import takes a while.

            files |= {f"{chart.name}.{suffix}": data for suffix, data in draw(chart).items()}
    return ((name, content) for name, content in files.items() if is_wanted(name))


def _listed(folder: Path) -> list[str]:
    """Return the names of the files that an earlier report wrote."""
    return REPORT_FORMAT.read(folder)["files"] if REPORT_FORMAT.holds(folder) else []


def _store_files(folder: Path, files: dict[str, str | bytes]) -> None:
    """Replace the files of an earlier report, and leave any others alone."""
    before = _listed(folder)
    folder.mkdir(parents=True, exist_ok=True)
    REPORT_FORMAT.write(folder, {"files": sorted({*before, *files})})
    for name, content in files.items():
        write_atomic(folder / name, content)
    for name in set(before) - set(files):
        (folder / Path(name).name).unlink(missing_ok=True)
    REPORT_FORMAT.write(folder, {"files": sorted(files)})


def write_report(
    sweeps: Names,
    out: str | os.PathLike[str] | None = None,
    *,
    tracking_uri: str | None = None,
    figures: bool = True,
    brief: bool = False,
    against: str | None = None,
) -> WrittenReport:
    """Write `report.html`, and its tables and figures as files in `report/`.

    A report that is written to the sweep's own folder is also logged to MLflow.

    Args:
        sweeps: One or several sweeps or studies, as for `load_runs`. Sweeps that cannot be compared
            get separate sections, below the table of `compare_methods`.
        out: The folder to write to. Defaults to that of the sweep or study if there is exactly one,
            and otherwise to `fairneg-report`.
        tracking_uri: The MLflow tracking store. Defaults to the one that a sweep's folder records,
            and to `MLFLOW_TRACKING_URI` for a sweep given by name.
        figures: Whether to draw the PDF and PNG files.
        brief: Write only the page and `comparison.csv`, as the end of a sweep does. Any other
            files that an earlier report left in `report/` are brought up to date.
        against: The method that the table of `compare_methods` tests the others against. With it,
            a single sweep gets that table too.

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
    study = _named_study(sweeps)
    folder = Path(out).expanduser() if out else study or sweep_folder or Path(DEFAULT_OUT)
    _require_safe_to_overwrite(folder)
    sections = _sections(sources, [read_runs(source) for source in sources])
    kept = {_MAIN_TABLE, *(n for n in _listed(folder / FILES) if (folder / FILES / n).exists())}
    files: dict[str, str | bytes] = {
        section.prefix + name: content
        for section in sections
        for name, content in _files(section, figures, lambda name: not brief or name in kept)
    }
    has_overview = len(sections) > 1 or against is not None or study is not None
    top = overview([each.findings for each in sections], against) if has_overview else None
    files |= top.files() if top else {}
    _store_files(folder / FILES, files)
    write_atomic(folder / PAGE, render(sections, top))
    if sweep_folder and folder.samefile(sweep_folder) and sections[0].findings.summaries:
        try:
            log_page(sections[0].findings, folder / PAGE)
        except FairNegError as error:
            log.warning("The report was written, but could not be logged to MLflow. %s", error)
    return {
        "report": str(folder / PAGE),
        "files": [str(folder / FILES / name) for name in files],
        "answers": [section.answer for section in sections],
        "reranking_answers": [section.reranking_answer for section in sections],
        "warnings": [warning for section in sections for warning in section.warnings],
    }
