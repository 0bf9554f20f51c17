"""Give the groups of a split data set their target shares of exposure, from a table."""

import logging
from dataclasses import replace

import numpy as np

from fairneg.data.dataset import Dataset
from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.group_names import comparison_key
from fairneg.data.preprocessing.spelling import plain_form
from fairneg.data.readers.column_names import MissingColumnError
from fairneg.data.readers.detect import TableSource, read_table
from fairneg.data.table import Table
from fairneg.errors import InputError, suggest

log = logging.getLogger(__name__)

# Shares that were rounded may add up to this much.
_MAX_TOTAL = 1.01


def _share(table: Table, row: int, text: str) -> float:
    number = plain_form(text).replace(",", ".").strip()
    try:
        share = float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)
    except ValueError:
        share = np.nan
    if not 0 <= share <= 1:
        raise InputError(
            f"{table.location(row)}: the share {text[:60]!r} is not from 0 to 1. Write a quarter "
            "as 0.25 or 25%."
        )
    return share


def with_targets(data: Dataset, source: TableSource, options: DataOptions) -> Dataset:
    """Return `data` with the target shares of a table. A group that it leaves out has none."""
    reading = DataOptions(encoding=options.encoding)
    try:
        table = read_table(source, {"group": None, "share": None}, reading)
    except MissingColumnError as error:
        raise InputError(
            f"{error.location}: targets need the header group,share. Add it."
        ) from None
    indices = {comparison_key(name): group for group, name in enumerate(data.group_names)}
    targets = np.full(data.n_groups, np.nan)
    for row, text in enumerate(table.texts["share"].to_pylist()):
        name, share = table["group"][row], _share(table, row, text or "")
        if (group := indices.get(comparison_key(name))) is None:
            hint = suggest(name, data.group_names)
            raise InputError(f"{table.location(row)}: the data has no group {name!r}. {hint}")
        if not np.isnan(targets[group]) and targets[group] != share:
            raise InputError(f"{table.location(row)}: {name!r} has two shares. Keep one.")
        targets[group] = share
    if unlisted := int(np.isnan(targets).sum()):
        log.info("Groups that %s leaves without a target: %s.", table.source, f"{unlisted:,}")
    targets = np.nan_to_num(targets)
    if not targets.any():
        raise InputError(f"{table.source} has no share above 0. Give some group one.")
    for attribute, span in data.membership.attributes.items():
        if (total := targets[span].sum()) > _MAX_TOTAL:
            whose = f"of {attribute} " if attribute else ""
            raise InputError(
                f"The shares {whose}in {table.source} add up to {total:.3g}. Lower that to 1."
            )
        targets[span] /= max(total, 1)
    given = {name: value for name, value in options.given.items() if name == "targets"}
    return replace(data, targets=targets, origin=data.origin | given)
