"""Map an Optuna search space to and from the unit cube."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from fairneg.settings.config_errors import SettingValues
from sweeps.search.ehvi.gaussian_process import Array

Space = dict[str, Any]


class UnitCube:
    """Gives each hyperparameter one coordinate in [0, 1]. Numeric choices are sorted."""

    def __init__(self, space: Space) -> None:
        self.space = space
        categorical: dict[str, Sequence[Any]] = {
            name: distribution.choices
            for name, distribution in space.items()
            if isinstance(distribution, CategoricalDistribution)
        }
        self.choices = {
            k: sorted(v) if _are_numbers(v) else list(v) for k, v in categorical.items()
        }

    def is_ordered(self, name: str) -> bool:
        """Return whether a hyperparameter is a range or a choice among numbers."""
        return name not in self.choices or _are_numbers(self.choices[name])

    def _bounds(self, name: str) -> tuple[float, float]:
        """Return the interval that maps to [0, 1], in log space for a log-scaled range.

        It extends half a step beyond the range, so the end values get a full step each.
        """
        if name in self.choices:
            return -0.5, len(self.choices[name]) - 0.5
        distribution, half_step = self.space[name], (self.space[name].step or 0) / 2
        low, high = distribution.low - half_step, distribution.high + half_step
        return (np.log(low), np.log(high)) if distribution.log else (low, high)

    def from_unit(self, name: str, units: Array) -> Array:
        """Return the nearest allowed value for each coordinate; for a choice, its index."""
        low, high = self._bounds(name)
        raw, distribution = low + units * (high - low), self.space[name]
        if name in self.choices:
            return raw.round().clip(0, high - 0.5)
        raw = np.exp(raw) if distribution.log else raw
        if distribution.step:
            raw = (
                distribution.low
                + ((raw - distribution.low) / distribution.step).round() * distribution.step
            )
        return np.asarray(raw.clip(distribution.low, distribution.high))

    def to_unit(self, name: str, values: Array) -> Array:
        """Return the coordinate of each value; for a choice, of each index."""
        low, high = self._bounds(name)
        is_log = name not in self.choices and self.space[name].log
        return np.asarray(((np.log(values) if is_log else values) - low) / (high - low))

    def encode(self, trials: Sequence[FrozenTrial]) -> Array:
        """Return the trials' points in the cube, with shape (trials, hyperparameters)."""
        columns = []
        for name in self.space:
            values = [trial.params[name] for trial in trials]
            if name in self.choices:
                values = [self.choices[name].index(value) for value in values]
            columns.append(self.to_unit(name, np.array(values, float)))
        return np.column_stack(columns)

    def snap(self, points: Array) -> Array:
        """Move each point to the nearest one that the search space allows."""
        pairs = zip(self.space, points.clip(0, 1).T, strict=True)
        return np.column_stack([self.to_unit(name, self.from_unit(name, u)) for name, u in pairs])

    def features(self, points: Array) -> Array:
        """Return the GP's inputs: the coordinates, with unordered choices one-hot encoded."""
        columns = []
        for name, units in zip(self.space, points.T, strict=True):
            if not self.is_ordered(name):
                columns.append(
                    0.7 * np.eye(len(self.choices[name]))[self.from_unit(name, units).astype(int)]
                )
            else:
                columns.append(units[:, None])
        return np.hstack(columns)

    def decode(self, point: Array) -> SettingValues:
        """Return the hyperparameter values at a point of the cube."""
        params = {}
        for name, unit in zip(self.space, point, strict=True):
            value = float(self.from_unit(name, np.array([unit]))[0])
            if name in self.choices:
                params[name] = self.choices[name][int(value)]
            elif isinstance(self.space[name], IntDistribution):
                params[name] = round(value)
            else:
                params[name] = value
        return params


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) for value in values)
