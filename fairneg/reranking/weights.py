"""Group weights, how they change a score, and the outcome of fitting them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from fairneg.metrics import MIN_HITS
from fairneg.sampling_error import SamplingError

Doubles = NDArray[np.float64]
Scale = Literal["logit", "probability"]
Parity = Literal["recall", "exposure"]

_NAMED_GROUPS = 3


@dataclass(frozen=True, eq=False)
class GroupWeights:
    """One weight per item group. A positive score is multiplied, and then the offset is added.

    Attributes:
        scale: What the scores behave like. A `logit` gets an offset, and a `probability` a
            multiplier, so that either way a weight scales the odds of a hit.
        shifts: (groups,) the offsets, or the logarithms of the multipliers. Zero changes nothing.
    """

    scale: Scale
    shifts: Doubles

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
        bound: The limit on the disparity.
        parity: Which disparity it limits: that of `recall` or of `exposure`.
        weights: The weights, fitted on the validation split.
        fitted_disparity: The disparity on the users that they were fitted to, which flatters them.
        reached: Whether that is within the bound. If not, the weights give the nearest point.
        small_groups: The groups whose weights were shrunk for lack of held-out interactions.
        valid: Cross-fitted validation metrics.
        test: The test metrics, or None if the data has no test split.
        test_error: How the test metrics vary with the sample of users.
    """

    bound: float
    parity: Parity
    weights: GroupWeights
    fitted_disparity: float
    reached: bool
    small_groups: tuple[str, ...]
    valid: dict[str, float]
    test: dict[str, float] | None
    test_error: SamplingError | None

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
                f"Each can expect fewer than {MIN_HITS} validation hits. Merge small groups, or "
                "leave them out with --groups."
            )
        if not self.reached:
            found["not_reached"] = (
                f"No group weights bring the {self.parity} disparity within {self.bound:g}. The "
                f"nearest point, {self.fitted_disparity:.3f}, is used. Choose a higher bound."
            )
        return found

    def to_dict(self, groups: Sequence[str]) -> dict[str, Any]:
        """Convert the weights, and how they were fitted, to JSON-serialisable values.

        Args:
            groups: The data set's `group_names`.

        Returns:
            All attributes except the metrics. `multipliers` and `offsets` are by group name.
        """
        weights = self.weights
        return {
            "bound": self.bound,
            "for": self.parity,
            "multipliers": dict(zip(groups, weights.multipliers.tolist(), strict=True)),
            "offsets": dict(zip(groups, weights.offsets.tolist(), strict=True)),
            "fitted_disparity": self.fitted_disparity,
            "reached": self.reached,
            "small_groups": list(self.small_groups),
        }
