"""A JSON Schema of the spec, with which editors complete and check it as it is typed."""

from typing import Any

from fairneg.methods.registry import builtin_methods
from search_spaces.spec import Spec

Schema = dict[str, Any]

_RANGE: Schema = {
    "type": "object",
    "required": ["low", "high"],
    "additionalProperties": False,
    "properties": {
        "low": {"type": "number"},
        "high": {"type": "number"},
        "step": {"type": "number", "exclusiveMinimum": 0},
        "log": {"type": "boolean"},
    },
}
_NAMES: Schema = {"type": ["array", "string"], "items": {"type": ["string", "number"]}}


def _searchable(fixed: Schema) -> Schema:
    forms = [fixed, {"type": "array", "items": fixed, "minItems": 1}, {"$ref": "#/$defs/Range"}]
    return {"description": fixed.get("description", ""), "anyOf": forms}


def _settings(fields: dict[str, Schema], searched: bool, closed: bool) -> Schema:
    known = {key: _searchable(field) if searched else field for key, field in fields.items()}
    return {"type": ["object", "null"], "properties": known, "additionalProperties": not closed}


def spec_schema() -> Schema:
    """It knows the built-in methods. `base` and `space` stay open, for a user's own settings."""
    schema, own = Spec.model_json_schema(), {}
    for name, method in builtin_methods().items():
        fields = method.Config.model_json_schema()["properties"]
        # Defaults differ between methods and backbones, so an editor should offer none.
        own[name] = {
            key: {word: value for word, value in field.items() if word not in ("default", "title")}
            for key, field in fields.items()
        }
        own[name]["ks"] |= {"type": ["array", "integer", "string"]}
    every: dict[str, Schema] = {}
    for key, field in (pair for fields in own.values() for pair in fields.items()):
        # Two methods may give one name different ranges.
        every[key] = field if every.get(key, field) == field else {"anyOf": [every[key], field]}
    properties, parts = schema["properties"], schema["$defs"]
    parts["Range"] = _RANGE
    properties["base"] |= _settings(every, searched=False, closed=False)
    properties["space"] |= _settings(every, searched=True, closed=False)
    properties["objectives"] |= _NAMES
    properties["time_budget"]["anyOf"].append({"type": "string"})
    properties["constraints"]["additionalProperties"] = {"type": ["number", "object"]}
    properties["methods"] |= {
        "type": ["object", "array", "string"],
        "properties": {name: _settings(fields, True, closed=True) for name, fields in own.items()},
        "additionalProperties": _settings(every, searched=True, closed=False),
    }
    for key in ("groups", "columns"):
        parts["DataOptions"]["properties"][key]["anyOf"] = [_NAMES, {"type": "null"}]
    for name in ("DataOptions", "Search", "Resources"):
        parts[name]["type"] = ["object", "null"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
