"""From the rows of any source to a data set: groups, filter, numbering, split."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions
from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.filters import PairFilter
from fairneg.data.preprocessing.groups import choose_groups, labels_of
from fairneg.data.preprocessing.popularity_groups import grouped_by_popularity
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.preprocessing.split import (
    TEST,
    VALID,
    split_as_given,
    split_at_random,
    split_by_time,
)
from fairneg.errors import InputError

log = logging.getLogger(__name__)

MAX_GROUPS = 1000


def _split(
    rows: RawInteractions, pair_filter: PairFilter, numbers: Sequence[NDArray[np.int32]], seed: int
) -> dict:
    users, items = numbers
    pairs = Interactions.from_pairs(users, items, int(users.max()) + 1)
    if "mark" not in pair_filter.codes:
        return split_at_random(pairs, seed)
    marks = pair_filter.codes["mark"][np.argsort(users.astype(np.int64) << 32 | items)]
    if rows.splits is None:
        return split_by_time(pairs, marks, seed)
    if not (marks == VALID).any():
        log.info("There is no validation file, so a quarter of the training rows stand in.")
    return split_as_given(pairs, marks, seed)


def assemble(rows: RawInteractions, options: DataOptions, usable: bool = True) -> Dataset:
    """Build the data set. It does not depend on the order of the rows, or on repeats.

    Users are numbered in the order of their ids, and items by group name and then by id. Unless it
    has to be `usable`, a group with nothing held out gets only a notice.
    """
    min_count = options.min_count or (1 if options.k_core else rows.min_count)
    pair_filter, seed = PairFilter(rows, options.min_rating), options.split_seed or 0
    groups = [""] * len(rows.items.values)
    if not options.head_share:
        groups = _keep_items_of_one_group(pair_filter, rows, options)
    for role in ("user", "item"):
        too_few = pair_filter.counts(role) < min_count
        pair_filter.drop(role, too_few, f"with fewer than {min_count} interactions")
    if options.k_core:
        pair_filter.keep_core(options.k_core)
    if rows.splits is not None:
        untrained = pair_filter.counts("user", pair_filter.codes["mark"] != TEST) == 0
        pair_filter.drop("user", untrained, "who are only in the test file")

    users = np.flatnonzero(pair_filter.counts("user"))
    items = np.array(
        sorted(np.flatnonzero(pair_filter.counts("item")), key=groups.__getitem__), int
    )
    names = sorted({groups[item] for item in items})
    if options.head_share:
        _require_two(["head", "tail"][: len(items)], rows.source, options, min_count)
    else:
        _require_groups(names, set(groups) - {""}, rows.source, options, min_count)
    numbers = (
        _renumber(pair_filter.codes["user"], users),
        _renumber(pair_filter.codes["item"], items),
    )
    number = {name: at for at, name in enumerate(names)}
    settings = {"min_count": min_count, "split_seed": seed, "dropped": pair_filter.dropped}
    data = Dataset(
        name=rows.name,
        user_ids=tuple(rows.users.values[user] for user in users.tolist()),
        item_ids=tuple(rows.items.values[item] for item in items.tolist()),
        group_names=tuple(names),
        item_groups=np.array([number[groups[item]] for item in items], np.int32),
        synthetic=rows.synthetic,
        origin={"source": rows.source} | rows.origin | options.given | settings,
        **_split(rows, pair_filter, numbers, seed),
    )
    if options.head_share:
        data = grouped_by_popularity(data, options.head_share)
    if len(numbers[0]) - len(data.train) < 2:
        raise InputError(
            f"{rows.source} has too few interactions to hold any out for validation and test. "
            "It needs users with 3 or more items."
        )
    if problem := _nothing_held_out(data, rows):
        if usable:
            raise InputError(problem)
        log.warning("%s", problem)
    return data


def _nothing_held_out(data: Dataset, rows: RawInteractions) -> str | None:
    """A group's recall needs held-out interactions."""
    for split, word in (("valid", "validation"), ("test", "test")):
        counts = data.group_counts(data.splits[split])
        if counts.all():
            continue
        group = int(counts.argmin())
        own = set(data.item_ids[slice(*data.group_starts[group : group + 2])])
        row = int(np.array([item in own for item in rows.items.values])[rows.items.codes].argmax())
        others = f", nor have {(counts == 0).sum() - 1} more groups" * int((counts == 0).sum() > 1)
        return (
            f"{rows.place(row)}: the group {data.group_names[group]!r}, which starts here, has "
            f"nothing held out for {word}{others}. Name the groups to keep with --groups, raise "
            "--min-count, or add interactions."
        )
    return None


def _keep_items_of_one_group(
    pair_filter: PairFilter, rows: RawInteractions, options: DataOptions
) -> list[str]:
    """Return the group of each item code, or "" for an item that was dropped."""
    known = labels_of(rows.items.values, rows.labels)
    source = rows.label_source or rows.source
    if not any(known):
        raise InputError(
            f"{source} gives no group for any item of the interactions, such as "
            f"{rows.items.values[0]!r}. Check the item ids and the group column."
        )
    chosen = choose_groups(known, options.groups, source)
    sizes = np.array([len(groups) for groups in chosen])
    pair_filter.drop("item", np.array([not groups for groups in known]), "without a group")
    pair_filter.drop("item", sizes == 0, "outside the chosen groups")
    pair_filter.drop("item", sizes > 1, "in several groups")
    return [next(iter(groups)) if len(groups) == 1 else "" for groups in chosen]


def _filter(options: DataOptions, min_count: int) -> tuple[str, str]:
    """The filter in words, and its flag."""
    if options.k_core:
        return f"The {options.k_core}-core", "--k-core"
    if min_count == 1 and options.min_rating is not None:
        return f"A minimum rating of {options.min_rating:g}", "--min-rating"
    return f"A minimum count of {min_count}", "--min-count"


def _require_two(left: list[str], source: str, options: DataOptions, min_count: int) -> None:
    if len(left) < 2:
        what, flag = _filter(options, min_count)
        found = f"only the group {left[0]!r}" if left else "no interactions"
        raise InputError(
            f"{what} leaves {found} in {source}, and fairness needs two groups. Lower {flag}."
        )


def _require_groups(
    left: list[str], before: set[str], source: str, options: DataOptions, min_count: int
) -> None:
    (what, flag), chosen = _filter(options, min_count), options.groups
    if len(left) > MAX_GROUPS:
        raise InputError(
            f"{source} has {len(left):,} groups, such as {left[0]!r}, and the limit is "
            f"{MAX_GROUPS:,}. Choose a coarser column with --group-col, or some with --groups."
        )
    if len(before) < 2:
        found = f"only the group {min(before)!r} has" if before else "no group has"
        raise InputError(
            f"In {source}, {found} items that are in no other group, and fairness needs two "
            "groups. Choose others with --groups, --group-col or --items."
        )
    lost = ", ".join(map(repr, sorted(before - set(left))[:10]))
    _require_two(left, source, options, min_count)
    if chosen and len(left) < len(chosen):
        raise InputError(
            f"Of the chosen groups, only {', '.join(map(repr, left))} keep items in {source}. "
            f"Lower {flag}, or take the others out of --groups."
        )
    if lost:
        log.warning("%s leaves no item of %s.", what, lost)


def _renumber(codes: NDArray[np.int32], kept: NDArray[np.int64]) -> NDArray[np.int32]:
    numbers = np.zeros(kept.max() + 1, np.int32)
    numbers[kept] = np.arange(len(kept))
    return numbers[codes]
