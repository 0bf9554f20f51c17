"""The saved views say how many configs they have, and fit in MLflow's tags."""

import json

import pytest

from analysis.tracking.shared_view import run_note, view_tags
from fairneg.metrics.builtin import BUILTIN_METRICS

SPEC = {"objectives": ["ndcg_at_5", "recall_disp_at_5"], "methods": {"uns": {}, "ease": {}}}
MANIFEST = {"name": "s", "spec": SPEC, "created": "2026-01-01"}


def configs(on_front, on_method_front, done, **tags):
    flags = (
        {"on_front": n < on_front, "on_method_front": n < on_method_front} for n in range(done)
    )
    shared = {"state": "done", "method": "ease"} | tags
    return [shared | {key: str(value).lower() for key, value in each.items()} for each in flags]


def views(tags):
    stored = map(json.loads, view_tags(MANIFEST, tags).values())
    return [json.loads(view["state"]) | {"name": view["name"]} for view in stored]


@pytest.mark.parametrize(
    ("tags", "name", "flag"),
    [
        (configs(20, 100, 261), "Fronts by method: all 100", "on_method_front"),
        (configs(20, 101, 261), "Pareto front: all 20", "on_front"),
        (configs(101, 150, 261), "Pareto front: 101, loaded 100 at a time", "on_front"),
        (None, "Pareto front so far, 100 at a time", "on_front"),
    ],
)
def test_the_first_view_is_the_largest_front_that_loads_whole(tags, name, flag):
    first, _, everything = views(tags)
    assert first["name"] == name
    assert first["searchFilter"] == f"tags.{flag} = 'true' and tags.level = 'config'"
    assert "100 at a time" in everything["name"] and "'config'" in everything["searchFilter"]


def test_a_missed_bound_gets_the_first_column_and_a_place_in_the_legend():
    view = views(configs(1, 2, 3, missed_bound="true"))[0]
    assert view["columnOrder"][:2] == ["attributes.`Run Name`", "tags.`missed_bound`"]
    assert view["compareRunSections"][0]["name"].endswith("A missed bound is red, ease is orange")


def test_only_our_own_description_of_a_run_is_replaced():
    ours = run_note("s", "1", "#/old")
    assert run_note("s", "1", "#/new", ours) == ours.replace("#/old", "#/new")
    assert run_note("s", "1", "#/new", f"{ours} Looks good.") == f"{ours} Looks good."


def test_the_view_of_the_widest_sweep_fits_in_a_tag():
    objectives = [f"{name}_at_1000" for name in sorted(BUILTIN_METRICS, key=len, reverse=True)]
    names = {f"a_long_setting_name_{number}": None for number in range(99)}
    spec = {"objectives": objectives, "methods": names}
    assert (
        max(map(len, view_tags(MANIFEST | {"spec": spec, "spaces": {"m": names}}).values())) < 5000
    )
