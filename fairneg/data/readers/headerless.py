"""Read the headerless text formats of MovieLens, Amazon and LightGCN."""

import io
import logging
import re
from array import array
from itertools import islice

import numpy as np

from fairneg.data.readers.column_names import RequestedColumns, padded
from fairneg.data.readers.csv_reader import parse_delimited
from fairneg.data.readers.csv_sniffing import Layout
from fairneg.data.table import Column, Table, with_header
from fairneg.errors import InputError, argument

log = logging.getLogger(__name__)

RATINGS = ("user", "item", "rating", "time")
LISTS = ("the first number of a line", "the other numbers")
# The genre flags that end each line of MovieLens 100K's u.item, after the one for "unknown".
_GENRES = (
    "Action Adventure Animation Children's Comedy Crime Documentary Drama Fantasy Film-Noir Horror "
    "Musical Mystery Romance Sci-Fi Thriller War Western"
)
_ASIN = re.compile(rb"B[0-9A-Z]{9}|\d{9}[\dX]")
_RATING_ROW = re.compile(
    rb'"?([^\s,;|"]+)"?([,;|\t ])"?([^\s,;|"]+)"?\2"?-?\d{1,3}([.,]\d+)?"?(\2[^,;|\t]+)?'
)


def _first_lines(text: bytes, count: int = 200) -> list[bytes]:
    return [line.strip() for line in islice(io.BytesIO(text), count) if line.strip()]


def is_double_colon(text: bytes) -> bool:
    """Return whether the text is a `::`-separated `.dat` file of MovieLens 1M or 10M."""
    return bool(re.match(rb"\s*\d+::", text))


def read_double_colon(
    text: bytes, source: str, requested: RequestedColumns, names: tuple[str, ...] | None
) -> Table:
    """Read MovieLens's `ratings.dat`, `movies.dat` or `users.dat`."""
    header: tuple[str, ...] = RATINGS if "user" in requested else ("item", "title", "genres")
    if "user_group" in requested:
        header = ("user", "gender", "age", "occupation", "zip")
    # The readers take a delimiter of one character, and titles hold single colons.
    text = text.replace(b"\t", b" ").replace(b"::", b"\t")
    if names:
        header = tuple(padded(names, _first_lines(text)[0].count(b"\t") + 1))
    return parse_delimited(text, source, requested, Layout("\t", header, quote=""))


def is_genre_flags(text: bytes) -> bool:
    """Return whether the text is MovieLens 100K's `u.item`."""
    return bool(re.match(rb"\d+\|.*(\|[01]){19}$", text[:2000].partition(b"\n")[0]))


def read_genre_flags(text: bytes, source: str, requested: RequestedColumns) -> Table:
    """Read MovieLens 100K's `u.item`, and convert its genre flags to genre names."""
    rows = []
    for number, line in enumerate(text.decode().rstrip().split("\n"), 1):
        if not re.fullmatch(r"\d+\|.*(\|[01]){19}", line):
            raise InputError(f"{source}, line {number}: expected 19 genre flags. Complete the row.")
        fields = line.split("|")
        flagged = zip(_GENRES.split(), fields[-18:], strict=True)
        rows.append(f"{fields[0]}\t{'|'.join(genre for genre, flag in flagged if flag == '1')}")
    layout = Layout("\t", ("item", "genres"), quote="")
    return parse_delimited("\n".join(rows).encode(), source, requested, layout)


def ratings_layout(text: bytes, source: str) -> Layout | None:
    """Detect headerless rows of two ids, a rating and an optional timestamp, or return None.

    Amazon's rating files and MovieLens 100K's `u.data` have this layout.
    """
    rows = [_RATING_ROW.fullmatch(line) for line in _first_lines(text)]
    matches = [row for row in rows if row]
    # Tolerate a few malformed rows here, so that the CSV reader can report their lines.
    if not rows or not rows[0] or len(matches) < 0.8 * len(rows):
        return None
    header = list(RATINGS[: 3 + bool(rows[0][5])])
    asin_counts = [sum(bool(_ASIN.fullmatch(row[field])) for row in matches) for field in (1, 3)]
    if (
        asin_counts[0] > len(matches) / 2 > asin_counts[1]
    ):  # Amazon's 2018 files have the item first.
        header[:2] = "item", "user"
    log.warning(
        f"%s has no header, and is read as %s. If that is wrong, give {argument('columns')}.",
        source,
        ",".join(header),
    )
    return Layout(rows[0][2].decode(), tuple(header))


def is_numbers(text: bytes) -> bool:
    """Return whether the text begins with lines of whole numbers between spaces or tabs."""
    lines = _first_lines(text, 2000)
    return bool(lines) and all(re.fullmatch(rb"[\d \t]+", line) for line in lines)


def is_lists(text: bytes) -> bool:
    """Return whether the text is in LightGCN's format: each line a user id, then item ids."""
    if not is_numbers(text):
        return False
    rows = [line.split() for line in _first_lines(text, 2000)]
    widths = set(map(len, rows))
    # Rows of one width whose third number hardly varies are ratings, even if no user repeats.
    if widths in ({3}, {4}) and len({row[2] for row in rows}) <= min(len(rows) / 4, 10):
        return False
    return len({row[0] for row in rows}) == len(rows) or max(widths) == 2


def read_lists(text: bytes, source: str) -> Table:
    """Read LightGCN's adjacency lists into one row per (user, item) pair."""
    users, counts, codes, item_codes = [], array("i"), array("i"), dict[bytes, int]()
    lines = array("i")
    for number, line in enumerate(io.BytesIO(text), 1):
        user, *items = line.split() or [b""]
        if not re.fullmatch(rb"[\d \t]*\n?", line):
            raise InputError(f"{source}, line {number}: expected only numbers. Correct the line.")
        if items:
            users.append(user.decode())
            counts.append(len(items))
            lines.extend([number] * len(items))
            codes.extend([item_codes.setdefault(item, len(item_codes)) for item in items])
    columns = {
        "user": Column.encode(np.repeat(np.arange(len(users)), counts), users),
        "item": Column.encode(codes, [item.decode() for item in item_codes]),
    }
    return with_header(Table(source, columns, lines), LISTS, {"user": 0, "item": 1})
