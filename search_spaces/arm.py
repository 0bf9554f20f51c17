"""The search space of one method in a sweep."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from search_spaces.dimensions import Dimension
from search_spaces.spec import to_json_values


@dataclass(frozen=True)
class Arm:
    """The fixed settings and the search space of one entry under a spec's `methods`.

    An arm covers all the configs of one method, unlike an arm in Ax, which is a single config.

    Attributes:
        label: The entry's key: a method's name, or an alias for one.
        slug: The label in a form that is safe in file names and ids; unique within the spec.
        method: A built-in method, or `module:Class`.
        fixed: The settings that all the arm's configs share. It always includes `ks`.
        space: The range or choice of each hyperparameter, sorted by name.
        size: The number of distinct configs; None if a range is continuous.
        budget: The number of configs to try: the spec's `trials`, or `size` if that is smaller.
        start: The point of `space` nearest to the method's defaults.
        starts_at_defaults: Whether `start` equals those defaults.
        is_baseline: Whether the method's class declares it a baseline.
        is_deterministic: Whether the method runs on one seed only.
        rerank_bounds: The spec's bounds, ascending. `auto` gives none until `plan_sweep` has
            chosen them from the data.
    """

    label: str
    slug: str
    method: str
    fixed: dict[str, Any]
    space: dict[str, Dimension]
    size: int | None
    budget: int
    start: dict[str, Any]
    starts_at_defaults: bool
    is_baseline: bool = False
    is_deterministic: bool = False
    rerank_bounds: tuple[float, ...] = ()

    def settings(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Combine the fixed settings with one point of the search space.

        Args:
            params: Hyperparameter values. A hyperparameter left out keeps the method's default.

        Returns:
            The config's flat training settings as JSON values, including `method`.
        """
        return to_json_values({"method": self.method, **self.fixed, **params})
