"""`fairneg export`."""

from pathlib import Path
from typing import Annotated

import typer

from sweeps.cli.options import (
    Limits,
    MaxDisparity,
    MaxUtilityLoss,
    Reference,
    Register,
    SweepFolder,
    TrackingUri,
    parse_limits,
)
from sweeps.cli.output import JsonFlag, print_epoch, print_json, print_saved


def export(
    folder: SweepFolder,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="A new folder for the model.")],
    config: Annotated[
        str | None, typer.Option(metavar="ID", help="By default the config that `pick` selects.")
    ] = None,
    max_utility_loss: MaxUtilityLoss = None,
    max_disparity: MaxDisparity = None,
    limits: Limits = None,
    reference: Reference = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="By default the config's first confirm seed.")
    ] = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Train on all interactions, held-out ones included.")
    ] = False,
    register: Register = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Retrain one config of a sweep, and save it as a model."""
    from sweeps.export.retrain import export_model

    model = export_model(
        folder,
        out,
        config,
        seed=seed,
        register=register,
        tracking_uri=tracking_uri,
        on_epoch=print_epoch,
        max_utility_loss=max_utility_loss,
        max_disparity=max_disparity,
        reference=reference,
        limits=parse_limits(limits),
        refit=refit,
    )
    if as_json:
        return print_json(model)
    note = ", with the metrics that the sweep recorded" if model["origin"]["matches_sweep"] else ""
    if refit:
        note = ". It was trained on all interactions; its metrics are those of the split"
    print(f"Saved {model['origin']['config']}, seed {model['seed']}, in {out}{note}.")
    print_saved(model)
