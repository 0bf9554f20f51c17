"""The keys of the values that belong to one group."""

from collections.abc import Sequence

from numpy.typing import NDArray

from fairneg.settings.group_limits import MAX_NAMED_GROUPS


def group_key(key: str, group: str) -> str:
    """Return the key of one group's value, such as `recall_at_20/Horror` or `p/Horror`."""
    return f"{key}/{group}"


def cell_name(user_group: str, item_group: str) -> str:
    """Return the name of a user group's interactions with an item group, such as `F x Horror`."""
    return f"{user_group} x {item_group}"


def by_group(key: str, groups: Sequence[str], values: NDArray) -> dict[str, float]:
    """Return `{"<key>/<group>": value}` for all groups, or nothing if they are too many."""
    if len(groups) > MAX_NAMED_GROUPS:
        return {}
    return {group_key(key, g): float(value) for g, value in zip(groups, values, strict=True)}
