"""`fairneg init` and `fairneg schema`."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from sweeps.cli.data_options import SOURCES, with_data_options
from sweeps.cli.output import JsonFlag, print_json


@with_data_options
def init(
    source: Annotated[str | None, typer.Argument(metavar="[DATA]", help=SOURCES)] = None,
    data: Annotated[
        str | None, typer.Option("--data", metavar="DATA", help="An alternative to the argument.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The spec file to create.")] = Path(
        "sweep.yaml"
    ),
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Write a commented spec for your data, and a JSON Schema for your editor."""
    from search_spaces.starter import write_starter

    written = write_starter(data or source or "demo", out, **data_options)
    if as_json:
        return print_json({name: str(path) for name, path in written.items()})
    quoted = shlex.quote(str(out))
    print(f"Wrote {out} and {written['schema']}.\n\nNext:")
    print(f"  fairneg sweep {quoted} --dry-run\n  fairneg sweep {quoted}")


def schema() -> None:
    """Print the JSON Schema of a spec."""
    from search_spaces.schema import spec_schema

    print_json(spec_schema())
