from pathlib import Path

import pytest

from fairneg.methods.registry import builtin_methods
from fairneg.training.resolve_config import resolve
from search_spaces import load_spec, plan_arms, preset_names


def arms_of(preset, *overrides):
    return {arm.label: arm for arm in plan_arms(load_spec(preset, overrides))}


def start_config(arm):
    return resolve(arm.settings(arm.start)).model_dump()


@pytest.mark.parametrize("preset", preset_names())
def test_every_preset_plans_and_is_listed(preset):
    arms = arms_of(preset)
    assert "uns" in arms
    assert all(start_config(arm)["method"] == arm.method for arm in arms.values())
    manual = (Path(__file__).parents[2] / "docs" / "spec.md").read_text(encoding="utf-8")
    (row,) = [line for line in manual.splitlines() if f"presets/{preset}.yaml" in line]
    assert f"`{load_spec(preset).data}`" in row


@pytest.mark.parametrize("preset", ["ablation", "beta", "gamma", "seeds", "gradients"])
def test_a_grid_preset_runs_every_point(preset):
    assert not load_spec(preset).search.prune
    assert all(arm.budget == arm.size for arm in arms_of(preset).values())


@pytest.mark.parametrize("backbone", ["mf", "lightgcn"])
def test_each_ablation_removes_one_component(backbone):
    arms = arms_of("ablation", f"base.backbone={backbone}")
    assert {arm.size for arm in arms.values()} == {1}
    full_method = start_config(arms["fairneg"])
    changes = {
        label: {key: value for key, value in start_config(arm).items() if value != full_method[key]}
        for label, arm in arms.items()
        if label.startswith("no-")
    }
    assert changes == {
        "no-dynamics": {"alpha": 0},
        "no-importance": {"beta": 1},
        "no-momentum": {"gamma": 0},
    }


@pytest.mark.parametrize(
    ("key", "values"), [("beta", [0.1, 0.3, 0.5, 0.7, 0.9]), ("gamma", [0, 0.05, 0.1, 0.15, 0.2])]
)
def test_the_grids_are_the_papers(key, values):
    space = arms_of(key)["fairneg"].space
    assert {name: each.grid() for name, each in space.items()} == {key: values}


def test_seeds_and_gradients_search_nothing():
    assert not any(arm.space for name in ("seeds", "gradients") for arm in arms_of(name).values())
    assert all(start_config(arm)["log_gradients"] for arm in arms_of("gradients").values())


def test_all_gives_every_method_the_same_budget():
    arms = arms_of("all")
    assert sorted(arms) == sorted(builtin_methods())
    assert {arm.budget for arm in arms.values() if arm.space} == {40}
    assert [label for label, arm in arms.items() if not arm.space] == ["pop"]
    for name, method in builtin_methods().items():
        assert arms[name].space.keys() >= method.space.keys()
