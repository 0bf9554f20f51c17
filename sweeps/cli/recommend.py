"""`fairneg recommend`."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from fairneg.errors import InputError
from sweeps.cli.data_options import with_data_options
from sweeps.cli.output import JsonFlag, console, print_json

_EXCLUDE_HELP = "The known items to leave out: all, train, train+valid or none."
_HISTORY_HELP = "Rows of user and item to recommend from, or one user's list of items."
_HISTORY_OPTIONS = ("user_col", "item_col", "rating_col", "columns", "encoding", "min_rating")
_GROUP_HELP = "The group of these users, for a model with weights by user group."
_SPREADSHEET_HELP = "Put ' before an id that a spreadsheet would run as a formula."
_ALLOW_HELP = "List only the items in this file's item column."
_DENY_HELP = "Never list the items in this file's item column."
_OUT_HELP = "Stream the lists to a .csv or .parquet file."


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows how many users are done. The bar ends with the last one."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    columns = BarColumn(), MofNCompleteColumn(), "users", TimeRemainingColumn(False, True)
    bar = Progress(*columns, console=console(stderr=True), redirect_stdout=False)
    task = bar.add_task("")

    def show(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()
        if done == total:
            bar.stop()

    try:
        yield show
    finally:
        if bar.live.is_started:
            bar.stop()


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
    user_group: Annotated[str | None, typer.Option(metavar="NAME", help=_GROUP_HELP)] = None,
    k: Annotated[int, typer.Option("-k", "--k", metavar="N", help="Items per user.")] = 20,
    exclude: Annotated[str, typer.Option(metavar="SPLITS", help=_EXCLUDE_HELP)] = "all",
    allow: Annotated[Path | None, typer.Option(metavar="FILE", help=_ALLOW_HELP)] = None,
    deny: Annotated[Path | None, typer.Option(metavar="FILE", help=_DENY_HELP)] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help=_OUT_HELP)] = None,
    spreadsheet: Annotated[bool, typer.Option("--spreadsheet", help=_SPREADSHEET_HELP)] = False,
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Print each user's top-k items as CSV: user, rank, item, score."""
    from fairneg.serving.list_files import require_list_file, write_csv
    from fairneg.serving.saved_model import load_model

    if out is not None:
        require_list_file(out := out.expanduser(), spreadsheet)
        if out.resolve() in [
            file.expanduser().resolve() for file in (history, allow, deny) if file
        ]:
            raise InputError(f"{out} is also an input, and would be lost. Choose another --out.")
    loaded = load_model(model)
    # Every user's list would only scroll past.
    is_preview = sys.stdout.isatty() and not (users or history or as_json or out)
    users = loaded.users[:1] if is_preview else users
    data_options |= {"history": history, "user_group": user_group, "allow": allow, "deny": deny}
    blocks = loaded.blocks(users or None, k, exclude, **data_options)
    if out is not None:
        with _progress_bar() as show:
            summary = blocks.write(out, spreadsheet=spreadsheet, progress=show)
        if as_json:
            return print_json({"out": str(out)} | summary)
        return print(f"Wrote {summary['rows']:,} rows for {summary['users']:,} users to {out}.")
    if as_json:
        return print_json([row for rows in blocks for row in rows.to_dict("records")])
    # As bytes, so that an id is never escaped for the terminal's encoding.
    write_csv(blocks, sys.stdout.buffer, spreadsheet)
    sys.stdout.flush()
    if is_preview:
        first = f"That is the first of {len(loaded.users):,} users. Name others with --user."
        print(f"{first}\nFor all, add --out lists.csv or --out lists.parquet.", file=sys.stderr)
