"""Parse `--set KEY=VALUE` overrides, and apply them to a spec."""

from collections.abc import Sequence
from typing import Any

from fairneg.errors import InputError, argument
from fairneg.settings.config_errors import SettingValues
from search_spaces import yaml_text
from search_spaces.notation import KeyPath
from search_spaces.spec import method_entries

_OPPOSITE = {"base": "space", "space": "base"}


def as_argument(text: str) -> str:
    """Name one override in a message, as its caller writes it."""
    return argument("overrides", [text])


def parse_override(text: str) -> tuple[str, Any]:
    """Return the dotted key and the parsed value of one `KEY=VALUE`."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not all(key.split(".")):
        raise InputError(f"{as_argument(text)}: write KEY=VALUE, with no space around the = sign.")
    # Unquoted text is not parsed as YAML, so that a path may hold a # or a colon.
    if not value.startswith(("[", "{", '"', "'")):
        return key, yaml_text.scalar(value)
    try:
        return key, yaml_text.parse(value)[0]
    except yaml_text.YamlError as error:
        raise InputError(f"{as_argument(text)}: {error}") from None


def parse_overrides(overrides: Sequence[str]) -> SettingValues:
    """Parse `KEY=VALUE` pairs into a flat mapping.

    Args:
        overrides: The pairs. A value is a number, a boolean, null, text, or a YAML list or mapping.

    Returns:
        The values by key. Keys stay dotted, and the last value of a repeated key wins.

    Raises:
        InputError: If a pair is malformed, or its value is invalid YAML.

    Examples:
        >>> parse_overrides(["base.l2=1e-4", "ks=[10, 20]"])
        {'base.l2': 0.0001, 'ks': [10, 20]}
    """
    return dict(map(parse_override, overrides))


def apply_override(document: yaml_text.Document, text: str) -> KeyPath:
    """Apply one `KEY=VALUE` to `document` in place, and return the key path that it set."""
    key, value = parse_override(text)
    document["methods"] = method_entries(document["methods"])
    path = _split(key, document)
    parent = document
    for name in path[:-1]:
        if not isinstance(parent.get(name), dict):
            parent[name] = {}
        parent = parent[name]
    known = path[-1] in parent
    parent[path[-1]] = value

    # A setting is either fixed or searched: setting it in one section removes it from the other.
    other = document.get(_OPPOSITE.get(path[0], ""))
    for name in path[1:2] or (value if isinstance(value, dict) else ()):
        if isinstance(other, dict) and name in other:
            del other[name]
            known = True
    # An empty value removes a setting. An unknown key is kept, so that validation reports a typo.
    if known and len(path) == 2 and path[0] in _OPPOSITE and not text.partition("=")[2].strip():
        del parent[path[-1]]
    return path


def _split(key: str, document: yaml_text.Document) -> KeyPath:
    """Split at dots, but not at those inside a name such as `beta-0.5` or `pkg.module:Class`."""
    parts = key.split(".")
    if parts[0] in ("methods", "data"):
        known = document.get(parts[0])
        for end in range(len(parts), 1, -1):
            name = ".".join(parts[1:end])
            if ":" in parts[end - 1] or (isinstance(known, dict) and name in known):
                return (parts[0], name, *parts[end:])
    return tuple(parts)
