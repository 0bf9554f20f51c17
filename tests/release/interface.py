"""Describe the public interface as JSON values, and find what a later description has broken."""

import importlib
import inspect
import json
import pkgutil
import re
from inspect import Parameter

import pydantic

import fairneg
from tests.release.commands import output_of

_PACKAGES = ("fairneg", "search_spaces", "analysis", "sweeps")
_PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")
_BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def breaks(old, new, place=""):
    """A line for each promise of `old` that `new` does not keep.

    A mapping may gain keys. A list under `positional` may grow at its end, one under `required`
    may only shrink, and one under `includes` may only grow. Any other value must stay.
    """
    key = place.rpartition(" > ")[2]
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{place} > {name}: is gone" for name in old if name not in new]
        for name in (name for name in old if name in new):
            found += breaks(old[name], new[name], f"{place} > {name}")
        return found
    if isinstance(old, list) and isinstance(new, list):
        if key == "required":
            return [f"{place}: now also {name}" for name in new if name not in old]
        if key == "includes":
            return [f"{place}: no longer {name}" for name in old if name not in new]
        if key == "positional" and new[: len(old)] == old:
            return []
    return [] if old == new else [f"{place}: was {old}, now {new}"]


def _plain(value):
    return json.loads(json.dumps(value, default=lambda _: "an object"))


def _is_ours(cls):
    return cls.__module__.partition(".")[0] in _PACKAGES


def _is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def describe_function(function):
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind not in _VARIADIC]
    by_name = [each.name for each in parameters if each.kind in _BY_NAME]
    return {
        "positional": [each.name for each in parameters if each.kind in _BY_POSITION],
        "required": [each.name for each in named if each.default is Parameter.empty],
        "includes": by_name + [each.kind.name for each in parameters if each.kind in _VARIADIC],
        "defaults": {p.name: _plain(p.default) for p in named if p.default is not Parameter.empty},
    }


def _describe_fields(model):
    fields = model.model_fields
    optional = {name: field for name, field in fields.items() if not field.is_required()}
    defaults = {name: f.get_default(call_default_factory=True) for name, f in optional.items()}
    return {
        "includes": list(fields),
        "required": [name for name in fields if name not in optional],
        "defaults": _plain(defaults),
    }


def describe_class(cls):
    """The constructor, and the members that our packages define; not those of torch or Ray."""
    ours = [base for base in cls.__mro__ if _is_ours(base)]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    if issubclass(cls, pydantic.BaseModel):
        names -= set(dir(pydantic.BaseModel))
    names = sorted(name for name in names if not name.startswith("_") or name in _PROTOCOLS)
    members = {name: getattr(cls, name, None) for name in names}
    methods = {name: each for name, each in members.items() if _is_method(each)}
    bases = (b for b in cls.__mro__[1:] if b.__name__ in fairneg.__all__ or not _is_ours(b))
    found = {
        "bases": {"includes": [base.__name__ for base in bases]},
        "members": {"includes": names},
        "methods": {name: describe_function(each) for name, each in methods.items()},
        "abstract": {"required": sorted(getattr(cls, "__abstractmethods__", ()))},
    }
    if issubclass(cls, pydantic.BaseModel):
        found["fields"] = _describe_fields(cls)
    elif any({"__init__", "__new__"} & vars(base).keys() for base in ours):
        found["constructor"] = describe_function(cls)
    if issubclass(cls, tuple):
        found["unpacks_to"] = list(cls._fields)
    return found


def describe_name(reference):
    """Describe `module:name`."""
    module, _, name = reference.partition(":")
    value = getattr(importlib.import_module(module), name)
    if inspect.isclass(value) and _is_ours(value):
        return describe_class(value)
    if inspect.isroutine(value):
        return describe_function(value)
    return {"includes": list(value)} if isinstance(value, dict | list | tuple) else {}


def builtin_classes():
    """Each method and backbone that a spec can name as `module:Class`, with its short name."""
    found = {}
    for package in map(importlib.import_module, ("fairneg.methods", "fairneg.backbones")):
        for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}."):
            for name, value in vars(importlib.import_module(module.name)).items():
                if (
                    inspect.isclass(value)
                    and issubclass(value, fairneg.Method | fairneg.Backbone)
                    and value.__module__ == module.name
                ):
                    found[f"{module.name}:{name}"] = vars(value).get("name")
    return found


def _help_entries(text, heading):
    """The left column of a section of `--help`, each with its description."""
    section = re.search(rf"^{heading}:\n((?: .*\n)*)", text, re.M)
    entries = re.split(r"^  (?=\S)", section[1], flags=re.M)[1:] if section else []
    pairs = (re.split(r"\s{2,}|\n", entry, maxsplit=1) for entry in entries)
    return [(left, " ".join(right.split())) for left, right in pairs]


def describe_command(*words):
    """A command's arguments, flags and subcommands, as `--help` lists them."""
    text = output_of(*words, "--help")
    flags, required, defaults = {}, [], {}
    for left, description in _help_entries(text, "Options"):
        parts = left.replace(", ", " ").replace(" / ", " ").split()
        names = [part for part in parts if part.startswith("-")]
        flags |= dict.fromkeys(names, "switch" if names == parts else "takes a value")
        if re.search(r"required\]$", description):
            required.append(names[0])
        if default := re.search(r"\[default: ([^\];]*)[^\]]*\]$", description):
            defaults[names[0]] = default[1]
    arguments = []
    for number, (left, description) in enumerate(_help_entries(text, "Arguments"), 1):
        arguments.append(left.split()[0].strip("[]{}"))
        if re.search(r"required\]$", description):
            required.append(f"argument {number}")
    commands = [name for name, _ in _help_entries(text, "Commands")]
    return {
        "positional": arguments,
        "required": required,
        "flags": flags,
        "defaults": defaults,
        "commands": {name: describe_command(*words, name) for name in commands},
    }


def describe_json(value):
    """The keys of a JSON value at every depth, and the kinds of their values. Null is any kind."""
    found = set()

    def visit(value, path):
        found.add(path)
        if isinstance(value, dict):
            for key, each in value.items():
                visit(each, f"{path}.{key}")
        elif isinstance(value, list):
            for each in value:
                visit(each, f"{path}[]")
        elif value is not None:
            kinds = {bool: "boolean", int: "number", float: "number", str: "text"}
            found.add(f"{path}: {kinds[type(value)]}")

    visit(value, "")
    return {"includes": sorted(found - {""})}
