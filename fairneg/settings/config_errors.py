"""Validate settings with pydantic, and turn its errors into one readable message."""

import re
from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from fairneg.errors import InputError, suggest

Model = TypeVar("Model", bound=BaseModel)
SettingValues = dict[str, Any]
"""Settings by name, as JSON values. Which names exist depends on the method and the backbone."""


class SettingError(InputError):
    """An invalid setting. `path` holds its keys, so a caller can add the file and line."""

    def __init__(self, path: tuple[str, ...], problem: str) -> None:
        super().__init__(f"{'.'.join(path)}: {problem}" if path else problem)
        self.path, self.problem = path, problem

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...], str]]:
        return type(self), (self.path, self.problem)


class Settings(BaseModel):
    """An immutable group of settings that rejects unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _reject_booleans(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and not {bool, Any} & {annotation, *get_args(annotation)}:
            raise ValueError("should not be true or false")
        return value


def split_at_commas(value: Any) -> Any:
    """Return the names in a text such as `a, b` as a list, and any other value as it is."""
    if isinstance(value, str):
        return [name.strip() for name in re.split("[,\uff0c]", value) if name.strip()]
    return value


def _submodel(model: type[BaseModel], key: object) -> type[BaseModel] | None:
    field = model.model_fields.get(str(key))
    options = (field.annotation, *get_args(field.annotation)) if field else ()
    return next((o for o in options if isinstance(o, type) and issubclass(o, BaseModel)), None)


def validate(model: type[Model], values: Mapping[str, Any]) -> Model:
    """Build `model` from `values`, or raise a SettingError for the most relevant error."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        failures = error.errors()
    # A typo is the likeliest cause of any other error, such as a missing key.
    failure = next((other for other in failures if other["type"] == "extra_forbidden"), failures[0])
    owner: type[BaseModel] = model
    path = []
    for key in failure["loc"]:
        path.append(str(key))
        inner = _submodel(owner, key)
        if inner is None:
            break
        owner = inner
    if failure["type"] == "extra_forbidden":
        raise SettingError(tuple(path), f"unknown key. {suggest(path[-1], owner.model_fields)}")
    if failure["type"] == "missing":
        raise SettingError(tuple(path), "this key is required; add it.")
    if isinstance(cause := failure.get("ctx", {}).get("error"), InputError):
        raise SettingError(tuple(path), str(cause))
    # A union field has one error per member type; together they say what is allowed.
    same_field = [
        other for other in failures if other["loc"][: len(path)] == failure["loc"][: len(path)]
    ]
    expected = dict.fromkeys(
        other["msg"].removeprefix("Value error, ").removeprefix("Input ") for other in same_field
    )
    if failure["type"] in ("model_type", "dict_type"):
        expected = {"should be a mapping of keys to values": None}
    got = "" if isinstance(failure["input"], dict) else f", got {failure['input']!r:.80}"
    raise SettingError(tuple(path), f"{' or '.join(expected)}{got}.")
