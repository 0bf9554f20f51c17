"""Read a spec's notation for one setting: a scalar is fixed, a list a choice, a mapping a range."""

from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import Field

from fairneg.settings.config_errors import SettingError, Settings, validate
from search_spaces.dimensions import Choice, Dimension, Range

KeyPath = tuple[str, ...]


class Bounds(Settings):
    """A range of numbers to search."""

    low: float
    high: float
    step: float | None = Field(None, gt=0)
    log: bool = False


def _types(annotation: Any) -> set[Any]:
    if get_origin(annotation) is Annotated:
        return _types(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return {kind for option in get_args(annotation) for kind in _types(option)} - {NoneType}
    return {annotation}


@dataclass(frozen=True)
class SpecValue:
    """A setting's value as written in the spec, with its key path."""

    path: KeyPath
    value: Any

    @property
    def searched(self) -> bool:
        """Whether the value is a choice or a range. A flat list of `ks` is one value."""
        if self.path[-1] == "ks" and isinstance(self.value, list):
            return any(isinstance(each, list | dict) for each in self.value)
        return isinstance(self.value, list | dict)

    def dimension(self, annotation: Any) -> Dimension:
        """Parse the value as a choice or a range, for a setting of the type `annotation`."""
        if isinstance(self.value, dict):
            return self._range(_types(annotation))
        if not self.value:
            raise SettingError(self.path, "the list is empty. Give at least one value.")
        return Choice(tuple(self.value))

    def _range(self, types: set[Any]) -> Range:
        if not types & {int, float}:
            raise SettingError(self.path, "is not a number, so it has no range. List its values.")
        try:
            bounds = validate(Bounds, self.value)
        except SettingError as error:
            raise SettingError(self.path + error.path, error.problem) from None
        low, high, step = bounds.low, bounds.high, bounds.step
        if low > high:
            raise SettingError(self.path, f"low ({low:g}) is above high ({high:g}). Change one.")
        if bounds.log and low <= 0:
            raise SettingError(self.path, f"a log range cannot start at {low:g}. Set low above 0.")
        if bounds.log and step is not None:
            raise SettingError(self.path, "a log range cannot have a step. Remove one of the two.")
        if step is not None and low < high and Range(low, high, step).size == 1:
            raise SettingError(self.path, f"a step of {step:g} is wider than the range. Lower it.")
        if float in types:
            return Range(low, high, step, bounds.log)
        for name, number in bounds.model_dump(exclude={"log"}, exclude_none=True).items():
            if not number.is_integer():
                raise SettingError((*self.path, name), f"should be a whole number, got {number}.")
        return Range(int(low), int(high), int(step or 1), bounds.log, is_int=True)
