"""An Optuna search space as the unit cube."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from sweeps.search.ehvi.gaussian_process import Array

Space = dict[str, Any]


class UnitCube:
    """Maps a search space onto the unit cube. A choice among numbers keeps their order."""

    def __init__(self, space: Space) -> None:
        self.space = space
        listed: dict[str, Sequence[Any]] = {
            name: each.choices
            for name, each in space.items()
            if isinstance(each, CategoricalDistribution)
        }
        self.choices = {k: sorted(v) if _are_numbers(v) else list(v) for k, v in listed.items()}

    def is_ordered(self, name: str) -> bool:
        return name not in self.choices or _are_numbers(self.choices[name])

    def _ends(self, name: str) -> tuple[float, float]:
        """Half a step beyond the bounds, so that every value gets an equal share."""
        if name in self.choices:
            return -0.5, len(self.choices[name]) - 0.5
        each, half = self.space[name], (self.space[name].step or 0) / 2
        low, high = each.low - half, each.high + half
        return (np.log(low), np.log(high)) if each.log else (low, high)

    def values(self, name: str, units: Array) -> Array:
        """The nearest allowed value of each position; for a choice, its index."""
        low, high = self._ends(name)
        raw, each = low + units * (high - low), self.space[name]
        if name in self.choices:
            return raw.round().clip(0, high - 0.5)
        raw = np.exp(raw) if each.log else raw
        raw = each.low + ((raw - each.low) / each.step).round() * each.step if each.step else raw
        return np.asarray(raw.clip(each.low, each.high))

    def units(self, name: str, values: Array) -> Array:
        low, high = self._ends(name)
        is_log = name not in self.choices and self.space[name].log
        return np.asarray(((np.log(values) if is_log else values) - low) / (high - low))

    def of(self, trials: Sequence[FrozenTrial]) -> Array:
        """(trials, settings) positions."""
        columns = []
        for name in self.space:
            values = [trial.params[name] for trial in trials]
            values = (
                [self.choices[name].index(v) for v in values] if name in self.choices else values
            )
            columns.append(self.units(name, np.array(values, float)))
        return np.column_stack(columns)

    def snapped(self, points: Array) -> Array:
        pairs = zip(self.space, points.clip(0, 1).T, strict=True)
        return np.column_stack([self.units(name, self.values(name, u)) for name, u in pairs])

    def features(self, points: Array) -> Array:
        """Names have no order, so each gets an input of its own."""
        columns = []
        for name, units in zip(self.space, points.T, strict=True):
            if not self.is_ordered(name):
                columns.append(
                    0.7 * np.eye(len(self.choices[name]))[self.values(name, units).astype(int)]
                )
            else:
                columns.append(units[:, None])
        return np.hstack(columns)

    def params(self, point: Array) -> dict[str, Any]:
        found = {}
        for name, unit in zip(self.space, point, strict=True):
            value = float(self.values(name, np.array([unit]))[0])
            whole = isinstance(self.space[name], IntDistribution)
            found[name] = (
                self.choices[name][int(value)]
                if name in self.choices
                else round(value)
                if whole
                else value
            )
        return found


def _are_numbers(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int | float) for value in values)
