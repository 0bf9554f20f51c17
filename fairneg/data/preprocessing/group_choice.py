"""Give each item its groups: the chosen ones, or the first or rarest of them, or a pool."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from fairneg.data.dataset import Dataset
from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.filters import PairFilter
from fairneg.data.preprocessing.group_cells import Groups
from fairneg.data.preprocessing.group_names import comparison_key, normalize_name
from fairneg.data.preprocessing.groups import Labels, cause_of_failed_join, labels_of
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.errors import InputError, argument, suggest

log = logging.getLogger(__name__)

_POOL = "Other"
# The share of the interactions whose loss in the join gets a warning with its likely cause.
_NOTABLE_LOSS = 0.1


def remedy(reason: str) -> str | None:
    """Return what keeps the items that were dropped for `reason`, if that is about their groups."""
    if reason == "items in several groups":
        return (
            f"{argument('several_groups', 'all')}, first or rarest keeps them, and so may "
            f"{argument('groups')}"
        )
    lacks_group = reason in ("items outside the chosen groups", "items without a group")
    return f"{argument('other_group', 'NAME')} keeps them" if lacks_group else None


def resolve_names(chosen: Sequence[str], memberships: Sequence[Groups], source: str) -> set[str]:
    """Return the groups that `chosen` names, in any case. A name with commas may come in parts."""
    known = {comparison_key(name): name for groups in set(memberships) for name in groups}
    unknown = {key: name for name in chosen if (key := comparison_key(name)) not in known}
    keys, found = set(map(comparison_key, chosen)), set()
    for key, name in known.items():
        parts = set(key.split(","))
        if key in keys or (parts <= keys and parts & unknown.keys()):
            found.add(name)
    for key, name in unknown.items():
        if not any(key in comparison_key(each).split(",") for each in found):
            raise InputError(f"{source} has no group {name!r}. {suggest(name, known.values())}")
    return found


def _one_of_several(memberships: list[Groups], rule: str | None) -> list[Groups]:
    if rule not in ("first", "rarest"):
        return memberships
    sizes = Counter(name for groups in memberships for name in groups)
    if several := sum(len(groups) > 1 for groups in memberships):
        log.info("Gave items in several groups the %s of them: %s.", rule, f"{several:,}")
    if rule == "first":
        return [groups[:1] for groups in memberships]
    rarest = cache(lambda groups: tuple(sorted(groups, key=lambda name: (sizes[name], name))[:1]))
    return list(map(rarest, memberships))


def _pool_smallest(
    groups: list[Groups], counts: Sequence[int], limit: int, pool: str
) -> list[Groups]:
    sizes = Counter[str]()
    for names, count in zip(groups, counts, strict=True):
        sizes.update(dict.fromkeys(names, count))
    ranked = sorted(+sizes, key=lambda name: (-sizes[name], name))
    if len(ranked) <= limit:
        return groups
    small = set([name for name in ranked if name != pool][limit - 1 :])
    log.info("Pooled the groups with the fewest interactions as %r: %s.", pool, f"{len(small):,}")
    pooled = cache(lambda names: tuple(dict.fromkeys(pool if n in small else n for n in names)))
    return list(map(pooled, groups))


class Assignment(NamedTuple):
    """One attribute's groups of each item code, none if it was dropped; and the chosen groups."""

    groups: list[Groups]
    chosen: set[str] | None


def _names_by_attribute(rows: RawInteractions, chosen: Sequence[str]) -> dict[str, list[str]]:
    """Deal the chosen names to the attributes that have them. `city=Paris` is only a city."""
    if len(rows.labels) == 1:
        return {attribute: list(chosen) for attribute in rows.labels}
    found: dict[str, list[str]] = {}
    unknown, known = dict.fromkeys(chosen), set[str]()
    for attribute, labels in rows.labels.items():
        names = {name for groups in set(labels.values()) for name in groups}
        keys = {part for name in names for part in comparison_key(name).split(",")}
        keys |= set(map(comparison_key, names))
        plain = {name: name.removeprefix(f"{attribute}=") for name in chosen}
        own = {name: each for name, each in plain.items() if comparison_key(each) in keys}
        found[attribute], known = list(own.values()), known | names
        unknown = dict.fromkeys(name for name in unknown if name not in own)
    for name in unknown:
        source = rows.label_source or rows.source
        raise InputError(f"{source} has no group {name!r}. {suggest(name, sorted(known))}")
    return found


