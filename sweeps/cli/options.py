"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from fairneg.errors import InputError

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
DataSet = Annotated[
    str | None, typer.Option(metavar="NAME", help="In a study, the data set to use.")
]
MaxUtilityLoss = Annotated[
    float | None,
    typer.Option(
        metavar="X",
        help="Select the fairest config that loses at most this share of the utility of "
        "--reference, such as 0.02.",
    ),
]
MaxDisparity = Annotated[
    float | None,
    typer.Option(
        metavar="X", help="Select the config with the highest utility and at most this Recall-Disp."
    ),
]
Confidence = Annotated[
    float | None,
    typer.Option(
        metavar="P",
        help="The probability with which --max-disparity must hold on unseen data, such as 0.9.",
    ),
]
Limits = Annotated[
    list[str] | None,
    typer.Option(
        "--limit",
        metavar="METRIC=X",
        help="Select the config with the highest utility within this bound on any metric, such as "
        "user_gap_at_20=0.02. Repeat for more.",
    ),
]
Reference = Annotated[
    str | None,
    typer.Option(
        metavar="uns|best",
        help="What --max-utility-loss is measured against: the best config of uns (the default), "
        "or the most accurate trained model.",
    ),
]
Register = Annotated[
    str | None, typer.Option(metavar="NAME", help="Also add the model to MLflow's model registry.")
]


def parse_limits(pairs: list[str] | None) -> dict[str, float] | None:
    """Return the bounds of the `--limit` flags by metric, or None if there are none."""
    limits = {}
    for pair in pairs or ():
        key, _, bound = pair.partition("=")
        try:
            limits[key.strip()] = float(bound)
        except ValueError:
            raise InputError(
                f"--limit {pair}: write METRIC=X, as in user_gap_at_20=0.02."
            ) from None
    return limits or None
