"""Check the ids of a data set's tables, and undo what writers do to those that are numbers."""

import logging
import re
import unicodedata
from decimal import Decimal

from fairneg.data.preprocessing.groups import join_key
from fairneg.data.preprocessing.spelling import plain_form
from fairneg.data.table import Column, Table, is_missing_marker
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
        if not any("+" in value for value in table[role].values):
            continue
        noun = "user" if role == "user" else "item"
        table = table.mapped(role, _in_digits)
        for code, value in enumerate(table[role].values):
            if _ROUNDED.fullmatch(value):
                raise InputError(
                    f"{table.location(int((table[role].codes == code).argmax()))}: the {noun} id "
                    f"{value!r} is a rounded number, and its digits are lost. Export the column "
                    "again, as text."
                )
    return table


def check_for_missing_ids(table: Table) -> None:
    """Reject an id that can only be a missing value, and warn of one that may be.

    All rows without an id would otherwise be one user or item. `NA` and `null` may be names,
    though not among ids that are otherwise numbers.
    """
    for role in (role for role in ("user", "item") if role in table.columns):
        column = table[role]
        if not (markers := list(filter(is_missing_marker, column.values))):
            continue
        others = set(column.values).difference(markers)
        are_numbers = all(value.replace(".", "", 1).isdigit() for value in others)
        certain = [value for value in markers if are_numbers or not value[0].isalpha()]
        marker = (certain or markers)[0]
        rows = column.codes == column.values.index(marker)
        found = f"{table.location(int(rows.argmax()))}: the {role} id"
        if certain:
            raise InputError(
                f"{found} is missing, and written as {marker!r}. Fill it in, or remove such rows "
                f"({rows.sum():,})."
            )
        log.warning(
            "%s %r is read as one %s. If it means that the id is missing, remove such rows (%s).",
            *(found, marker, role, f"{rows.sum():,}"),
        )


def _respelt(table: Table, role: str, spellings: dict[str, str]) -> Table:
    return table.mapped(role, lambda value: spellings.get(value, value))


def with_one_spelling(tables: list[Table], role: str) -> list[Table]:
    """Merge ids that differ only in width or in how accents are composed.

    An id that has a single spelling keeps it, so that it still matches the user's other files.
    """
    ids = [table[role].values for table in tables]
    if all(value.isascii() for values in ids for value in values):
        return tables
    known, first = set[str]().union(*ids), dict[str, str]()
    merged = {}
    for value in sorted(known):
        plain = plain_form(value)
        if (kept := plain if plain in known else first.setdefault(plain, value)) != value:
            merged[value] = kept
    if not merged:
        return tables
    log.warning(
        "Merged %s ids that are one id in two Unicode forms, such as %a into %a: %s.",
        *(role, *next(iter(merged.items())), f"{len(merged):,}"),
    )
    return [_respelt(table, role, merged) for table in tables]


def warn_of_look_alike_ids(ids: Column, role: str) -> None:
    """Warn about the first two ids that look alike, such as `7` and `7.0`. They stay distinct."""
    by_look: dict[str, str] = {}
    for value in ids.values:
        look = unicodedata.normalize("NFKC", join_key(value)).casefold().rstrip(".")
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
            table = _respelt(table, role, decimal_ids)
        reconciled.append(table)
    return reconciled
