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
) -> None:
    """Open a sweep in the MLflow UI."""
    from sweeps.tracking.mlflow_ui import serve_ui

    serve_ui(folder, port, browser)
