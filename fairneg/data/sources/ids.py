"""Check the ids of a data set's tables, and undo what writers do to those that are numbers."""

import logging
import re
import unicodedata
from dataclasses import replace
from decimal import Decimal

from fairneg.data.table import Column, Table
from fairneg.errors import InputError

log = logging.getLogger(__name__)

_ROUNDED = re.compile(r"-?\d([.,]\d+)?(E|e(?=\+))\+?\d\d")
# R writes a round number in this form where that is shorter, and loses no digit by it.
_ROUND_NUMBER = re.compile(r"\d(\.\d{1,2})?e\+(0[5-9]|1[0-4])")
_INTEGER_WITH_DECIMALS = re.compile(r"(-?\d+)[.,]0+")


def _in_digits(value: str) -> str:
    digits = f"{Decimal(value):f}" if _ROUND_NUMBER.fullmatch(value) else value
    return digits if len(digits) > len(value) else value


def with_exact_ids(table: Table) -> Table:
    """Write out ids such as `1e+05`, and reject rounded ones, as rounding merges distinct ids."""
    for role in (role for role in ("user", "item", "history") if role in table.columns):
        values = table[role].values
        if not any("+" in value for value in values):
            continue
        noun = "user" if role == "user" else "item"
        column = Column.encode(table[role].codes, list(map(_in_digits, values)))
        for code, value in enumerate(column.values):
            if _ROUNDED.fullmatch(value):
                raise InputError(
                    f"{table.location(int((column.codes == code).argmax()))}: the {noun} id "
                    f"{value!r} is a rounded number, and its digits are lost. Export the column "
                    "again, as text."
                )
        table = replace(table, columns=table.columns | {role: column})
    return table


def warn_of_look_alike_ids(ids: Column, role: str) -> None:
    """Warn about the first two ids that look alike, such as `7` and `7.0`. They stay distinct."""
    by_look: dict[str, str] = {}
    for value in ids.values:
        integer = _INTEGER_WITH_DECIMALS.fullmatch(value) if value[-1] == "0" else None
        look = (
            unicodedata.normalize("NFKC", integer[1] if integer else value).casefold().rstrip(".")
        )
        if (first := by_look.setdefault(look, value)) != value:
            log.warning(
                "The %s ids %a and %a look alike but are treated as distinct.", role, first, value
            )
            return


def reconcile_ids(tables: list[Table], role: str) -> list[Table]:
    """Read a spreadsheet's id `12.0` as `12` if only another file has `12`."""
    ids_by_table = [table[role].values if role in table.columns else [] for table in tables]
    if sum(map(bool, ids_by_table)) < 2:
        return tables
    known, reconciled = set().union(*ids_by_table), []
    for table, values in zip(tables, ids_by_table, strict=True):
        decimal_ids = {
            v: m[1] for v in values if v[-1] == "0" and (m := _INTEGER_WITH_DECIMALS.fullmatch(v))
        }
        integer_ids = set(decimal_ids.values())
        if integer_ids & known and integer_ids.isdisjoint(values):
            log.warning(
                "%s spells %s ids as a spreadsheet does: %r is read as %r.",
                table.source,
                role,
                *next(iter(decimal_ids.items())),
            )
            column = Column.encode(table[role].codes, [decimal_ids.get(v, v) for v in values])
            table = replace(table, columns=table.columns | {role: column})
        reconciled.append(table)
    return reconciled
