"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

SweepFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A sweep's folder.")]
TrackingUri = Annotated[
    str | None,
    typer.Option(metavar="URI", help="An MLflow server or database, with any credentials."),
]
Storage = Annotated[str | None, typer.Option(metavar="URL", help="A database for Optuna.")]
Address = Annotated[
    str | None, typer.Option(metavar="RAY", help="A running Ray cluster; by default RAY_ADDRESS.")
]
Sweeps = Annotated[
    list[str],
    typer.Argument(metavar="DIR...", help="Sweep folders, or sweep names at --tracking-uri."),
]
Register = Annotated[
    str | None, typer.Option(metavar="NAME", help="Also add the model to MLflow's model registry.")
]
