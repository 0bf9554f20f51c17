"""Validate a spec's settings for one method against that method's config class."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from fairneg.errors import suggest
from fairneg.methods.registry import builtin_methods, find_method
from fairneg.settings.config_errors import SettingError, SettingValues
from fairneg.training.resolve_config import config_class, resolve
from search_spaces.dimensions import Choice, Dimension, Range
from search_spaces.notation import SpecValue
from search_spaces.spec import to_json_values


class ArmBuilder:
    """The settings of one entry under `methods`, collected and validated to build an `Arm`.

    Attributes:
        spec_values: The settings that apply to the method, each with its key path in the spec.
        fields: The pydantic fields of the method and of its backbones.
    """

    def __init__(
        self,
        label: str,
        name: Any,
        shared: Mapping[str, SpecValue],
        own: Mapping[str, SpecValue],
        metrics: Sequence[str],
    ) -> None:
        self.label, self.name, self.path = label, name, ("methods", label)
        self.own_metrics = {"metrics": list(metrics)} if metrics else {}
        self._find_method()
        unshared = self.method.unshared_settings
        self.spec_values = {k: each for k, each in shared.items() if k not in unshared} | dict(own)
        backbone = self.spec_values.get("backbone")
        if backbone and backbone.searched and not self.method.has_backbone:
            del self.spec_values["backbone"]
        self.fields = {}
        for choice in self._backbones():
            with self._locating_errors():
                self.fields.update(config_class({"method": name, **choice}).model_fields)
        for key in [key for key in own if key not in self.fields]:
            owners = ", ".join(self.owners(key))
            raise SettingError(
                own[key].path,
                f"not a setting of {name}, but of {owners}. Remove it here."
                if owners
                else f"unknown key. {suggest(key, self.fields)}",
            )
        self.spec_values = {
            key: each for key, each in self.spec_values.items() if key in self.fields
        }

    @staticmethod
    def owners(key: str) -> list[str]:
        """Return the names of the built-in methods that have the setting `key`."""
        return [name for name, m in builtin_methods().items() if key in m.Config.model_fields]

    def _find_method(self) -> None:
        aliased = self.name != self.label
        path = (*self.path, "method") if aliased else self.path
        try:
            self.method = find_method(self.name)
        except SettingError as error:
            alias = "" if aliased or ":" in self.label else " A label of your own needs `method`."
            raise SettingError(path, error.problem + alias) from None
        if not self.label.strip() or not self.label.isprintable():
            raise SettingError(self.path, "a label should be one line of visible text.")
        if aliased and self.label in builtin_methods():
            raise SettingError(
                path,
                f"{self.label} is a built-in method, so it cannot label {self.name}. "
                "Choose another label.",
            )

    def _backbones(self) -> list[SettingValues]:
        if (backbone := self.spec_values.get("backbone")) is None:
            return [{}]
        names = backbone.dimension(str).grid() if backbone.searched else [backbone.value]
        return [{"backbone": name} for name in names]

    @contextmanager
    def _locating_errors(self) -> Iterator[None]:
        """Re-raise an error about a flat setting with that setting's key path in the spec."""
        try:
            yield
        except SettingError as error:
            source = self.spec_values.get(error.path[0]) if error.path else None
            path = source.path if source else (*self.path, *error.path)
            raise SettingError(path, error.problem) from None

    def _resolve(self, settings: Mapping[str, Any]) -> SettingValues:
        with self._locating_errors():
            return resolve({**settings, "method": self.name}).model_dump(mode="json")

    def add_default_space(self) -> None:
        """Add the method's default search space, for the settings that the spec leaves out."""
        for key, value in to_json_values(self.method.space).items():
            if key not in self.fields:
                raise SettingError(
                    self.path,
                    f"the `space` of the method's class has an unknown key. "
                    f"{suggest(key, self.fields)}",
                )
            self.spec_values.setdefault(key, SpecValue((*self.path, key), value))

    def validate(self) -> tuple[SettingValues, dict[str, Dimension]]:
        """Return the fixed values and the search space, validated and cast to their types."""
        fixed = {key: each.value for key, each in self.spec_values.items() if not each.searched}
        fixed |= self.own_metrics
        space = {
            key: each.dimension(self.fields[key].annotation)
            for key, each in sorted(self.spec_values.items())
            if each.searched
        }
        test_values = {
            key: [each.low, each.high] if isinstance(each, Range) else each.grid()
            for key, each in space.items()
        }
        first_point = fixed | {key: values[0] for key, values in test_values.items()}
        typed = self._resolve(first_point)
        for key, dimension in space.items():
            values = [self._resolve(first_point | {key: value})[key] for value in test_values[key]]
            if isinstance(dimension, Range):  # Lower `high` to the last step that fits.
                space[key] = replace(dimension, high=dimension.nearest(dimension.high))
            else:
                space[key] = Choice(tuple(v for i, v in enumerate(values) if v not in values[:i]))
        return {key: typed[key] for key in fixed}, space

    def start(
        self, fixed: Mapping[str, Any], space: Mapping[str, Dimension]
    ) -> tuple[SettingValues, SettingValues]:
        """Return the point of `space` nearest to the method's defaults, and those defaults."""
        given = dict(fixed) | {
            key: each.nearest(None) for key, each in space.items() if self.fields[key].is_required()
        }
        usual = {"backbone": self.fields["backbone"].default} if "backbone" in space else {}
        # The other defaults depend on the backbone, so choose the backbone first.
        given |= {key: space[key].nearest(value) for key, value in usual.items()}
        defaults = self._resolve(given) | usual
        return {key: each.nearest(defaults[key]) for key, each in space.items()}, defaults
