"""A JSON Schema of the spec, for completion and validation in editors."""

from itertools import product
from typing import Any

from search_spaces.notation import Bounds
from search_spaces.spec import Spec

Schema = dict[str, Any]

_NAMES: Schema = {"type": ["array", "string"], "items": {"type": ["string", "number"]}}


def _searchable(fixed: Schema) -> Schema:
    """Extend a setting's schema to accept a list of values or a range as well."""
    forms = [fixed, {"type": "array", "items": fixed, "minItems": 1}, {"$ref": "#/$defs/Range"}]
    return {"description": fixed.get("description", ""), "anyOf": forms}


def _settings(fields: dict[str, Schema], searched: bool, closed: bool) -> Schema:
    known = {key: _searchable(field) if searched else field for key, field in fields.items()}
    return {"type": ["object", "null"], "properties": known, "additionalProperties": not closed}


def spec_schema() -> Schema:
    """Build the JSON Schema of a spec.

    The schema covers the settings of the built-in methods. `base` and `space` also accept unknown
    keys, which may be settings of a user's own method or backbone.

    Returns:
        The schema as JSON values, in draft 2020-12.
    """
    from fairneg.methods.registry import builtin_methods  # It imports torch.

    schema, by_method = Spec.model_json_schema(), {}
    for name, method in builtin_methods().items():
        fields = method.Config.model_json_schema()["properties"]
        for field, keyword in product(fields.values(), ("default", "title")):
            field.pop(keyword, None)  # Defaults differ between methods, so an editor offers none.
        by_method[name] = fields
        by_method[name]["ks"] |= {"type": ["array", "integer", "string"]}
    all_fields: dict[str, Schema] = {}
    for key, field in (pair for fields in by_method.values() for pair in fields.items()):
        # Two methods may give one name different ranges.
        all_fields[key] = (
            field if all_fields.get(key, field) == field else {"anyOf": [all_fields[key], field]}
        )
    properties, definitions = schema["properties"], schema["$defs"]
    definitions["Range"] = Bounds.model_json_schema()
    properties["base"] |= _settings(all_fields, searched=False, closed=False)
    properties["space"] |= _settings(all_fields, searched=True, closed=False)
    properties["objectives"] |= _NAMES
    properties["rerank_bounds"]["anyOf"].append({"type": ["number", "null"]})
    properties["time_budget"]["anyOf"].append({"type": "string"})
    properties["constraints"]["additionalProperties"] = {"type": ["number", "object"]}
    properties["methods"] |= {
        "type": ["object", "array", "string"],
        "properties": {
            name: _settings(fields, searched=True, closed=True)
            for name, fields in by_method.items()
        },
        "additionalProperties": _settings(all_fields, searched=True, closed=False),
    }
    # Programs read the samplers from `enum`, so the schema knows only the built-in ones.
    sampler = definitions["Search"]["properties"]["sampler"]
    sampler |= sampler.pop("anyOf")[0]
    for key in ("groups", "columns"):
        definitions["DataOptions"]["properties"][key]["anyOf"] = [_NAMES, {"type": "null"}]
    for name in ("DataOptions", "Search", "Resources"):
        definitions[name]["type"] = ["object", "null"]
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
