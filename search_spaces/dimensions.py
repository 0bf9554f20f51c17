"""The values that one hyperparameter may take: a range or a choice."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any


def _exact(number: float) -> Fraction:
    """Return the decimal as an exact fraction, so that three steps of 0.1 equal 0.3."""
    return Fraction(str(number))


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


@dataclass(frozen=True)
class Range:
    """A numeric range, like Optuna's `FloatDistribution` or `IntDistribution`.

    Attributes:
        low: The lower bound, included.
        high: The upper bound, included.
        step: The distance between values, counted from `low`. With None, a float range is
            continuous and an integer range has a step of 1.
        log: Whether values are sampled on a logarithmic scale.
        is_int: Whether the values are integers.
    """

    low: float
    high: float
    step: float | None = None
    log: bool = False
    is_int: bool = False

    @property
    def size(self) -> int | None:
        """The number of values; None if the range is continuous."""
        if self.step is None and not self.is_int and self.low != self.high:
            return None
        return (_exact(self.high) - _exact(self.low)) // _exact(self.step or 1) + 1

    def _at(self, index: int) -> float:
        value = _exact(self.low) + index * _exact(self.step or 1)
        return int(value) if self.is_int else float(value)

    def grid(self) -> list[Any]:
        """List the values of a discrete range.

        Returns:
            Every value in ascending order, without accumulated floating-point error.

        Raises:
            ValueError: If the range is continuous.
        """
        if self.size is None:
            raise ValueError(f"The continuous range {self} has no grid.")
        return [self._at(index) for index in range(self.size)]

    def nearest(self, value: Any) -> Any:
        """Find the value of the range that is closest to `value`.

        Args:
            value: A number. Anything else, such as None for "no limit", is treated as `high`.

        Returns:
            `value`, clipped to the bounds and rounded to the nearest step.
        """
        inside = min(max(value, self.low), self.high) if _is_number(value) else self.high
        if self.size is None:
            return float(inside)
        steps = round((_exact(inside) - _exact(self.low)) / _exact(self.step or 1))
        return self._at(min(steps, self.size - 1))

    def __str__(self) -> str:
        stepped = self.step is not None and not (self.is_int and self.step == 1)
        how = " (log)" if self.log else f" by {self.step}" if stepped else ""
        return f"{self.low} to {self.high}{how}"


@dataclass(frozen=True)
class Choice:
    """A list of values, like Optuna's `CategoricalDistribution`.

    Attributes:
        values: The values to choose from.
    """

    values: tuple[Any, ...]

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.values)

    def grid(self) -> list[Any]:
        """List the values.

        Returns:
            Every value, in the order of `values`.
        """
        return list(self.values)

    def nearest(self, value: Any) -> Any:
        """Find the listed value that is closest to `value`.

        Args:
            value: Any value.

        Returns:
            `value` if it is listed, else the closest number, else the first listed value.
        """
        if value in self.values:
            return self.values[self.values.index(value)]
        numbers = [each for each in self.values if _is_number(each)]
        if numbers and _is_number(value):
            return min(numbers, key=lambda each: abs(each - value))
        return self.values[0]

    def __str__(self) -> str:
        return ", ".join(map(str, self.values))


Dimension = Range | Choice
"""The values that one hyperparameter may take."""


def holds(dimension: Dimension, value: Any) -> bool:
    """Return whether `value` is one of the dimension's values."""
    return bool(dimension.nearest(value) == value)


def includes(outer: Dimension, inner: Dimension) -> bool:
    """Return whether every value of `inner` is also a value of `outer`."""
    if isinstance(inner, Choice):
        return all(holds(outer, value) for value in inner.values)
    if outer.size is None or inner.size is None:
        return outer.size is None and holds(outer, inner.low) and holds(outer, inner.high)
    if isinstance(outer, Choice):
        return inner.size <= outer.size and all(holds(outer, value) for value in inner.grid())
    # Both are evenly spaced, so the first two values and the last decide.
    second = inner.nearest(inner.low + (inner.step or 1))
    return all(holds(outer, value) for value in (inner.low, second, inner.nearest(inner.high)))


def widens(space: Mapping[str, Dimension], earlier: Mapping[str, Dimension]) -> bool:
    """Return whether `space` has the hyperparameters of `earlier`, with all of their values."""
    return space.keys() == earlier.keys() and all(includes(space[k], earlier[k]) for k in space)


def from_json(fields: Mapping[str, Any]) -> Dimension:
    """Rebuild a dimension from its fields as JSON values."""
    return Choice(tuple(fields["values"])) if "values" in fields else Range(**fields)
