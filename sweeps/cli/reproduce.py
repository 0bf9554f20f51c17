"""`fairneg reproduce`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairneg.errors import InputError
from sweeps.cli.options import Address, TrackingUri
from sweeps.cli.output import JsonFlag, print_json
from sweeps.cli.sweep import resumable

if TYPE_CHECKING:
    from sweeps.reproduction.plan import Part

_CITATION = 'Chen et al., "Fairly Adaptive Negative Sampling for Recommendations", WWW 2023'


def _subset_option(flag: str, known: str) -> Any:
    return typer.Option(flag, metavar="A,B", help=f"Run only a subset of {known}.")


def _print_plan(part: "Part", tune: bool) -> None:
    from sweeps.progress.display import describe_params

    print(f"{part['data']}, {part['backbone']}")
    for method, settings in part["settings"].items():
        if tune:
            print(f"  {method}: to be tuned")
        else:
            state = "tuned" if method in part["tuned"] else "not tuned"
            print(f"  {method}: {state}  {describe_params(settings)}")


def reproduce(
    data: Annotated[
        list[str] | None, _subset_option("--data", "ml1m-2, ml1m-4, amazon-2, amazon-4")
    ] = None,
    backbones: Annotated[list[str] | None, _subset_option("--backbone", "mf, lightgcn")] = None,
    methods: Annotated[list[str] | None, _subset_option("--method", "the built-in methods")] = None,
    tune: Annotated[
        bool, typer.Option("--tune", help="Tune each method's hyperparameters first.")
    ] = False,
    trials: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Trials per method, with --tune [default: 40]."),
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="Test runs per method.")] = 5,
    search_seeds: Annotated[
        int, typer.Option(metavar="N", min=1, help="Runs per trial, with --tune.")
    ] = 2,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the sweeps.")] = Path(
        "runs/reproduce"
    ),
    address: Address = None,
    tracking_uri: TrackingUri = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan only.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Reproduce the paper's tables beside its published results. Run it again to resume."""
    if trials and not tune:
        raise InputError("--trials has no effect without --tune. Add --tune, or remove --trials.")
    with resumable():
        from sweeps.reproduction import running, tables

        options: dict[str, Any] = {"tune": tune, "seeds": seeds, "out": out, "dry_run": dry_run}
        options |= {"address": address, "tracking_uri": tracking_uri, "search_seeds": search_seeds}
        options |= {"trials": trials} if trials else {}
        result = running.reproduce(data, backbones, methods, **options)
    if as_json:
        return print_json(result)
    for part in result["parts"]:
        if dry_run:
            _print_plan(part, tune)
        else:
            print(tables.markdown(part))
    if not dry_run:
        print(f"Test means ± half of the 95% interval over {seeds} seeds.")
        print(f"In brackets: {_CITATION}.")
