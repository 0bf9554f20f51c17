"""`fairneg report`."""

from pathlib import Path
from typing import Annotated

import typer

from sweeps.cli.options import Sweeps, TrackingUri
from sweeps.cli.output import JsonFlag, print_json

_OUT_HELP = "By default the sweep's own folder, or fairneg-report for several sweeps."


def report(
    sweeps: Sweeps,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help=_OUT_HELP)] = None,
    figures: Annotated[bool, typer.Option(help="Also draw PDF and PNG files.")] = True,
    against: Annotated[
        str | None,
        typer.Option(metavar="LABEL", help="The method to test the others against [default: uns]."),
    ] = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Write report.html, and its tables and figures as CSV, Markdown, LaTeX, PDF and PNG."""
    from analysis.report.writing import FILES, write_report

    written = write_report(sweeps, out, tracking_uri=tracking_uri, figures=figures, against=against)
    if as_json:
        return print_json(written)
    sections = zip(written["answers"], written["reranking_answers"], strict=True)
    print(*(text for texts in sections for text in texts if text), sep="\n\n")
    print(f"\nReport: {written['report']}\nFiles:  {Path(written['report']).with_name(FILES)}")
