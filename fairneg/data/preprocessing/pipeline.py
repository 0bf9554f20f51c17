"""Build a Dataset from raw interactions: assign groups, filter, index and split."""

import logging
from collections.abc import Sequence
from itertools import chain, compress

import numpy as np
from numpy.typing import NDArray

from fairneg.data.dataset import Dataset, Interactions, Origin
from fairneg.data.membership import arrange
from fairneg.data.options import DataOptions
from fairneg.data.periods import describe_periods, periods_of
from fairneg.data.preprocessing import split
from fairneg.data.preprocessing.filters import PairFilter
from fairneg.data.preprocessing.group_cells import Groups
from fairneg.data.preprocessing.group_choice import Assignment, assign_groups, remedy, unique_names
from fairneg.data.preprocessing.losses import emptied_by_filters, items_without_interactions
from fairneg.data.preprocessing.popularity_groups import grouped_by_popularity
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.preprocessing.row_values import with_later_rows, with_weights
from fairneg.data.table import LIST_SEPARATOR
from fairneg.errors import InputError, argument, listed
from fairneg.settings.group_limits import FEW_GROUPS, MAX_GROUPS

log = logging.getLogger(__name__)


def _split(
    rows: RawInteractions, pair_filter: PairFilter, indices: Sequence[NDArray[np.int32]], seed: int
) -> split.Splits:
    """Split the filtered pairs: as the user gave them, by time, or at random."""
    users, items = indices
    pairs = Interactions.from_pairs(users, items, int(users.max()) + 1)
    if rows.dates:  # These are the training rows, and the others are added later.
        nothing = Interactions.from_pairs([], [], len(pairs.counts))
        return split.Splits(train=pairs, valid=nothing, test=nothing)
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
    pair_filter: PairFilter, groups: Sequence[Groups]
) -> tuple[tuple[str, str, str], ...]:
    """Drop the users who are only in the test file, and return their (user, item, group) rows."""
    codes, ids = pair_filter.codes, pair_filter.ids
    unwanted = pair_filter.counts("user", codes["split_or_time"] != split.TEST) == 0
    users, items = (codes[role][unwanted[codes["user"]]].tolist() for role in ("user", "item"))
    pair_filter.drop("user", unwanted, "who are only in the test file")
    return tuple(
        (ids["user"][user], ids["item"][item], LIST_SEPARATOR.join(groups[item]))
        for user, item in zip(users, items, strict=True)
    )


def assemble(all_rows: RawInteractions, options: DataOptions, strict: bool = True) -> Dataset:
    """Build the data set. Row order does not affect the result, and duplicates only its weights.

    Users are indexed in the order of their ids, and items by their groups and then by id. One of a
    few groups without validation or test interactions is an error if `strict`.
    """
    rows = all_rows.training_period() if all_rows.dates else all_rows
    min_count = options.min_count or (1 if options.k_core else rows.min_count)
    pair_filter, seed = PairFilter(rows, options.min_rating), options.split_seed or 0
    # Groups by popularity are formed later, and an item that is not trained on is in the tail.
    assignments = {"": Assignment([("tail",)] * len(rows.items.values), None)}
    if not options.head_share:
        assignments = unique_names(assign_groups(pair_filter, rows, options))
    groups = [sum(each, ()) for each in zip(*(a.groups for a in assignments.values()), strict=True)]
    for role in ("user", "item"):
        too_few = pair_filter.counts(role) < min_count
        pair_filter.drop(role, too_few, f"with fewer than {min_count} interactions")
    if options.k_core:
        pair_filter.keep_core(options.k_core)
    test_only = () if rows.splits is None else _drop_test_only_users(pair_filter, groups)

    users, items = (np.flatnonzero(pair_filter.counts(role)) for role in ("user", "item"))
    names: dict[str, list[str]] = {}
    for attribute, (own, chosen) in assignments.items():
        remaining = names[attribute] = sorted(set().union(*{own[item] for item in items.tolist()}))
        if len(remaining) < 2:
            _blame_dropped_items(pair_filter, rows.source)
        before = set().union(*set(own))
        if options.head_share:
            remaining, before = ["head", "tail"][: len(items)], {"head", "tail"}
        source = f"the training period of {rows.source}" if rows.dates else rows.source
        if assignments.keys() - {attribute}:
            source = f"the column {attribute!r} of {source}"
        _require_groups(remaining, before, chosen, source, options, min_count)
    numbers = {name: number for number, name in enumerate(chain(*names.values()))}
    order, item_groups, combinations = arrange(
        [tuple(numbers[name] for name in groups[item]) for item in items.tolist()]
    )
    items = items[order]
    indices = (
        _renumber(pair_filter.codes["user"], users),
        _renumber(pair_filter.codes["item"], items),
    )
    settings = {"min_count": min_count, "split_seed": seed, "dropped": pair_filter.dropped}
    losses: Origin = {"emptied_by_filters": emptied_by_filters(pair_filter)}
    if rows.catalogue:
        losses["items_without_interactions"] = items_without_interactions(all_rows, options)
    data = Dataset(
        name=rows.name,
        user_ids=tuple(rows.users.values[user] for user in users.tolist()),
        item_ids=tuple(rows.items.values[item] for item in items.tolist()),
        group_names=tuple(numbers),
        item_groups=item_groups,
        combinations=combinations,
        attributes={name: len(each) for name, each in names.items() if len(names) > 1},
        synthetic=rows.synthetic,
        origin={"source": rows.source} | rows.origin | options.given | settings | losses,
        test_only=test_only,
        **_split(rows, pair_filter, indices, seed),
    )
    if options.head_share:
        data = grouped_by_popularity(data, options.head_share)
    if all_rows.dates:
        data = with_later_rows(data, all_rows, all_rows.dates, options)
        log.warning("%s", " ".join(describe_periods(periods_of(data))))
    elif rows.weights is not None:
        data = with_weights(data, rows, options)
    if len(data.valid) + len(data.splits["test"]) < 2:
        _blame_dropped_items(pair_filter, rows.source)
        raise InputError(
            f"{rows.source} has too few interactions to hold any out for validation and test. "
            "It needs users with 3 or more items."
        )
    if problem := _empty_group_message(data, rows, options):
        if data.n_groups > FEW_GROUPS:
            problem += " Until then, such groups count in exposure, but not in recall."
        elif strict:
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
        group_items = set(
            compress(
                data.item_ids,
                data.membership.sum_groups(np.arange(data.n_groups) == group)[data.item_groups],
            )
        )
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
        last_resort = "choose other dates" if rows.dates else "add interactions"
        return (
            f"{rows.location(row)}: the group {data.group_names[group]!r}, which starts here, has "
            f"nothing held out for {word}{others}. {fix}, or {last_resort}."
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
