"""Output helpers of the commands. Results go to stdout, and everything else to stderr."""

import json
import shlex
import sys
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

if TYPE_CHECKING:
    from rich.console import Console

    from analysis.report.advice.diagnostics import SweepWarning
    from fairneg.training.result import Epoch

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON value and nothing else.")]
# A command's answer fits a standard terminal, with a line left for the prompt.
SCREEN_WIDTH, SCREEN_LINES = 80, 23


def console(stderr: bool = False) -> "Console":
    """Return a rich console that prints text literally, without markup or emoji codes."""
    from rich.console import Console

    terminal = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not terminal.is_terminal:
        terminal.width = 200
    return terminal


def wrapped(*paragraphs: str | None) -> list[str]:
    """Return the paragraphs that are not empty as lines that fit the screen, with ids unbroken."""
    wrapper = textwrap.TextWrapper(SCREEN_WIDTH, break_on_hyphens=False, break_long_words=False)
    return [line for text in paragraphs if text for line in wrapper.wrap(text)]


def print_json(value: Any) -> None:
    """Print the command's result as strict JSON."""
    print(json.dumps(value, indent=2, allow_nan=False))


def print_warnings(warnings: list["SweepWarning"], file: TextIO) -> None:
    """Print a sweep's warnings, each with the command that mends it."""
    for warning in warnings:
        print(f"\nWarning: {warning['message']}\n  {warning['command']}", file=file)


def print_saved(model: dict[str, Any]) -> None:
    """Print the commands that use and serve a saved model."""
    from analysis.tracking.uris import engine_uri

    print(f"\nNext:\n  {shlex.join(['fairneg', 'recommend', model['folder']])}")
    if uri := model["registered_uri"] or model["model_uri"]:
        store = f"  MLFLOW_TRACKING_URI={shlex.quote(engine_uri(model['tracking_uri']))}"
        serve = "mlflow models serve --env-manager local", f"-m {shlex.quote(uri)}"
        print(store, *serve, sep=" \\\n    ")


def print_epoch(row: "Epoch", epochs: int | None = None) -> None:
    """Print one epoch's progress line: the loss, and NDCG and Recall-Disp at the first k."""
    prefixes = ("loss", "ndcg_at_", "recall_disp_at_")
    keys = (next((key for key in row if key.startswith(prefix)), None) for prefix in prefixes)
    values = "  ".join(f"{key} {row[key]:.4f}" for key in keys if key)
    epoch = f"{row['epoch']:>{len(str(epochs))}}/{epochs}" if epochs else f"{row['epoch']:>3}"
    line = f"epoch {epoch}  {values}  {row['seconds']:.2f} s"
    # On a terminal, each epoch replaces the line of the one before.
    is_replacing = row["epoch"] > 1 and sys.stderr.isatty()
    print(f"\x1b[F\x1b[K{line}" if is_replacing else line, file=sys.stderr, flush=True)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return a table's lines, with each column as wide as its widest cell."""
    widths = [max(map(len, column)) for column in zip_longest(*rows, fillvalue="")]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
