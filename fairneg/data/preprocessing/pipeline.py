"""Build a Dataset from raw interactions: assign groups, filter, index and split."""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions, Origin
from fairneg.data.options import DataOptions
from fairneg.data.preprocessing import split
from fairneg.data.preprocessing.filters import PairFilter
from fairneg.data.preprocessing.group_choice import assign_groups, remedy
from fairneg.data.preprocessing.losses import emptied_by_filters, items_without_interactions
from fairneg.data.preprocessing.popularity_groups import grouped_by_popularity
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.errors import InputError, argument, listed

log = logging.getLogger(__name__)

MAX_GROUPS = 1000


def _split(
    rows: RawInteractions, pair_filter: PairFilter, indices: Sequence[NDArray[np.int32]], seed: int
) -> split.Splits:
    """Split the filtered pairs: as the user gave them, by time, or at random."""
    users, items = indices
    pairs = Interactions.from_pairs(users, items, int(users.max()) + 1)
    if "split_or_time" not in pair_filter.codes:
        return split.split_at_random(pairs, seed)
    split_or_time = pair_filter.codes["split_or_time"][
        np.argsort(users.astype(np.int64) << 32 | items)
    ]
    if rows.splits is None:
        return split.split_by_time(pairs, split_or_time, seed)
    if not (split_or_time == split.VALID).any():
        log.info("There is no validation file, so a quarter of the training rows are held out.")
    return split.split_as_given(pairs, split_or_time, seed)


def _drop_test_only_users(
    pair_filter: PairFilter, groups: Sequence[str]
) -> tuple[tuple[str, str, str], ...]:
    """Drop the users who are only in the test file, and return their (user, item, group) rows."""
    codes, ids = pair_filter.codes, pair_filter.ids
    unwanted = pair_filter.counts("user", codes["split_or_time"] != split.TEST) == 0
    users, items = (codes[role][unwanted[codes["user"]]].tolist() for role in ("user", "item"))
    pair_filter.drop("user", unwanted, "who are only in the test file")
    # Groups by popularity are formed later, and an item that is not trained on is in the tail.
    return tuple(
        (ids["user"][user], ids["item"][item], groups[item] or "tail")
        for user, item in zip(users, items, strict=True)
    )


def assemble(rows: RawInteractions, options: DataOptions, strict: bool = True) -> Dataset:
    """Build the data set. Row order and duplicate rows do not affect the result.

    Users are indexed in the order of their ids, and items by group name and then by id. A group
    without validation or test interactions is an error if `strict`, and otherwise a warning.
    """
    min_count = options.min_count or (1 if options.k_core else rows.min_count)
    pair_filter, seed = PairFilter(rows, options.min_rating), options.split_seed or 0
    groups, chosen = [""] * len(rows.items.values), None
    if not options.head_share:
        groups, chosen = assign_groups(pair_filter, rows, options)
    for role in ("user", "item"):
        too_few = pair_filter.counts(role) < min_count
        pair_filter.drop(role, too_few, f"with fewer than {min_count} interactions")
    if options.k_core:
        pair_filter.keep_core(options.k_core)
    test_only = () if rows.splits is None else _drop_test_only_users(pair_filter, groups)

    users = np.flatnonzero(pair_filter.counts("user"))
    items = np.array(
        sorted(np.flatnonzero(pair_filter.counts("item")), key=groups.__getitem__), int
    )
    names = sorted({groups[item] for item in items})
    if len(names) < 2:
        _blame_dropped_items(pair_filter, rows.source)
    remaining, before = names, set(groups) - {""}
    if options.head_share:
        remaining, before = ["head", "tail"][: len(items)], {"head", "tail"}
    _require_groups(remaining, before, chosen, rows.source, options, min_count)
    indices = (
        _renumber(pair_filter.codes["user"], users),
        _renumber(pair_filter.codes["item"], items),
    )
    group_index = {name: index for index, name in enumerate(names)}
    settings = {"min_count": min_count, "split_seed": seed, "dropped": pair_filter.dropped}
    losses: Origin = {"emptied_by_filters": emptied_by_filters(pair_filter)}
    if rows.catalogue:
        losses["items_without_interactions"] = items_without_interactions(rows, options)
    data = Dataset(
        name=rows.name,
        user_ids=tuple(rows.users.values[user] for user in users.tolist()),
        item_ids=tuple(rows.items.values[item] for item in items.tolist()),
        group_names=tuple(names),
        item_groups=np.array([group_index[groups[item]] for item in items], np.int32),
        synthetic=rows.synthetic,
        origin={"source": rows.source} | rows.origin | options.given | settings | losses,
        test_only=test_only,
        **_split(rows, pair_filter, indices, seed),
    )
    if options.head_share:
        data = grouped_by_popularity(data, options.head_share)
    if len(indices[0]) - len(data.train) < 2:
        _blame_dropped_items(pair_filter, rows.source)
        raise InputError(
            f"{rows.source} has too few interactions to hold any out for validation and test. "
            "It needs users with 3 or more items."
        )
    if problem := _empty_group_message(data, rows, options):
        if strict:
            raise InputError(problem)
        log.warning("%s", problem)
    return data


