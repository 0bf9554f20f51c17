"""Check the settings that a spec writes for one method against that method's own config."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from fairneg.config_errors import SettingError
from fairneg.errors import suggest
from fairneg.methods.registry import builtin_methods, find_method
from fairneg.resolve_config import config_class, resolve
from search_spaces.dimensions import Choice, Dimension, Range
from search_spaces.notation import Written, trimmed
from search_spaces.spec import plain


class Candidate:
    """An arm in the making.

    Attributes:
        written: The settings that apply to the method, each with its place in the spec.
        fields: The pydantic fields of the method and of its backbones.
    """

    def __init__(
        self, label: str, name: Any, shared: Mapping[str, Written], own: Mapping[str, Written]
    ) -> None:
        self.label, self.name, self.path = label, name, ("methods", label)
        self.written = {**shared, **own}
        self._find_method()
        backbone = self.written.get("backbone")
        if backbone and backbone.searched and not self.method.has_backbone:
            del self.written["backbone"]
        self.fields = {}
        for choice in self._backbones():
            with self._blaming():
                self.fields.update(config_class({"method": name, **choice}).model_fields)
        for key in [key for key in own if key not in self.fields]:
            owners = ", ".join(self.owners(key))
            raise SettingError(
                own[key].path,
                f"not a setting of {name}, but of {owners}. Remove it here."
                if owners
                else f"unknown key. {suggest(key, self.fields)}",
            )
        self.written = {key: each for key, each in self.written.items() if key in self.fields}

    @staticmethod
    def owners(key: str) -> list[str]:
        """The built-in methods that have the setting `key`."""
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
                path, f"results of {self.name} would pass for {self.label}'s. Choose another label."
            )

    def _backbones(self) -> list[dict[str, Any]]:
        if (backbone := self.written.get("backbone")) is None:
            return [{}]
        names = backbone.dimension(str).grid() if backbone.searched else [backbone.value]
        return [{"backbone": name} for name in names]

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        """Move an error about a flat setting to the place where the spec writes it."""
        try:
            yield
        except SettingError as error:
            source = self.written.get(error.path[0]) if error.path else None
            path = source.path if source else (*self.path, *error.path)
            raise SettingError(path, error.problem) from None

    def _resolve(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        with self._blaming():
            return resolve({**settings, "method": self.name}).model_dump(mode="json")

    def add_default_space(self) -> None:
        """Search what the method's class suggests, where the spec says nothing."""
        for key, value in plain(self.method.space).items():
            if key not in self.fields:
                raise SettingError(
                    self.path,
                    f"its class's `space` has an unknown key. {suggest(key, self.fields)}",
                )
            self.written.setdefault(key, Written((*self.path, key), value))

    def checked(self) -> tuple[dict[str, Any], dict[str, Dimension]]:
        """The fixed values and the dimensions, all in range and of their settings' types."""
        fixed = {key: each.value for key, each in self.written.items() if not each.searched}
        space = {
            key: each.dimension(self.fields[key].annotation)
            for key, each in sorted(self.written.items())
            if each.searched
        }
        probes = {
            key: [each.low, each.high] if isinstance(each, Range) else each.grid()
            for key, each in space.items()
        }
        corner = fixed | {key: values[0] for key, values in probes.items()}
        typed = self._resolve(corner)
        for key, dimension in space.items():
            values = [self._resolve(corner | {key: value})[key] for value in probes[key]]
            distinct = tuple(value for i, value in enumerate(values) if value not in values[:i])
            space[key] = trimmed(dimension) if isinstance(dimension, Range) else Choice(distinct)
        return {key: typed[key] for key in fixed}, space

    def start(
        self, fixed: Mapping[str, Any], space: Mapping[str, Dimension]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The point of `space` nearest to the method's defaults, and those defaults."""
        given = dict(fixed) | {
            key: each.nearest(None) for key, each in space.items() if self.fields[key].is_required()
        }
        if "backbone" not in space:
            defaults = self._resolve(given)
        else:
            # The other defaults depend on the backbone, so that is settled first.
            usual = self.fields["backbone"].default
            backbone = space["backbone"].nearest(usual)
            defaults = self._resolve(given | {"backbone": backbone}) | {"backbone": usual}
        return {key: each.nearest(defaults[key]) for key, each in space.items()}, defaults
