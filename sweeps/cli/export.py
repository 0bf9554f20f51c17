"""`fairneg export` and `fairneg log-model`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sweeps.cli.data_options import with_data_options
from sweeps.cli.options import (
    Confidence,
    DataSet,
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


@with_data_options
def export(
    folder: SweepFolder,
    out: Annotated[Path, typer.Option(metavar="MODEL", help="A new folder for the model.")],
    config: Annotated[
        str | None, typer.Option(metavar="ID", help="By default the config that `pick` selects.")
    ] = None,
    data_set: DataSet = None,
    max_utility_loss: MaxUtilityLoss = None,
    max_disparity: MaxDisparity = None,
    confidence: Confidence = None,
    limits: Limits = None,
    reference: Reference = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="By default the config's first confirm seed.")
    ] = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Train on all interactions, held-out ones included.")
    ] = False,
    data: Annotated[
        str | None,
        typer.Option(metavar="NEW", help="Train on new data, prepared as the sweep's were."),
    ] = None,
    register: Register = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
    **data_options: Any,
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
        confidence=confidence,
        data=data,
        prepare=data_options,
        data_set=data_set,
    )
    if as_json:
        return print_json(model)
    _print_summary(model)
    print_saved(model)


def _print_summary(model: dict[str, Any]) -> None:
    from fairneg.metrics import metric_name
    from fairneg.serving.model_card import MODEL_CARD, leading_metrics
    from fairneg.serving.saved_model import missed_bound_note

    origin, split = model["origin"], "test" if model["test"] else "valid"
    notes = ["It has the metrics that the sweep recorded."] if origin["matches_sweep"] else []
    if model["refit"]:
        notes = ["It was trained on all interactions; its metrics are those of the split."]
    values = ", ".join(f"{metric_name(k)} {model[split][k]:.3f}" for k in leading_metrics(model))
    lines = [
        f"Saved {origin['config']}, seed {model['seed']}, in {model['folder']}.",
        *notes,
        f"{'Test' if split == 'test' else 'Validation'}: {values}.",
        f"Each group's figures are in {Path(model['folder'], MODEL_CARD)}.",
    ]
    if before := origin.get("in_sweep"):
        lines += ["", f"From the sweep on {before['data']['name']} to this model:"]
        lines += [
            f"  {metric_name(key) + ', ' + name:<32} {old[key]:.4f} to {model[part][key]:.4f}"
            + (f"  ({model[part][key] / old[key] - 1:+.0%})" if old[key] else "")
            for key in leading_metrics(model)
            for part, name in (("valid", "validation"), ("test", "test"))
            if key in (old := before[part] or {}) and key in (model[part] or {})
        ]
    if miss := missed_bound_note(model):
        lines += ["", f"Warning: {miss}"]
    print(*lines, sep="\n")


def log_model(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model's folder.")],
    sweep: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The sweep that it was exported from.")
    ] = None,
    register: Register = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Log a saved model to MLflow, unless it is there already."""
    from sweeps.export import model_logging

    logged = model_logging.log_model(
        model, sweep=sweep, register=register, tracking_uri=tracking_uri
    )
    if as_json:
        return print_json(logged)
    print(f"{model} is in MLflow as {logged['registered_uri'] or logged['model_uri']}.")
    print_saved(logged)
