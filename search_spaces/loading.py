"""Load a spec from a preset, a file or a mapping, and trace each error to its line or flag."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fairneg import plugins
from fairneg.data import BUILTINS
from fairneg.data.options import PATHS
from fairneg.data.readers.encoding import read_bytes, to_utf8
from fairneg.data.sources.builtin import builtin_names
from fairneg.errors import InputError, argument, suggest
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingError, validate
from fairneg.settings.inline_classes import INLINE, load_inline
from search_spaces import yaml_text
from search_spaces.list_files import pin_list_files
from search_spaces.notation import KeyPath
from search_spaces.overrides import apply_override, as_argument
from search_spaces.planning import plan_arms
from search_spaces.spec import DEFAULT_METHODS, Spec, method_entries, to_json_values

log = logging.getLogger(__name__)

SpecSource = str | Path | Mapping[str, Any] | Spec | None

DEFAULT_PRESET = "quick"
_PRESETS = Path(__file__).with_name("presets")
_MAX_BYTES = 2**20
_IN_MAIN = re.compile(r"\b__main__:(\w+)")


@dataclass
class _Draft:
    """A spec before validation, with the origin of each key."""

    values: yaml_text.Document
    folder: Path
    name: str | None = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    flags: list[tuple[KeyPath, str]] = field(default_factory=list)

    def location(self, path: KeyPath) -> str | None:
        """Return the last flag that changed `path`, else the line of it or its nearest parent."""
        for changed, flag in reversed(self.flags):
            if changed[: len(path)] == path[: len(changed)]:
                return flag
        for end in range(len(path), 0, -1):
            if path[:end] in self.lines:
                return f"{self.name}, line {self.lines[path[:end]]}"
            # The file lacks this section, so a flag that set a key inside it created it.
            for changed, flag in reversed(self.flags):
                if changed[:end] == path[:end]:
                    return flag
        return self.name

    def folder_of(self, path: KeyPath) -> Path:
        """Return the folder at which a key's relative path starts."""
        is_flag = any(changed == path[: len(changed)] for changed, _ in self.flags)
        return Path.cwd() if is_flag else self.folder

    def with_location(self, path: KeyPath, error: InputError) -> InputError:
        """Return `error` with the flag or line that set `path` in front of its message."""
        location = self.location(path)
        return InputError(f"{location}: {error}" if location else str(error))


def preset_names() -> list[str]:
    """List the presets, which are the specs that come with the package.

    Returns:
        The presets' names, sorted. `load_spec` accepts each as its source.
    """
    return sorted(file.stem for file in _PRESETS.glob("*.yaml"))


def load_spec(
    source: SpecSource = None,
    overrides: Sequence[str] = (),
    data: str | None = None,
) -> Spec:
    """Read a spec, and validate everything that can be checked without loading the data.

    Args:
        source: A preset's name, a YAML file, a mapping or a `Spec`. None is the preset `quick`.
            Relative paths in a file start at that file's folder. A mapping may hold classes in
            place of `module:Class`. Those of a script or a notebook become `inline:Class`.
        overrides: `KEY=VALUE` pairs with dotted keys, applied in order.
        data: A data source that replaces the spec's `data`. Here and in `overrides`, relative paths
            start at the working directory.

    Returns:
        The validated spec, with absolute paths to its files. Each file of outside lists has been
            read, and its path ends in `#` and the fingerprint of its content.

    Raises:
        InputError: If the spec is unreadable or invalid. The message names the file and line, or
            the override, and the fix.
    """
    draft = _draft(source, overrides, data)
    spec = _validated(draft)
    _warn_of_shadowed(spec, draft.flags)
    return spec


def preset_values(name: str) -> yaml_text.Document:
    """Return the keys that a preset's file sets. `name` may begin with a folder, as in `v2/`."""
    return _read(_PRESETS / f"{name}.yaml").values


def earlier_editions(source: SpecSource) -> list[yaml_text.Document]:
    """Return a preset's keys as earlier releases had them, so that their sweeps still resume."""
    name = DEFAULT_PRESET if source is None else source
    if not isinstance(name, str) or name not in preset_names():
        return []
    return [_read(file).values for file in sorted(_PRESETS.glob(f"v*/{name}.yaml"))]


def load_variant(loaded: Spec, values: Mapping[str, Any], overrides: Sequence[str]) -> Spec:
    """Validate a variant of the preset that gave `loaded`, with the same overrides and data."""
    return _validated(_draft(values, overrides, loaded.data))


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


