"""Count the items and users that the files name, but that no filter's record accounts for."""

import logging
from collections import Counter

from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.filters import PairFilter
from fairneg.data.preprocessing.group_names import comparison_key
from fairneg.data.preprocessing.groups import join_key
from fairneg.data.preprocessing.raw import RawInteractions
from fairneg.data.summary import UnusedItems

log = logging.getLogger(__name__)

_LISTED_GROUPS = 5


def items_without_interactions(rows: RawInteractions, options: DataOptions) -> UnusedItems:
    """Count the catalogue's `items` that no row names, and those of each of their `groups`.

    An item counts in each of its groups. One that `--groups` would drop anyway does not count.
    """
    if unused := set(rows.catalogue).difference(rows.items.values):
        used = set(map(join_key, rows.items.values))
        unused = {item for item in unused if join_key(item) not in used}
    memberships = Counter(
        tuple(name for labels in rows.labels.values() for name in labels.get(item, ()))
        for item in unused
    )
    chosen = set(map(comparison_key, options.groups or ()))
    keeps_all, n_items, groups = not chosen or bool(options.other_group), 0, Counter[str]()
    for names, count in memberships.items():
        kept = [n for n in names if keeps_all or set(comparison_key(n).split(",")) <= chosen]
        n_items += count if kept or keeps_all else 0
        groups.update(dict.fromkeys(kept, count))
    by_size = dict(sorted(groups.items(), key=lambda pair: (-pair[1], pair[0])))
    unused_items: UnusedItems = {"items": n_items, "groups": by_size}
    if n_items:
        log.warning(
            "Left out items of %s that have no interactions: %s. They cannot be recommended, and "
            "count in neither exposure nor coverage.",
            *(rows.label_source, count_by_group(unused_items)),
        )
    return unused_items


def count_by_group(unused_items: UnusedItems) -> str:
    """Return the result of `items_without_interactions` in words, as `3 (2 Toys, 1 Books)`."""
    counts = [f"{count:,} {name}" for name, count in unused_items["groups"].items()]
    if len(counts) > _LISTED_GROUPS + 1:
        counts[_LISTED_GROUPS:] = [f"and in {len(counts) - _LISTED_GROUPS:,} more groups"]
    return f"{unused_items['items']:,}" + (f" ({', '.join(counts)})" if counts else "")


def emptied_by_filters(pair_filter: PairFilter) -> dict[str, int]:
    """Count the `users` and `items` that no filter dropped, but whose rows were all dropped."""
    emptied = {}
    for role, named in pair_filter.n_dropped.items():
        emptied[f"{role}s"] = count = int((pair_filter.counts(role) == 0).sum()) - named
        if count:
            log.info("Dropped %ss that this left without interactions: %s.", role, f"{count:,}")
    return emptied
