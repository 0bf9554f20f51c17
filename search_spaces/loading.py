"""Load a spec from a preset, a file or a mapping, and trace each error to its line or flag."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fairneg import plugins
from fairneg.errors import InputError, argument
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingError, validate
from fairneg.settings.inline_classes import INLINE, load_inline
from search_spaces import yaml_text
from search_spaces.data_sets import expand_data_sets, select_data_set
from search_spaces.draft import PRESETS, Draft, make_paths_absolute, preset_names, read_draft
from search_spaces.list_files import pin_list_files
from search_spaces.notation import KeyPath
from search_spaces.overrides import apply_override, as_argument
from search_spaces.planning import plan_arms
from search_spaces.spec import DEFAULT_METHODS, Spec, method_entries, to_json_values

log = logging.getLogger(__name__)

SpecSource = str | Path | Mapping[str, Any] | Spec | None
DataArgument = str | Sequence[str] | Mapping[str, Any] | None

DEFAULT_PRESET = "quick"
_IN_MAIN = re.compile(r"\b__main__:(\w+)")


@dataclass(frozen=True)
class SpecRequest:
    """A spec as its user gave it. The attributes are the arguments of `load_spec`."""

    source: SpecSource = None
    overrides: Sequence[str] = ()
    data: DataArgument = None
    data_set: str | None = None

    def _draft(self) -> Draft:
        """Apply the changes to `data`, select any data set, and then apply the other changes."""
        draft = read_draft(DEFAULT_PRESET if self.source is None else self.source)
        draft.values.setdefault("methods", list(DEFAULT_METHODS))
        expand_data_sets(draft)
        make_paths_absolute(draft.values, draft.folder)
        of_data = [each for each in self.overrides if re.match(r"\s*data\s*[.=]", each)]
        for text in of_data:
            draft.flags.append((apply_override(draft.values, text), as_argument(text)))
            expand_data_sets(draft)
        if self.data is not None:
            draft.values["data"] = to_json_values(self.data)
            draft.flags.append((("data",), argument("data")))
            expand_data_sets(draft)
        if self.data_set is not None:
            make_paths_absolute(draft.values, Path.cwd())
            draft = select_data_set(draft, self.data_set)
        for text in (each for each in self.overrides if each not in of_data):
            draft.flags.append((apply_override(draft.values, text), as_argument(text)))
        make_paths_absolute(draft.values, Path.cwd())
        return draft

    def data_sets(self) -> dict[str, "SpecRequest"]:
        """Return the request for each data set of a study, by name, or none for a single sweep."""
        data = self._draft().values.get("data")
        names = data if isinstance(data, dict) else ()
        return {name: replace(self, data_set=name) for name in names}

    def load(self) -> Spec:
        """Return the validated spec, and warn of overrides that have no effect."""
        draft = self._draft()
        spec = _validated(draft)
        _warn_of_shadowed(spec, draft.flags)
        return spec

    def variant(self, values: Mapping[str, Any]) -> Spec:
        """Validate a variant of the requested preset, with the same overrides and data."""
        return _validated(replace(self, source=values)._draft())

    def locate(self, error: InputError, paths: Sequence[KeyPath]) -> InputError:
        """Add a line or flag to an error that was found only after the data were loaded.

        Use the first of `paths` that the spec or an override sets. If there is none, return `error`
        as it is.
        """
        draft = self._draft()
        written = {*draft.lines, *(path for path, _ in draft.flags)}
        return next((draft.with_location(path, error) for path in paths if path in written), error)


def load_spec(
    source: SpecSource = None,
    overrides: Sequence[str] = (),
    data: DataArgument = None,
    *,
    data_set: str | None = None,
) -> Spec:
    """Read a spec, and validate everything that can be checked without loading the data.

    Args:
        source: A preset's name, a YAML file, a mapping or a `Spec`. None is the preset `quick`.
            Relative paths in a file start at that file's folder. A mapping may hold classes in
            place of `module:Class`. Those of a script or a notebook become `inline:Class`.
        overrides: `KEY=VALUE` pairs with dotted keys, applied in order.
        data: What replaces the spec's `data`. Here and in `overrides`, relative paths start at the
            working directory.
        data_set: In a study, whose `data` names several, the one whose spec to return.

    Returns:
        The validated spec, with absolute paths to its files. Each file of outside lists has been
            read, and its path ends in `#` and the fingerprint of its content.

    Raises:
        InputError: If the spec is unreadable or invalid. The message names the file and line, or
            the override, and the fix.
    """
    request = SpecRequest(source, overrides, data, data_set)
    for each in request.data_sets().values():
        each.load()
    return request.load()


def preset_values(name: str) -> yaml_text.Document:
    """Return the keys that a preset's file sets. `name` may begin with a folder, as in `v2/`."""
    return read_draft(PRESETS / f"{name}.yaml").values


