"""All that the release offered is still there, and can be called as before. Additions pass."""

import dataclasses
import importlib
from importlib.metadata import entry_points

import pytest

import fairneg
import search_spaces
from tests.release import interface, observations
from tests.release.interface import breaks
from tests.release.stored import V1, read_json, unpack

RELEASED = read_json(V1 / "interface.json")


def assert_kept(part, now):
    found = breaks(RELEASED[part], now, part)
    assert not found, "\n".join(found)


def test_public_names_keep_their_arguments_and_members():
    assert_kept("names", {name: interface.describe_name(name) for name in RELEASED["names"]})


def test_instances_keep_their_attributes(data, tmp_path):
    assert_kept("attributes", observations.attributes(data, unpack("model", tmp_path)))


def test_built_in_classes_keep_their_places():
    for reference, short_name in RELEASED["classes"].items():
        module, _, name = reference.partition(":")
        found = getattr(importlib.import_module(module), name)
        assert issubclass(found, fairneg.Method | fairneg.Backbone)
        if short_name is not None:
            assert found.name == short_name
            is_method = issubclass(found, fairneg.Method)
            own = {"method": reference} if is_method else {"method": "uns", "backbone": reference}
            assert search_spaces.plan_arms(search_spaces.load_spec({"methods": {"own": own}}))


def test_commands_keep_their_arguments_and_flags():
    assert_kept("commands", interface.describe_command())
    (script,) = set(entry_points(group="console_scripts", name="fairneg"))
    assert script.value == "sweeps.cli:main"


def test_train_settings_keep_their_defaults(data):
    methods = RELEASED["spec"]["methods"]["includes"]
    assert_kept("train_defaults", observations.train_defaults(data, methods))


def test_spec_keys_and_presets_stay():
    assert_kept("spec", observations.spec_keys())
    for preset in RELEASED["spec"]["presets"]["includes"]:
        search_spaces.load_spec(preset)


def test_commands_keep_their_json_keys():
    assert_kept("json", observations.json_keys(observations.command_outputs()))


def test_tables_keep_their_columns(finished):
    assert_kept("columns", observations.table_columns(finished))


@pytest.mark.parametrize(
    ("later", "is_compatible"),
    [
        (lambda a, b=1, *, c=2: None, True),
        (lambda a, b=1, d=0, *, e=0, c=2: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, b=1: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, d=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, d: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=5, *, c=2: None, False),
    ],
)
def test_the_check_tells_a_new_argument_from_a_broken_call(later, is_compatible):
    before = interface.describe_function(lambda a, b=1, *, c=2: None)
    assert (not breaks(before, interface.describe_function(later))) == is_compatible


def test_the_check_tells_a_new_field_or_key_from_a_lost_one():
    def record(*fields):
        made = dataclasses.make_dataclass("Record", fields)
        made.__module__ = "fairneg"
        return interface.describe_class(made)

    assert not breaks(record("a", "b"), record("a", "b", ("c", int, 0)))
    assert breaks(record("a", "b"), record("b", "a"))
    assert breaks(record("a", "b"), record("a", "b", "c"))
    before = interface.describe_json({"rows": [{"a": 1, "b": None}]})
    assert not breaks(before, interface.describe_json({"rows": [{"a": 0.5, "b": "x", "c": 1}]}))
    assert breaks(before, interface.describe_json({"rows": [{"a": 1}]}))
    assert breaks(before, interface.describe_json({"rows": [{"a": "1", "b": None}]}))
