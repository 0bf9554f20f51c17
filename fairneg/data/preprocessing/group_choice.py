"""Give each item one group: among the chosen ones, the first or rarest of several, or a pool."""

import logging
from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.filters import PairFilter
from fairneg.data.preprocessing.group_cells import Groups
from fairneg.data.preprocessing.group_names import comparison_key, normalize_name
from fairneg.data.preprocessing.groups import cause_of_failed_join, labels_of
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
            f"{argument('several_groups', 'first')} or rarest keeps them, and so may "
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


def _pool_smallest(groups: list[str], counts: Sequence[int], limit: int, pool: str) -> list[str]:
    sizes = Counter[str]()
    for group, count in zip(groups, counts, strict=True):
        sizes[group] += count
    names = sorted((name for name in +sizes if name), key=lambda name: (-sizes[name], name))
    if len(names) <= limit:
        return groups
    small = set([name for name in names if name != pool][limit - 1 :])
    log.info("Pooled the groups with the fewest interactions as %r: %s.", pool, f"{len(small):,}")
    return [pool if group in small else group for group in groups]


def assign_groups(
    pair_filter: PairFilter, rows: RawInteractions, options: DataOptions
) -> tuple[list[str], set[str] | None]:
    """Drop the items that get no single group.

    Returns:
        The group of each item code, or "" for an item that was dropped; and the chosen groups.
    """
    known, source = labels_of(rows.items.values, rows.labels), rows.label_source or rows.source
    has_none, counts = np.array([not groups for groups in known]), pair_filter.counts("item")
    missing = [rows.items.values[item] for item in np.flatnonzero(has_none)]
    if has_none.all():
        raise InputError(
            f"{source} gives no group for any item of the interactions, such as {missing[0]!r}. "
            + (
                cause_of_failed_join(missing, rows.labels)
                if rows.labels
                else f"Check {argument('group_col')}."
            )
        )
    if source != rows.source and (lost := counts[has_none].sum() / counts.sum()) > _NOTABLE_LOSS:
        log.warning(
            "%s gives no group for the items of %.0f%% of the interactions, such as %r. %s",
            *(source, 100 * lost, missing[0], cause_of_failed_join(missing, rows.labels)),
        )
    chosen = resolve_names(options.groups, known, source) if options.groups else None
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
    pair_filter.drop("item", sizes > 1, "in several groups")
    groups = [each[0] if len(each) == 1 else "" for each in memberships]
    if options.max_groups:
        return _pool_smallest(groups, counts.tolist(), options.max_groups, pool), None
    return groups, chosen