def earlier_editions(source: SpecSource) -> list[yaml_text.Document]:
    """Return a preset's keys as earlier releases had them, so that their sweeps still resume."""
    name = DEFAULT_PRESET if source is None else source
    if not isinstance(name, str) or name not in preset_names():
        return []
    return [read_draft(file).values for file in sorted(PRESETS.glob(f"v*/{name}.yaml"))]


def _as_inline(value: Any, classes: set[str]) -> Any:
    """Return JSON values with `inline:Class` for each `__main__:Class`, which joins `classes`."""
    if isinstance(value, dict):
        return {_as_inline(key, classes): _as_inline(each, classes) for key, each in value.items()}
    if isinstance(value, list):
        return [_as_inline(each, classes) for each in value]
    if not isinstance(value, str):
        return value
    classes.update(_IN_MAIN.findall(value))
    return _IN_MAIN.sub(rf"{INLINE}:\1", value)


def _validated(draft: Draft) -> Spec:
    try:
        _check_common_mistakes(draft.values)
        # As a train setting, `metrics` may stand in `base` too.
        if isinstance(base := draft.values.get("base"), dict) and not draft.values.get("metrics"):
            draft.values["metrics"] = base.pop("metrics", ())
        classes: set[str] = set()
        values = _as_inline(draft.values, classes)
        if classes:
            if (taken := draft.folder / f"{INLINE}.py").exists():
                raise InputError(f"{taken} has the name that a script's classes get. Rename it.")
            load_inline(classes)
        with plugins.searching(draft.folder):
            spec = validate(Spec, values)
            if isinstance(spec.data, dict):  # Only each data set's spec has to be complete.
                return spec
            if pin_list_files(values, plan_arms(spec), draft.folder_of):
                spec = validate(Spec, values)
            if ":" in spec.search.sampler:  # The search checks the class, and this finds its file.
                plugins.import_module_of(spec.search.sampler)
    except SettingError as error:
        raise draft.with_location(error.path, error) from None
    return spec


def dump_spec(spec: Spec) -> str:
    """Serialise a spec as YAML, with its defaults written out.

    Args:
        spec: The spec to serialise.

    Returns:
        YAML text. Saved to a file, it gives the same spec when `load_spec` reads it.
    """
    return yaml_text.dump(spec.model_dump(mode="json") | {"prepare": spec.prepare.given})


def _check_common_mistakes(values: Mapping[str, Any]) -> None:
    """Catch common mistakes for which pydantic's own message would be unhelpful."""
    for key in [key for key in values if key not in Spec.model_fields]:
        from search_spaces.arm_builder import ArmBuilder  # It imports torch.

        if key != "method" and (key in TrainConfig.model_fields or ArmBuilder.owners(key)):
            raise SettingError(
                (key,), f"is a train setting. Write base.{key} to fix it, or space.{key} to search."
            )
    entries = method_entries(values["methods"])
    for label, entry in entries.items() if isinstance(entries, dict) else ():
        if not isinstance(entry, dict):
            raise SettingError(
                ("methods", label), f"should be a mapping of settings or {{}}, got {entry!r:.80}."
            )


def _warn_of_shadowed(spec: Spec, flags: list[tuple[KeyPath, str]]) -> None:
    """Warn about each override of `base` or `space` that a method's own entry overrules."""
    for path, flag in flags:
        if path[0] not in ("base", "space") or len(path) < 2:
            continue
        if labels := [label for label, entry in spec.methods.items() if path[1] in entry]:
            log.warning(
                "%s has no effect on %s, whose entry under `methods` takes precedence. "
                "Set methods.%s.%s instead.",
                flag,
                ", ".join(labels),
                labels[0],
                path[1],
            )
