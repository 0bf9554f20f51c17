"""Validate users' settings with pydantic, and explain the first fault in plain words."""

from collections.abc import Mapping
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, ValidationInfo, field_validator

from fairneg.errors import InputError, suggest

Model = TypeVar("Model", bound=BaseModel)


class SettingError(InputError):
    """A fault at one key. `path` lets a caller name the file and line that the key came from."""

    def __init__(self, path: tuple[str, ...], problem: str) -> None:
        super().__init__(f"{'.'.join(path)}: {problem}" if path else problem)
        self.path, self.problem = path, problem

    def __reduce__(self) -> tuple[type, tuple[tuple[str, ...], str]]:
        return type(self), (self.path, self.problem)


class Settings(BaseModel):
    """An immutable group of settings that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _booleans_are_not_numbers(cls, value: Any, info: ValidationInfo) -> Any:
        annotation = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and not {bool, Any} & {annotation, *get_args(annotation)}:
            raise ValueError("should not be true or false")
        return value


def _submodel(model: type[BaseModel], key: object) -> type[BaseModel] | None:
    field = model.model_fields.get(str(key))
    options = (field.annotation, *get_args(field.annotation)) if field else ()
    return next((o for o in options if isinstance(o, type) and issubclass(o, BaseModel)), None)


def validate(model: type[Model], values: Mapping[str, Any]) -> Model:
    """Build `model` from `values`, or raise one SettingError."""
    try:
        return model.model_validate(dict(values))
    except ValidationError as error:
        faults = error.errors()
    # A typo is the likeliest cause of any other fault, such as a missing key.
    fault = next((f for f in faults if f["type"] == "extra_forbidden"), faults[0])
    owner: type[BaseModel] = model
    path = []
    for key in fault["loc"]:
        path.append(str(key))
        inner = _submodel(owner, key)
        if inner is None:
            break
        owner = inner
    if fault["type"] == "extra_forbidden":
        raise SettingError(tuple(path), f"unknown key. {suggest(path[-1], owner.model_fields)}")
    if fault["type"] == "missing":
        raise SettingError(tuple(path), "this key is required; add it.")
    if isinstance(cause := fault.get("ctx", {}).get("error"), InputError):
        raise SettingError(tuple(path), str(cause))
    # A field of several types has one fault per type; together they say what is allowed.
    alike = [f for f in faults if f["loc"][: len(path)] == fault["loc"][: len(path)]]
    wanted = dict.fromkeys(
        f["msg"].removeprefix("Value error, ").removeprefix("Input ") for f in alike
    )
    if fault["type"] in ("model_type", "dict_type"):
        wanted = {"should be a mapping of keys to values": None}
    got = "" if isinstance(fault["input"], dict) else f", got {fault['input']!r:.80}"
    raise SettingError(tuple(path), f"{' or '.join(wanted)}{got}.")
