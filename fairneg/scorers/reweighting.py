"""How a saved model's group weights change its scores. The source is copied into MLflow models."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

# The saved tensors that belong to re-ranking, and not to the scorer. With `user_groups`, the first
# two have a row per user group, and a last one for users without a group. `floor` is (noise, k).
GROUP_WEIGHTS = ("item_multipliers", "item_offsets", "user_groups", "user_scales", "floor")


def tie_breakers(users: NDArray[np.integer], n_items: int) -> NDArray[np.float64]:
    """Return (users, items) fixed numbers in [0, 1). Few are large, so an offset can pick users."""
    items = np.arange(n_items, dtype=np.uint32) * np.uint32(0x85EBCA77)
    bits = users.astype(np.uint32)[:, None] * np.uint32(0x9E3779B1) + items
    bits = (bits ^ bits >> np.uint32(15)) * np.uint32(0x2C1B3C6D)
    return np.square(np.square((bits ^ bits >> np.uint32(13)) * np.uint32(0x297A2D39) * 2.0**-32))


def mean_scores(scores: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return each row's mean over the items that can be listed."""
    means = scores.mean(1).astype(np.float64)
    for row in np.flatnonzero(means == -np.inf):
        finite = scores[row][scores[row] > -np.inf]
        means[row] = finite.mean() if len(finite) else 0
    return means


def user_scales(
    thresholds: NDArray, best: NDArray, means: NDArray, lengths: NDArray
) -> NDArray[np.float64]:
    """Return the unit of a floor's offsets: how far each user's k-th best score is above the mean.

    For a user with few scores above the mean, it is a share of how far the `best` one is. It
    shrinks for a short history, as a floor should not rest on users who are seldom there. It also
    shrinks slowly for a long one, whose last places are likelier to be hits.
    """
    scales = np.maximum(thresholds - means, 0.05 * np.abs(best - means))
    by_length = (1 - np.exp(-lengths - 0.1)) / (1 + lengths / 20) ** 0.15
    return np.where((scales > 0) & (scales < np.inf), scales, 1.0) * by_length


def reweighted(
    scores: NDArray,
    weights: Mapping[str, NDArray],
    users: NDArray[np.integer],
    groups: NDArray[np.integer] | None = None,
    scales: NDArray[np.float64] | None = None,
) -> NDArray[np.floating]:
    """Return the scores under any group weights, in float64 so that those create no ties.

    Args:
        scores: (n, items) the model's scores.
        weights: The saved tensors.
        users: (n,) the users' indices, or for new users any fixed numbers.
        groups: (n,) their groups, or -1 for none. By default the stored ones.
        scales: (n,) their `user_scales`. By default the stored ones.
    """
    if "item_multipliers" not in weights:
        return scores
    multipliers, offsets = weights["item_multipliers"], weights["item_offsets"]
    if "user_groups" in weights:
        groups = weights["user_groups"][users] if groups is None else groups
        multipliers, offsets = multipliers[groups], offsets[groups]
    if "floor" in weights:
        scales = weights["user_scales"][users] if scales is None else scales
        noise = weights["floor"][0] * tie_breakers(users, scores.shape[1])
        offsets = scales[:, None] * offsets * (1 + noise)
    return np.where(scores > 0, scores * multipliers, scores) + offsets
