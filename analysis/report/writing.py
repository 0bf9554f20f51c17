"""Write a report's files, and log its page to MLflow."""

import logging
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.report import table_formats
from analysis.report.findings import Findings
from analysis.report.page import MARK, Section, render
from analysis.runs import combine, read_runs
from analysis.summaries import protocols
from analysis.tracking.client import all_runs, follow_move
from analysis.tracking.locate import Names, Source, find_sweeps
from fairneg.errors import FairNegError, InputError
from fairneg.storage import FolderFormat, require_vacant, require_writable, write_atomic

log = logging.getLogger(__name__)

PAGE, FILES, SEVERAL = "report.html", "report", "fairneg-report"
REPORT_FORMAT = FolderFormat("fairneg-report", 1, "report.json", "fairneg report")
_PICKED = "picked"


def _require_ours(out: Path) -> None:
    require_writable(out)
    if not REPORT_FORMAT.holds(out / FILES):
        require_vacant(out / FILES)
    page = out / PAGE
    if page.exists() and not (page.is_file() and MARK.encode() in page.read_bytes()[:1000]):
        raise InputError(f"{page} is not a report of fairneg's. Choose another --out, or move it.")


def _sections(sources: Sequence[Source], frames: Sequence[pd.DataFrame]) -> list[Section]:
    """A section per set of sweeps that may be compared."""
    sets: dict[Any, list[int]] = {}
    for place, runs in enumerate(frames):
        ks = {k for settings in runs["settings"] for k in settings.get("ks", ())}
        sets.setdefault((*protocols(runs), *sorted(ks)) or place, []).append(place)
    return [
        Section(
            Findings([sources[n] for n in places], combine([frames[n] for n in places])),
            f"{number}-" * (len(sets) > 1),
        )
        for number, places in enumerate(sets.values(), 1)
    ]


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


def _log_page(found: Findings, page: Path) -> None:
    """Attach the page to the picked config's run, which alone has the tag `picked=true`."""
    (source,), runs = found.sources, found.runs
    run_id = runs.loc[runs["config"] == found.pick["id"], "parent_run_id"].iloc[0]
    if source.folder is not None:
        follow_move(source.folder)
    with source.client() as client:
        experiment = client.get_run(run_id).info.experiment_id
        for earlier in all_runs(client, experiment, f"tags.{_PICKED} = 'true'"):
            client.delete_tag(earlier.info.run_id, _PICKED)
        client.log_artifact(run_id, str(page))
        client.set_tag(run_id, _PICKED, "true")


def write_report(
    sweeps: Names,
    out: str | os.PathLike[str] | None = None,
    *,
    tracking_uri: str | None = None,
    figures: bool = True,
) -> dict[str, Any]:
    """Write `report.html`, and the tables and figures in `report/`, into the folder `out`.

    Args:
        sweeps: As for `load_runs`. Those that cannot be compared get sections of their own.
        out: By default a single sweep's own folder, and otherwise `fairneg-report`. Only the
            report in a sweep's own folder is logged to MLflow.
        tracking_uri: As for `load_runs`.
        figures: Whether to draw the PDF and PNG files.

    Returns:
        The paths of the `report` and of its other `files`, and each section's `answers`.
    """
    sources = find_sweeps(sweeps, tracking_uri)
    own = sources[0].folder if len(sources) == 1 else None
    folder = Path(out).expanduser() if out else own or Path(SEVERAL)
    _require_ours(folder)
    sections = _sections(sources, [read_runs(source) for source in sources])
    files = {s.prefix + name: content for s in sections for name, content in _files(s, figures)}
    _store_files(folder / FILES, files)
    write_atomic(folder / PAGE, render(sections))
    if own is not None and folder.samefile(own) and sections[0].found.entries:
        try:
            _log_page(sections[0].found, folder / PAGE)
        except FairNegError as error:
            log.warning("The report is written, but not logged. %s", error)
    return {
        "report": str(folder / PAGE),
        "files": [str(folder / FILES / name) for name in files],
        "answers": [section.answer for section in sections],
    }
