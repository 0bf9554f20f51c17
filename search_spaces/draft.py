"""A spec before validation: read from a preset, a file or a mapping, with each key's origin."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fairneg.data import BUILTINS
from fairneg.data.options import PATHS
from fairneg.data.readers.encoding import read_bytes, to_utf8
from fairneg.data.sources.builtin import builtin_names
from fairneg.errors import InputError, argument, suggest
from search_spaces import yaml_text
from search_spaces.notation import KeyPath
from search_spaces.spec import Spec, to_json_values

PRESETS = Path(__file__).with_name("presets")
_MAX_BYTES = 2**20


@dataclass
class Draft:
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
    return sorted(file.stem for file in PRESETS.glob("*.yaml"))


def read_draft(source: str | Path | Mapping[str, Any] | Spec) -> Draft:
    """Read a preset, a file or a mapping, without validating its keys."""
    if isinstance(source, Spec | Mapping):
        return Draft(to_json_values(source), Path.cwd())
    if not isinstance(source, str | Path):
        raise InputError(f"A spec is a preset, a file or a mapping, not a {type(source).__name__}.")
    if isinstance(source, str) and source in preset_names():
        return _parse(PRESETS / f"{source}.yaml", f"preset {source}", Path.cwd())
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


def _parse(file: Path, name: str, folder: Path) -> Draft:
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
    return Draft(values, folder, name, lines)


def make_paths_absolute(values: yaml_text.Document, folder: Path) -> None:
    """Make the spec's data paths absolute, in place. Relative paths start at `folder`."""

    def make_absolute(section: Any, key: str, names: Sequence[str] = ()) -> None:
        value = section.get(key) if isinstance(section, dict) else None
        if type(value) in (str, int) and value != "" and value not in names:
            # Unlike Path.expanduser, this leaves a file named `~draft.csv` alone.
            section[key] = os.path.realpath(folder / os.path.expanduser(str(value)))  # noqa: PTH111

    entries = values["data"].values() if isinstance(values.get("data"), dict) else ()
    for entry in entries:
        make_absolute(entry, "spec")
    for section in (values, *entries):
        make_absolute(section, "data", builtin_names(folder))
        for key in PATHS:
            make_absolute(section.get("prepare"), key)
