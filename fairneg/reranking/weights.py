"""Group weights, how they change a score, and the outcome of fitting them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from fairneg.errors import argument
from fairneg.metrics import MIN_HITS
from fairneg.metrics.group_values import GroupValues
from fairneg.metrics.sampling_error import SamplingError
from fairneg.reranking.policies import FLOOR, POLICIES, Parity

if TYPE_CHECKING:
    from fairneg.data.membership import Membership

Doubles = NDArray[np.float64]
Scale = Literal["logit", "probability"]

_NAMED_GROUPS = 3
# Weights that reach their bound still miss it if other users see this much more disparity.
BOUND_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class GroupWeights:
    """One weight per item group. A positive score is multiplied, and then the offset is added.

    Attributes:
        scale: What the scores behave like. A `logit` gets an offset, and a `probability` a
            multiplier, so that either way a weight scales the odds of a hit.
        shifts: (groups,) the offsets, or the logarithms of the multipliers. Zero changes nothing.
        by_user_group: Each user group's own weights, if they have any. Other users get `shifts`.
        user_scales: For floors, the (users,) unit of each user's offsets.
        noise: For floors, the largest share by which a fixed number per user and item raises them.
    """

    scale: Scale
    shifts: Doubles
    by_user_group: tuple["GroupWeights", ...] = field(default=(), repr=False)
    user_scales: Doubles | None = field(default=None, repr=False)
    noise: float = 0.0

    def of_items(self, membership: "Membership") -> tuple[Doubles, Doubles]:
        """Give each item the weights of its groups.

        An item's shift is the sum of its groups', since it counts in the constraint of each.

        Args:
            membership: The data set's `membership`.

        Returns:
            The (items,) multipliers and offsets.
        """
        combined = GroupWeights(self.scale, membership.sum_groups(self.shifts))
        return combined.multipliers[membership.of_item], combined.offsets[membership.of_item]

    @property
    def changes_lists(self) -> bool:
        """Whether any weight differs from none."""
        return any(each.shifts.any() for each in (self, *self.by_user_group))

    @property
    def multipliers(self) -> Doubles:
        """(groups,) the factor of each group's positive scores."""
        return np.exp(self.shifts) if self.scale == "probability" else np.ones(len(self.shifts))

    @property
    def offsets(self) -> Doubles:
        """(groups,) the amount added to each group's scores."""
        return self.shifts if self.scale == "logit" else np.zeros(len(self.shifts))


@dataclass(frozen=True, eq=False)
class Reranking:
    """The group weights for one bound, and the metrics of the model under them.

    Attributes:
        bound: The limit on the disparity, or the floor.
        parity: The `rerank_for` setting. With a floor, "disparity" below is `exposure_min`.
        weights: The weights, fitted on the validation split. Floors are fitted to all users' lists.
        fitted_disparity: The disparity on the users that they were fitted to, which flatters them.
        reached: Whether that is within the bound. If not, the weights give the nearest point, or
            are zero if that is worse than the model in both NDCG and disparity.
        small_groups: The groups whose weights were shrunk for lack of held-out interactions.
        valid: Cross-fitted validation metrics.
        test: The test metrics, or None if the data has no test split.
        test_error: How the test metrics vary with the sample of users.
        cross_fitted_disparity: The entry of `valid` that the bound limits.
        test_by_group: Each group's exposure and recall on the test split, and whether it binds.
    """

    bound: float
    parity: Parity
    weights: GroupWeights = field(repr=False)
    fitted_disparity: float
    reached: bool
    small_groups: tuple[str, ...] = field(repr=False)
    valid: dict[str, float] = field(repr=False)
    test: dict[str, float] | None = field(repr=False)
    test_error: SamplingError | None = field(repr=False)
    cross_fitted_disparity: float = 0.0
    test_by_group: GroupValues | None = field(default=None, repr=False)

    @property
    def missed_bound(self) -> bool:
        """Whether the bound was not `reached`, or other users' disparity is over 0.05 above it."""
        exceeds = self.cross_fitted_disparity > self.bound + BOUND_TOLERANCE
        return not self.reached or (exceeds and self.parity != FLOOR)

    def warnings(self) -> dict[str, str]:
        """List what a user should know about these weights.

        Returns:
            The messages that apply, under the keys `small_groups` and `not_reached`.
        """
        found = {}
        if small := self.small_groups:
            names = ", ".join(map(repr, small[:_NAMED_GROUPS]))
            if len(small) > _NAMED_GROUPS:
                names += f" and {len(small) - _NAMED_GROUPS} more"
            found["small_groups"] = (
                f"Re-ranking shrank the weights of groups that are too small to balance: {names}. "
                f"Each can expect fewer than {MIN_HITS} validation hits. Pool small groups with "
                f"{argument('max_groups')}, or set rerank_for=exposure or exposure_floor."
            )
        if self.missed_bound:
            found["not_reached"] = self._miss_in_words()
        return found

    def _miss_in_words(self) -> str:
        if self.parity == FLOOR:
            return (
                f"No offsets give every group {self.bound:g} of its target. The lowest gets "
                f"{self.fitted_disparity:.3f}. Choose a lower floor."
            )
        term = POLICIES[self.parity].term
        if self.reached:
            cause = f"The {term} is within {self.bound:g} only on the users that "
            outcome = (
                f"the weights were fitted to. On others it is {self.cross_fitted_disparity:.3f}"
            )
        else:
            cause = f"No group weights bring the {term} within {self.bound:g}"
            outcome = f". The nearest point, {self.fitted_disparity:.3f}, is used"
            if not self.weights.changes_lists:
                outcome = (
                    f" for new users. The model stays as it is, at {self.fitted_disparity:.3f}"
                )
        return f"{cause}{outcome}. Choose a higher bound."

    def to_dict(self, groups: Sequence[str], user_groups: Sequence[str] = ()) -> dict[str, Any]:
        """Convert the weights, and how they were fitted, to JSON-serialisable values.

        Args:
            groups: The data set's `group_names`.
            user_groups: Its `user_group_names`.

        Returns:
            All attributes except the metrics. `multipliers` and `offsets` are by group name.
                `user_groups` has those two by user group, if each has its own.
        """

        def by_name(weights: GroupWeights) -> dict[str, dict[str, float]]:
            return {
                "multipliers": dict(zip(groups, weights.multipliers.tolist(), strict=True)),
                "offsets": dict(zip(groups, weights.offsets.tolist(), strict=True)),
            }

        own = dict(zip(user_groups, map(by_name, self.weights.by_user_group), strict=False))
        return {
            "bound": self.bound,
            "for": self.parity,
            **by_name(self.weights),
            **({"user_groups": own} if own else {}),
            "fitted_disparity": self.fitted_disparity,
            "reached": self.reached,
            "cross_fitted_disparity": self.cross_fitted_disparity,
            "missed_bound": self.missed_bound,
            "small_groups": list(self.small_groups),
        }