def assign_groups(
    pair_filter: PairFilter, rows: RawInteractions, options: DataOptions
) -> dict[str, Assignment]:
    """Return each attribute's groups, and drop the items that get none, or too many, in any."""
    return {
        attribute: _assign(pair_filter, rows, rows.labels[attribute], names, options)
        for attribute, names in _names_by_attribute(rows, options.groups or ()).items()
    }


def _assign(
    pair_filter: PairFilter,
    rows: RawInteractions,
    labels: Labels,
    names: Sequence[str],
    options: DataOptions,
) -> Assignment:
    known, source = labels_of(rows.items.values, labels), rows.label_source or rows.source
    has_none, counts = np.array([not groups for groups in known]), pair_filter.counts("item")
    missing = [rows.items.values[item] for item in np.flatnonzero(has_none)]
    if has_none.all():
        raise InputError(
            f"{source} gives no group for any item of the interactions, such as {missing[0]!r}. "
            + (
                cause_of_failed_join(missing, labels)
                if labels
                else f"Check {argument('group_col')}."
            )
        )
    if source != rows.source and (lost := counts[has_none].sum() / counts.sum()) > _NOTABLE_LOSS:
        log.warning(
            "%s gives no group for the items of %.0f%% of the interactions, such as %r. %s",
            *(source, 100 * lost, missing[0], cause_of_failed_join(missing, labels)),
        )
    chosen = resolve_names(names, known, source) if names else None
    if chosen is not None:
        restrict = cache(lambda groups: tuple(name for name in groups if name in chosen))
        known = list(map(restrict, known))
    memberships = _one_of_several(known, options.several_groups)
    pool = normalize_name(options.other_group or _POOL)
    if options.other_group:
        memberships = [groups or (pool,) for groups in memberships]
    sizes = np.array(list(map(len, memberships)))
    pair_filter.drop("item", has_none & (sizes == 0), "without a group")
    pair_filter.drop("item", sizes == 0, "outside the chosen groups")
    if options.several_groups != "all":
        pair_filter.drop("item", sizes > 1, "in several groups")
        memberships = [each if len(each) == 1 else () for each in memberships]
    if options.max_groups:
        pooled = _pool_smallest(memberships, counts.tolist(), options.max_groups, pool)
        return Assignment(pooled, None)
    return Assignment(memberships, chosen)


def unique_names(assignments: Mapping[str, Assignment]) -> dict[str, Assignment]:
    """Return the assignments with `attribute=name` for each name that several attributes have."""
    owners = Counter(
        name for each in assignments.values() for name in set().union(*set(each.groups))
    )

    def renamed(attribute: str, each: Assignment) -> Assignment:
        change = cache(
            lambda names: tuple(f"{attribute}={n}" if owners[n] > 1 else n for n in names)
        )
        chosen = each.chosen and set(change(tuple(each.chosen)))
        return Assignment(list(map(change, each.groups)), chosen)

    return {attribute: renamed(attribute, each) for attribute, each in assignments.items()}


def groups_of_new_items(data: Dataset, rows: RawInteractions, options: DataOptions) -> list[Groups]:
    """Return, for each item code, the groups of `data` that the item joins if it comes later.

    It gets those of its own that `data` has, or else any pool, and none if it would be dropped.
    """
    if options.head_share:
        return [("tail",)] * len(rows.items.values)
    sizes = dict(zip(data.group_names, data.membership.sizes.tolist(), strict=True))
    pool, rule = normalize_name(options.other_group or _POOL), options.several_groups

    def of_attribute(attribute: str, names: Sequence[str]) -> list[Groups]:
        known = {comparison_key(name.removeprefix(f"{attribute}=")): name for name in names}

        @cache
        def joined(own: Groups) -> Groups:
            is_pooled = options.other_group or (options.max_groups and own and not options.groups)
            keys = [key for key in map(comparison_key, own) if key in known]
            keys = keys or [comparison_key(pool)] * bool(is_pooled)
            groups = tuple(known[key] for key in keys if key in known)
            if rule == "all":
                return groups
            if rule == "rarest":
                return tuple(sorted(groups, key=lambda name: (sizes[name], name))[:1])
            return groups[:1] if rule or len(groups if options.groups else own) < 2 else ()

        labels = rows.later_labels.get(attribute, {}) | rows.labels[attribute]
        return list(map(joined, labels_of(rows.items.values, labels)))

    spans = zip(rows.labels, data.membership.attributes.values(), strict=True)
    parts = [of_attribute(attribute, data.group_names[span]) for attribute, span in spans]
    return [sum(each, ()) if all(each) else () for each in zip(*parts, strict=True)]
