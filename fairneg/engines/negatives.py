"""Negative sampling distributions. A method defines one, and the engine samples from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fairneg.data.membership import Membership
from fairneg.errors import FairNegError

# The minimum weight relative to the largest, so that every unseen item can be sampled.
_MIN_WEIGHT = 1e-9


@dataclass(frozen=True, eq=False)
class Negatives:
    """A distribution over the items that a user has no training interaction with.

    With no arguments it is uniform. Item j is drawn in proportion to

        item_weights[j] * exp(sigmoid(score(user, j)) / tau)

    where a factor that is not given is 1. With `group_p`, a group is drawn first and the item
    within it; if the user has seen all items of a group, the other groups share its probability.

    Where groups overlap, each group shares its probability equally among its items, and what is
    drawn first is a combination of groups, by the sum over its items. Beyond 1,000 combinations
    nothing is drawn first, and each item's sum is a further factor of its weight.

    Attributes:
        group_p: The (groups,) probability of each group. It need not sum to 1.
        item_weights: The (items,) non-negative sampling weights.
        tau: The temperature of the importance softmax (Chen et al. 2023, Eq. 8).
        candidates: The number of items to draw, with replacement. The highest-scoring one is kept.
        share: The weight of this distribution in a mixture (Eq. 9).
    """

    group_p: NDArray[np.float64] | None = None
    item_weights: NDArray[np.float64] | None = None
    tau: float | None = None
    candidates: int = 1
    share: float = 1.0

    @property
    def needs_scores(self) -> bool:
        """Whether the draws depend on the model."""
        return self.tau is not None or self.candidates > 1


def _normalise_weights(name: str, weights: NDArray | None, size: int) -> NDArray[np.float64] | None:
    if weights is None:
        return None
    weights = np.asarray(weights, np.float64)
    if weights.shape != (size,) or not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise FairNegError(f"{name} should be {size} finite, non-negative weights, not all 0.")
    return np.maximum(weights / weights.max(), _MIN_WEIGHT)


def _for_ranges(component: Negatives, membership: Membership) -> Negatives:
    n_items, n_ranges = len(membership.of_item), len(membership.sampled_starts) - 1
    p = _normalise_weights("group_p", component.group_p, membership.n_groups)
    weights = _normalise_weights("item_weights", component.item_weights, n_items)
    if p is not None and (membership.overlaps or n_ranges < len(p)):
        per_item = membership.sum_groups(p / membership.sizes)
        if n_ranges == len(per_item):
            p = _normalise_weights("group_p", per_item * np.diff(membership.starts), n_ranges)
        else:
            product = per_item[membership.of_item] * (1 if weights is None else weights)
            p, weights = None, _normalise_weights("item_weights", product, n_items)
    return replace(component, group_p=p, item_weights=weights)


def as_mixture(
    components: Negatives | Sequence[Negatives], membership: Membership
) -> list[Negatives]:
    """Validate a method's distribution, and return the mixture components that have a share.

    The returned shares sum to 1, and each weight vector is scaled to a maximum of 1. A `group_p`
    has a value for each of the membership's `sampled_starts`.
    """
    components = [components] if isinstance(components, Negatives) else components
    if not all(0 <= component.share < np.inf for component in components):
        raise FairNegError("The shares of a mixture of Negatives should be finite and at least 0.")
    used = [component for component in components if component.share > 0]
    if not used or any(p.candidates < 1 or not (p.tau is None or p.tau >= 1e-30) for p in used):
        raise FairNegError(
            "Negatives need a share above 0, a tau of at least 1e-30 and 1 or more candidates."
        )
    total = sum(component.share for component in used)
    return [_for_ranges(replace(each, share=each.share / total), membership) for each in used]