def _empty_group_message(data: Dataset, rows: RawInteractions, options: DataOptions) -> str | None:
    """Return an error message if a group has no validation or test interactions, else None.

    Recall is undefined for such a group.
    """
    for name, word in (("valid", "validation"), ("test", "test")):
        counts = data.group_counts(data.splits[name])
        if counts.all():
            continue
        group = int(counts.argmin())
        group_items = set(data.item_ids[slice(*data.group_starts[group : group + 2])])
        row = int(
            np.array([item in group_items for item in rows.items.values])[rows.items.codes].argmax()
        )
        n_others = int((counts == 0).sum()) - 1
        others = f", nor have {n_others} more groups" if n_others else ""
        fix = (
            f"Name the groups to keep with {argument('groups')}, pool small ones with "
            f"{argument('max_groups')}"
        )
        fix = f"Move {argument('head_share')} towards 0.5" if options.head_share else fix
        return (
            f"{rows.location(row)}: the group {data.group_names[group]!r}, which starts here, has "
            f"nothing held out for {word}{others}. {fix}, or add interactions."
        )
    return None


def _blame_dropped_items(pair_filter: PairFilter, source: str) -> None:
    """Raise an `InputError` that names the cause, if a lack of one group cost most interactions."""
    drops = [drop for drop in pair_filter.dropped if remedy(drop["reason"])]
    others = sum(drop["interactions"] for drop in pair_filter.dropped if "users" in drop)
    if sum(drop["interactions"] for drop in drops) > len(pair_filter.codes["user"]) + others:
        drop = max(drops, key=lambda drop: drop["interactions"])
        raise InputError(
            f"Too little of {source} is left without the {drop['items']:,} {drop['reason']}, which "
            f"have {drop['interactions']:,} interactions. {remedy(drop['reason'])}."
        )


def _require_groups(
    remaining: list[str],
    before: set[str],
    chosen: set[str] | None,
    source: str,
    options: DataOptions,
    min_count: int,
) -> None:
    """Check the groups that are `remaining` after filtering against those `before` it."""
    description, option = f"A minimum count of {min_count}", argument("min_count")
    if options.k_core:
        description, option = f"The {options.k_core}-core", argument("k_core")
    elif min_count == 1 and options.min_rating is not None:
        description, option = f"A minimum rating of {options.min_rating:g}", argument("min_rating")
    if len(remaining) > MAX_GROUPS:
        raise InputError(
            f"{source} has {len(remaining):,} groups, such as {remaining[0]!r}, and the limit is "
            f"{MAX_GROUPS:,}. Choose a coarser column with {argument('group_col')}, or some with "
            f"{argument('groups')}, or pool the smallest with {argument('max_groups')}."
        )
    if len(before) < 2:
        found = f"only the group {min(before)!r} has" if before else "no group has"
        raise InputError(
            f"In {source}, {found} items that are in no other group, and fairness needs two "
            f"groups. Choose others with {argument('groups')}, {argument('group_col')} or "
            f"{argument('items')}."
        )
    if len(remaining) < 2:
        found = f"only the group {remaining[0]!r}" if remaining else "no interactions"
        raise InputError(
            f"{description} leaves {found} in {source}, and fairness needs two groups. "
            f"Lower {option}."
        )
    if chosen and not chosen <= set(remaining):
        raise InputError(
            f"Of the chosen groups, only {listed(remaining)} keep items in {source}. Lower "
            f"{option}, or take the others out of {argument('groups')}."
        )
    if lost := sorted(before - set(remaining)):
        log.warning("%s leaves no item of %s.", description, listed(lost))


def _renumber(codes: NDArray[np.int32], kept: NDArray[np.int64]) -> NDArray[np.int32]:
    """Replace each code by its index in `kept`."""
    indices = np.zeros(kept.max() + 1, np.int32)
    indices[kept] = np.arange(len(kept))
    return indices[codes]
