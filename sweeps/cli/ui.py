"""`fairneg ui`."""

from typing import Annotated

import typer

from sweeps.cli.options import SweepFolder


def ui(
    folder: SweepFolder,
    port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="By default 5000, or any free port.")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page in a browser.")] = True,
    study: Annotated[
        bool, typer.Option("--study", help="Open the search in optuna-dashboard instead.")
    ] = False,
) -> None:
    """Open a sweep in the MLflow UI."""
    from sweeps.tracking.ui_server import serve_ui

    serve_ui(folder, port, browser, study=study)
