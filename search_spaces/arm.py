"""The search space of one method in a sweep."""

import itertools
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from fairneg.errors import InputError
from fairneg.settings.config_errors import SettingValues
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
        is_conditional: Whether some hyperparameter has an effect in only a part of `space`. Like
            `dropped`, it is set by `plan_sweep`.
        dropped: The settings that are fixed instead of searched, as no config uses them, each
            with the reason.
        is_closed_form: Whether a run has a single epoch.
    """

    label: str
    slug: str
    method: str
    fixed: SettingValues
    space: dict[str, Dimension]
    size: int | None
    budget: int
    start: SettingValues
    starts_at_defaults: bool
    is_baseline: bool = False
    is_deterministic: bool = False
    rerank_bounds: tuple[float, ...] = ()
    is_conditional: bool = False
    dropped: dict[str, str] = field(default_factory=dict)
    is_closed_form: bool = False

    def settings(self, params: Mapping[str, Any]) -> SettingValues:
        """Combine the fixed settings with one point of the search space.

        Args:
            params: Hyperparameter values. A hyperparameter left out keeps the method's default.

        Returns:
            The config's flat training settings as JSON values, including `method`.
        """
        return to_json_values({"method": self.method, **self.fixed, **params})

    def grid(self) -> Iterator[SettingValues]:
        """List the points of a finite space.

        Yields:
            Every combination of the hyperparameters' values.
        """
        for values in itertools.product(*(dimension.grid() for dimension in self.space.values())):
            yield dict(zip(self.space, values, strict=True))

    def unused_at(self, point: Mapping[str, Any]) -> dict[str, str]:
        """Name the hyperparameters that cannot affect one config.

        Args:
            point: Hyperparameter values. One that is left out has its value in `start`.

        Returns:
            The reason, by hyperparameter. It is empty if the config is invalid.
        """
        from fairneg.training.resolve_config import resolve, unused_settings  # It imports torch.

        try:
            unused = unused_settings(resolve(self.settings({**self.start, **point})))
        except InputError:
            return {}
        return {key: unused[key] for key in self.space if key in unused}

    def identity(self, point: Mapping[str, Any]) -> str:
        """Identify the model that a point trains.

        Args:
            point: Hyperparameter values. One that is left out has its value in `start`.

        Returns:
            A text that points share if they differ only in settings without effect.
        """
        unused = self.unused_at(point) if self.is_conditional else {}
        used = {key: value for key, value in {**self.start, **point}.items() if key not in unused}
        return json.dumps(used, sort_keys=True)

    def reduced(self, point: Mapping[str, Any]) -> SettingValues:
        """Leave out of a point what has no effect, unless its value in `start` would have one.

        Args:
            point: Hyperparameter values.

        Returns:
            The point with the same `identity` and the fewest hyperparameters.
        """
        kept = dict(point)
        for key in self.unused_at(point) if self.is_conditional else ():
            rest = {name: value for name, value in kept.items() if name != key}
            kept = rest if self.identity(rest) == self.identity(point) else kept
        return kept
