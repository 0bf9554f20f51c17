"""`fairneg export`."""

from pathlib import Path
from typing import Annotated

import typer

from sweeps.cli.options import Register, SweepFolder, TrackingUri
from sweeps.cli.output import JsonFlag, print_epoch, print_json, print_saved


def export(
    folder: SweepFolder,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="A new folder for the model.")],
    config: Annotated[
        str | None, typer.Option(metavar="ID", help="By default the config that `pick` selects.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="By default the config's first confirm seed.")
    ] = None,
    register: Register = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Retrain one config of a sweep, and save it as a model."""
    from sweeps.export.retrain import export_model

    options = {"register": register, "tracking_uri": tracking_uri}
    model = export_model(folder, out, config, seed=seed, on_epoch=print_epoch, **options)
    if as_json:
        return print_json(model)
    note = ", with the metrics that the sweep recorded" if model["origin"]["matches_sweep"] else ""
    print(f"Saved {model['origin']['config']}, seed {model['seed']}, in {out}{note}.")
    print_saved(model)
