"""The spec of a sweep: its schema, its presets, and the search space of each method.

Importing this package does not import torch. The functions that look up methods do: `load_spec`,
`plan_arms`, `schema.spec_schema` and `starter.write_starter`.
"""

from search_spaces import schema as schema
from search_spaces import starter as starter
from search_spaces.arm import Arm
from search_spaces.dimensions import Choice, Dimension, Range
from search_spaces.draft import preset_names
from search_spaces.loading import dump_spec, load_spec
from search_spaces.overrides import parse_overrides
from search_spaces.planning import plan_arms
from search_spaces.spec import Resources, Search, Spec

__all__ = [
    "Arm",
    "Choice",
    "Dimension",
    "Range",
    "Resources",
    "Search",
    "Spec",
    "dump_spec",
    "load_spec",
    "parse_overrides",
    "plan_arms",
    "preset_names",
]
