"""Read and write YAML without the pitfalls of YAML 1.1.

`1e-4` is a number, `no` is text, and a repeated key is an error. Text is only parsed into nodes. No
tag is ever constructed, so a file cannot run code.
"""

import re
from typing import Any

import yaml

from fairneg.errors import InputError
from search_spaces.notation import KeyPath

_DIGITS = r"[0-9]+(?:_[0-9]+)*"
# A value with leading zeros stays text: `007` may be a group's name, and is never octal.
_INT = re.compile(rf"[-+]?(?!0[0-9_])(?=.{{1,100}}$){_DIGITS}$")
_FLOAT = re.compile(rf"[-+]?(?=.*[.eE])(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?$")
_KEYWORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_TAG = "tag:yaml.org,2002:"
_MAX_DEPTH, _MAX_NODES = 20, 100_000

Document = dict[str, Any]
"""A mapping as YAML gives it, before any validation."""


class YamlError(InputError):
    """An error in YAML text. `line` counts from 1."""

    def __init__(self, problem: str, line: int = 1) -> None:
        super().__init__(problem)
        self.line = line


def scalar(text: str) -> Any:
    """Parse an unquoted scalar as None, a boolean, an integer, a float or text."""
    if text.lower() in _KEYWORDS:
        return _KEYWORDS[text.lower()]
    if _INT.match(text):
        return int(text)
    return float(text) if _FLOAT.match(text) else text


class _Composer(yaml.SafeLoader):
    """A loader that tags unquoted scalars as `plain`, so that `scalar` decides their type."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        if kind is yaml.ScalarNode and implicit[0]:
            return "plain"
        return super().resolve(kind, value, implicit)


class _Builder:
    def __init__(self) -> None:
        self.lines: dict[KeyPath, int] = {}
        self.nodes = 0

    def build(self, node: yaml.Node, path: KeyPath) -> Any:
        line = node.start_mark.line + 1
        self.nodes += 1
        if len(path) > _MAX_DEPTH or self.nodes > _MAX_NODES:
            raise YamlError("this is too deep or too large for a spec. Check its aliases.", line)
        if node.tag == "plain":
            return scalar(node.value)
        if node.tag == _TAG + "str" and isinstance(node, yaml.ScalarNode):
            return node.value
        if node.tag == _TAG + "seq" and isinstance(node, yaml.SequenceNode):
            return [self.build(item, (*path, str(i))) for i, item in enumerate(node.value)]
        if node.tag == _TAG + "map" and isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        tag = node.tag.replace(_TAG, "!!")
        raise YamlError(f"a spec has no tags such as {tag}. Write the plain value.", line)

    def _mapping(self, node: yaml.MappingNode, path: KeyPath) -> Document:
        merged: Document = {}
        own: Document = {}
        for key_node, value_node in node.value:
            key, line = key_node.value, key_node.start_mark.line + 1
            if not isinstance(key, str):
                raise YamlError("a key should be a name, not a list or a mapping.", line)
            if key in own:
                first = self.lines[(*path, key)]
                raise YamlError(f"{key!r} is already set on line {first}. Remove one.", line)
            if re.match(r"(low|high|step|log):.", key):
                raise YamlError(f"put a space after the colon in {key!r}.", line)
            self.lines[(*path, key)] = line
            value = self.build(value_node, (*path, key))
            if key != "<<":
                own[key] = value
                continue
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise YamlError("`<<` merges mappings only.", line)
                merged = other | merged
        return merged | own


def parse(text: str) -> tuple[Any, dict[KeyPath, int]]:
    """Return the value of a YAML document, and the line of each of its keys."""
    # Text copied from a web page has no-break spaces where YAML needs ordinary ones.
    text = re.sub(r"(?m)^[ \xa0]*(?:[\w-]+:[ \xa0]+)?", lambda m: m[0].replace("\xa0", " "), text)
    text = re.sub(r"(?m)(?<![ \t\xa0])[ \t\xa0]+$", "", text)
    try:
        node = yaml.compose(text, _Composer)
    except yaml.MarkedYAMLError as error:
        raise _to_yaml_error(error, text) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise YamlError("there is a control character here. Remove it.", line) from None
    except RecursionError:
        raise YamlError("this is nested too deeply for a spec.") from None
    builder = _Builder()
    return (None if node is None else builder.build(node, ())), builder.lines


def _to_yaml_error(error: yaml.MarkedYAMLError, text: str) -> YamlError:
    """Convert a PyYAML error to a `YamlError` that suggests a fix."""
    mark, opened = error.problem_mark, error.context_mark
    line = mark.line + 1 if mark else 1
    if mark and text[mark.index : mark.index + 1] == "\t":
        return YamlError("YAML does not allow a tab here. Use spaces.", line)
    since = f" from line {opened.line + 1}" if opened and opened.line + 1 != line else ""
    context = f"{error.context}{since}, " if error.context else ""
    return YamlError(
        f"not valid YAML ({context}{error.problem}). Check indentation, colons and brackets.", line
    )


class _Dumper(yaml.SafeDumper):
    """A dumper that quotes text which `scalar` or another YAML reader would parse as non-text."""

    def represent_text(self, text: str) -> yaml.ScalarNode:
        quoted = scalar(text) != text or not text.isprintable()
        return self.represent_scalar(_TAG + "str", text, style='"' if quoted else None)


_Dumper.add_representer(str, _Dumper.represent_text)


def dump(value: Any, inline: bool = True) -> str:
    """Return YAML that `parse` reads back as `value`.

    If `inline` is true, the innermost lists and mappings are written in flow style.
    """
    return yaml.dump(
        value,
        Dumper=_Dumper,
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None if inline else False,
        width=10_000,
    )
