"""`fairneg reproduce`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from fairneg.errors import InputError
from sweeps.cli.options import Address, TrackingUri
from sweeps.cli.output import JsonFlag, print_json
from sweeps.cli.sweep import how_to_resume
from sweeps.interrupts import interruptible


def _part(flag: str, known: str) -> Any:
    return typer.Option(flag, metavar="A,B", help=f"Only these of {known}.")


def _print_plan(part: dict[str, Any], tune: bool) -> None:
    from sweeps.progress.display import describe_params

    print(f"{part['data']}, {part['backbone']}")
    for method, settings in part["settings"].items():
        state = "tuned" if method in part["tuned"] else "not tuned"
        print(
            f"  {method}: "
            + ("to be searched" if tune else f"{state}  {describe_params(settings)}")
        )


def reproduce(
    data: Annotated[list[str] | None, _part("--data", "ml1m-2, ml1m-4, amazon-2, amazon-4")] = None,
    backbones: Annotated[list[str] | None, _part("--backbone", "mf, lightgcn")] = None,
    methods: Annotated[list[str] | None, _part("--method", "the built-in methods")] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Search each method first.")] = False,
    trials: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="With --tune: per method [default: 40].")
    ] = None,
    seeds: Annotated[int, typer.Option(metavar="N", min=1, help="Test runs per method.")] = 5,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the sweeps.")] = Path(
        "runs/reproduce"
    ),
    address: Address = None,
    tracking_uri: TrackingUri = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan only.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run the paper's tables, and print ours beside them. The same command again resumes."""
    if trials and not tune:
        raise InputError("--trials has no effect without --tune. Add that.")
    options: dict[str, Any] = {"tune": tune, "seeds": seeds, "out": out, "dry_run": dry_run}
    options |= {"address": address, "tracking_uri": tracking_uri} | (
        {"trials": trials} if trials else {}
    )
    try:
        with interruptible():
            from sweeps.reproduction import running, tables

            found = running.reproduce(data, backbones, methods, **options)
    except KeyboardInterrupt:
        print(how_to_resume(sys.argv[1:]), file=sys.stderr)
        raise typer.Exit(130) from None
    if as_json:
        return print_json(found)
    for part in found["parts"]:
        _print_plan(part, tune) if dry_run else print(tables.markdown(part))
    if not dry_run:
        print(f"Test means ± half of the 95% interval over {seeds} seeds.")
        print(f"In brackets: {tables.CITATION}.")
