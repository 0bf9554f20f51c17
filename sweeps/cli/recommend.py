"""`fairneg recommend`."""

import shlex
import sys
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from sweeps.cli.data_options import with_data_options
from sweeps.cli.output import JsonFlag, print_json

_EXCLUDE_HELP = "The known items to leave out: all, train, train+valid or none."
_HISTORY_HELP = "Rows of user and item to recommend from, or one user's list of items."
_HISTORY_OPTIONS = ("user_col", "item_col", "rating_col", "columns", "encoding", "min_rating")
_SPREADSHEET_HELP = "Put ' before an id that a spreadsheet would run as a formula."


@partial(with_data_options, names=_HISTORY_OPTIONS)
def recommend(
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A model's folder.")],
    users: Annotated[
        list[str] | None,
        typer.Option(
            "--user", metavar="ID", help="Repeatable; by default all, or on a terminal one."
        ),
    ] = None,
    history: Annotated[Path | None, typer.Option(metavar="FILE", help=_HISTORY_HELP)] = None,
    k: Annotated[int, typer.Option("-k", "--k", metavar="N", help="Items per user.")] = 20,
    exclude: Annotated[str, typer.Option(metavar="SPLITS", help=_EXCLUDE_HELP)] = "all",
    spreadsheet: Annotated[bool, typer.Option("--spreadsheet", help=_SPREADSHEET_HELP)] = False,
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Print each user's top-k items as CSV: user, rank, item, score."""
    from fairneg.serving.saved_model import load_model
    from fairneg.system.spreadsheets import as_text

    loaded = load_model(model)
    # Every user's list would only scroll past.
    is_preview = sys.stdout.isatty() and not (users or history or as_json)
    users = loaded.users[:1] if is_preview else users
    blocks = loaded.blocks(users or None, k, exclude, history=history, **data_options)
    if as_json:
        return print_json([row for rows in blocks for row in rows.to_dict("records")])
    for number, rows in enumerate(blocks):
        if spreadsheet:
            rows[["user", "item"]] = rows[["user", "item"]].map(as_text)
        # As bytes, so that an id is never escaped for the terminal's encoding.
        text = rows.to_csv(index=False, header=number == 0, lineterminator="\n")
        sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()
    if is_preview:
        command = shlex.join(["fairneg", "recommend", str(model)])
        first = f"That is the first of {len(loaded.users):,} users. Name others with --user."
        print(f"{first} For all:\n  {command} > lists.csv", file=sys.stderr)
