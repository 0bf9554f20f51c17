"""Read JSON Lines, lines of Python literals, and the JSON documents that pandas and R write."""

import ast
import io
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from fairneg.data.readers.column_names import RequestedColumns, find_columns, renamed
from fairneg.data.readers.structured import Names, table_from_rows
from fairneg.data.table import Table, with_header
from fairneg.errors import InputError


def is_json(text: bytes) -> bool:
    """Return whether the text starts with an object, a list of objects or a list of rows."""
    return bool(re.match(rb"""\s*((\[\s*)?\{\s*u?["']|\[\s*\[)""", text))


def parse_literal(text: str) -> Any:
    """Parse JSON, or else a Python literal, which is never run. Raise JSON's ValueError."""
    try:
        # Keep integers as text, so that an id of any length is read exactly.
        return json.loads(text, parse_int=str)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None
    except ValueError:
        with (
            suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError),
            warnings.catch_warnings(action="ignore"),
        ):
            return ast.literal_eval(text.strip())
        raise


def _parse(text: bytes, location: str) -> Any:
    try:
        return parse_literal(text.decode())
    except ValueError as error:
        cause = getattr(error, "msg", error)
        raise InputError(
            f"{location}: this is not JSON ({cause}), nor a Python literal. Complete or remove it."
        ) from None


def _rows_in(document: Any) -> list[Any] | None:
    """Return the rows of a document that holds a whole table, or None if it is a single row."""
    if not isinstance(document, dict):
        return document
    values = list(document.values())
    if {"columns", "data"} <= document.keys():
        return [dict(zip(document["columns"], row, strict=False)) for row in document["data"]]
    if values and all(isinstance(value, dict) for value in values):  # By column, then by index.
        indices = dict.fromkeys(index for column in values for index in column)
        return [{name: column.get(i) for name, column in document.items()} for i in indices]
    lists = [value for value in values if isinstance(value, list) and value]
    if len(lists) == 1 and isinstance(lists[0][0], dict) and len(values) <= 2:  # A wrapper.
        return lists[0]
    if len(lists) == len(values) and len(set(map(len, lists))) == 1:
        return [dict(zip(document, row, strict=True)) for row in zip(*lists, strict=True)]
    return None


def _numbered_rows(text: bytes, source: str) -> tuple[str, Iterator[tuple[int, Any]]]:
    """Return what the numbers count, and the rows."""
    first, _, rest = text.strip().partition(b"\n")
    is_one_document = not rest or not first.rstrip().endswith(b"}") or first.startswith(b"[")
    if is_one_document:
        try:
            if (rows := _rows_in(_parse(text, source))) is not None:
                return "row", enumerate(rows, 1)
        except (InputError, TypeError):
            if first.startswith(b"["):
                raise
    lines = ((number, line) for number, line in enumerate(io.BytesIO(text), 1) if line.strip())
    return "line", ((number, _parse(line, f"{source}, line {number}")) for number, line in lines)


def read_json(text: bytes, source: str, requested: RequestedColumns, names: Names) -> Table:
    """Read a table whose rows are objects, or with `names` also lists."""
    unit, numbered = _numbered_rows(text, source)

    def as_object(number: int, row: Any) -> tuple[int, dict[Any, Any]]:
        if names and isinstance(row, list):
            return number, dict(enumerate(row))
        if not isinstance(row, dict):
            raise InputError(f'{source}, {unit} {number}: expected an object, as in {{"user": 1}}.')
        return number, row

    objects = (as_object(*each) for each in numbered)
    first = list(islice(objects, 1000))
    stored = list(dict.fromkeys(key for _, row in first for key in row))
    header = renamed(list(map(str, stored)), names, source)
    positions = find_columns(header, requested, f"{source}, {unit} 1")
    keys = [stored[index] for index in positions.values()]
    rows = ((number, [row.get(key) for key in keys]) for number, row in chain(first, objects))
    table = table_from_rows(rows, {role: n for n, role in enumerate(positions)}, source, unit)
    return with_header(table, header, positions)