def _validated(draft: _Draft) -> Spec:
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
            if pin_list_files(values, plan_arms(spec), draft.folder_of):
                spec = validate(Spec, values)
            if ":" in spec.search.sampler:  # The search checks the class, and this finds its file.
                plugins.import_module_of(spec.search.sampler)
    except SettingError as error:
        raise draft.with_location(error.path, error) from None
    return spec


def _draft(source: SpecSource, overrides: Sequence[str], data: str | None) -> _Draft:
    draft = _read(DEFAULT_PRESET if source is None else source)
    draft.values.setdefault("methods", list(DEFAULT_METHODS))
    _make_paths_absolute(draft.values, draft.folder)
    for text in overrides:
        draft.flags.append((apply_override(draft.values, text), as_argument(text)))
    if data is not None:
        draft.values["data"] = os.fspath(data)
        draft.flags.append((("data",), argument("data")))
    _make_paths_absolute(draft.values, Path.cwd())
    return draft


def locate(
    error: InputError, paths: Sequence[KeyPath], source: SpecSource, overrides: Sequence[str]
) -> InputError:
    """Add a line or flag to an error that was found only after the data were loaded.

    Use the first of `paths` that the spec or an override sets. If there is none, return `error` as
    it is.
    """
    draft = _draft(source, overrides, None)
    written = {*draft.lines, *(path for path, _ in draft.flags)}
    return next((draft.with_location(path, error) for path in paths if path in written), error)


def dump_spec(spec: Spec) -> str:
    """Serialise a spec as YAML, with its defaults written out.

    Args:
        spec: The spec to serialise.

    Returns:
        YAML text. Saved to a file, it gives the same spec when `load_spec` reads it.
    """
    return yaml_text.dump(spec.model_dump(mode="json") | {"prepare": spec.prepare.given})


def _read(source: str | Path | Mapping[str, Any] | Spec) -> _Draft:
    if isinstance(source, Spec | Mapping):
        return _Draft(to_json_values(source), Path.cwd())
    if not isinstance(source, str | Path):
        raise InputError(f"A spec is a preset, a file or a mapping, not a {type(source).__name__}.")
    if isinstance(source, str) and source in preset_names():
        return _parse(_PRESETS / f"{source}.yaml", f"preset {source}", Path.cwd())
    file = Path(source).expanduser()
    if str(source) in BUILTINS and not file.is_file():
        raise InputError(
            f"{source} is a data set, not a spec. Write {argument('data', str(source))}."
        )
    if not file.exists():
        siblings = [str(each) for each in file.parent.glob("*.y*ml")]
        hint = suggest(source, [*preset_names(), *siblings])
        raise InputError(f"{source} is neither a file nor a preset. {hint}")
    if file.is_dir() or file.stat().st_size > _MAX_BYTES:
        raise InputError(
            f"{file} is not a YAML spec, which is a file of at most {_MAX_BYTES >> 20} MiB. If it "
            f"is your data, give it as {argument('data')}."
        )
    return _parse(file, str(file), file.absolute().parent)


def _parse(file: Path, name: str, folder: Path) -> _Draft:
    raw = read_bytes(file)
    try:
        text = to_utf8(raw, name, "utf-8").decode()
    except InputError as error:
        cause = str(error).rpartition(". ")[0]
        raise InputError(f"{cause}. Save the spec as YAML, in UTF-8.") from None
    try:
        values, lines = yaml_text.parse(text)
    except yaml_text.YamlError as error:
        raise InputError(f"{name}, line {error.line}: {error}") from None
    if values is None:
        raise InputError(f"{name} is empty. Write keys such as `data: demo` and `trials: 10`.")
    if not isinstance(values, dict):
        raise InputError(
            f"{name} is not a spec, which has lines such as `trials: 10`. If it is your data, give "
            f"it as {argument('data')}."
        )
    return _Draft(values, folder, name, lines)


def _make_paths_absolute(values: yaml_text.Document, folder: Path) -> None:
    """Make the spec's data paths absolute, in place. Relative paths start at `folder`."""

    def make_absolute(section: Any, key: str, names: Sequence[str] = ()) -> None:
        value = section.get(key) if isinstance(section, dict) else None
        if type(value) in (str, int) and value != "" and value not in names:
            # Unlike Path.expanduser, this leaves a file named `~draft.csv` alone.
            section[key] = os.path.realpath(folder / os.path.expanduser(str(value)))  # noqa: PTH111

    make_absolute(values, "data", builtin_names(folder))
    for key in PATHS:
        make_absolute(values.get("prepare"), key)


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
