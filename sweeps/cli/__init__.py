"""The `fairneg` command. Subcommands import their libraries lazily, to keep `--help` fast."""

import io
import logging
import os
import sys
from typing import Annotated

import typer

from fairneg import __version__
from fairneg.errors import FairNegError, InputError, naming_flags
from fairneg.system.garbage_collection import collect_less_often
from sweeps.cli import (
    data,
    doctor,
    evaluate,
    export,
    front,
    init,
    pick,
    recommend,
    report,
    reproduce,
    status,
    sweep,
    train,
    ui,
)
from sweeps.cli.command import Command

app = typer.Typer(
    help="Find the fairness-utility trade-offs that your recommender data really offers.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(sweep.sweep, status.status, front.front, ui.ui, report.report, pick.pick),
    *(export.export, export.log_model, recommend.recommend, train.train, init.init, init.schema),
    *(evaluate.evaluate, reproduce.reproduce, doctor.doctor),
):
    app.command(cls=Command)(command)
app.add_typer(data.app, name="data")


def _print_version(requested: bool) -> None:
    if requested:
        print(f"fairneg {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    for package in ("fairneg", "search_spaces", "analysis", "sweeps"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(logging.INFO)


def main() -> None:
    """Run the command line, and turn an error into one message and an exit code.

    Raises:
        SystemExit: With code 0 on success, 2 for invalid input, 1 for any other error, and 130
            after an interrupt.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _log_to_stderr()
    collect_less_often()
    try:
        with naming_flags():
            app()
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except MemoryError as error:
        cause = f" ({error})" if str(error) else ""
        print(f"Error: out of memory{cause}. Use less data or a smaller model.", file=sys.stderr)
        sys.exit(1)
    except (FairNegError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
