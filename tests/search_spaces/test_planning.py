import itertools
import json

import pytest

from fairneg.methods.registry import builtin_methods
from fairneg.training.resolve_config import resolve
from search_spaces import Choice, Range, load_spec, plan_arms


def plan(**spec):
    return {arm.label: arm for arm in plan_arms(load_spec(spec))}


def test_the_paper_preset_is_the_appendix():
    uns, _, fairneg = plan_arms(load_spec("paper"))
    assert {key: each.grid() for key, each in fairneg.space.items()} == {
        "beta": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9],
        "dim": [10, 20, 30, 40, 50, 60, 70, 80],
        "gamma": [0, 0.05, 0.1, 0.15, 0.2],
        "l2": [0.01, 0.05, 0.1, 0.5],
    }
    assert list(fairneg.space) == ["beta", "dim", "gamma", "l2"]
    assert (uns.size, uns.budget, fairneg.size, fairneg.budget) == (32, 32, 1440, 40)


def test_size_counts_the_distinct_valid_configs():
    space = {"l2": [0, 0.0, 1], "dim": {"low": 2, "high": 9, "step": 3}, "backbone": ["mf"]}
    arm = plan(space=space)["uns"]
    points = itertools.product(*(each.grid() for each in arm.space.values()))
    settings = [arm.settings(dict(zip(arm.space, point, strict=True))) for point in points]
    assert len({resolve(json.loads(json.dumps(each))) for each in settings}) == arm.size == 6
    assert arm.space["dim"].high == 8


def test_precedence_and_method_specific_keys():
    arms = plan(
        base={"dim": 8, "lr": 0.1, "tau": 1},
        space={"dim": [4, 16], "beta": [0.2, 0.4]},
        methods={"uns": {"lr": [0.3, 0.4]}, "x": {"method": "fairneg", "dim": 32}},
    )
    assert arms["uns"].fixed == {"ks": [20, 30]}
    assert arms["uns"].space == {"dim": Choice((4, 16)), "lr": Choice((0.3, 0.4))}
    assert arms["x"].settings({"beta": 0.2}) == {
        "method": "fairneg",
        "dim": 32,
        "lr": 0.1,
        "tau": 1.0,
        "ks": [20, 30],
        "beta": 0.2,
    }


def test_only_an_empty_entry_takes_the_default_space():
    assert list(plan(methods={"fairneg": None})["fairneg"].space) == ["beta", "gamma"]
    assert list(plan(base={"beta": 0.5})["fairneg"].space) == ["gamma"]
    assert plan(methods={"fairneg": {"tau": 1}})["fairneg"].space == {}
    assert plan(search={"sampler": "grid"})["fairneg"].budget == 1


@pytest.mark.parametrize("name", builtin_methods())
def test_every_method_has_a_valid_start_config(name):
    arm = plan(methods=[name])[name]
    assert resolve(arm.settings(arm.start)).method == name


def test_a_range_has_its_settings_type():
    bounds = {"low": 1, "high": 2}
    space = plan(space={"l2": bounds, "dim": {"low": 1.0, "high": 2.0}, "eval_users": bounds})[
        "uns"
    ].space
    assert space["l2"] == Range(1.0, 2.0)
    assert space["dim"] == space["eval_users"] == Range(1, 2, 1, is_int=True)


def test_the_start_is_nearest_to_the_defaults():
    default = resolve({"method": "uns", "backbone": "lightgcn"}).dim
    around = {"dim": {"low": 1, "high": 500}}
    arm = plan(base={"backbone": "lightgcn"}, space=around)["uns"]
    assert (arm.start, arm.starts_at_defaults) == ({"dim": default}, True)
    arm = plan(space=around | {"backbone": ["lightgcn"]})["uns"]
    assert (arm.start["dim"], arm.starts_at_defaults) == (default, False)
    arm = plan(space={"dim": [2, 4]})["uns"]
    assert (arm.start, arm.starts_at_defaults) == ({"dim": 4}, False)


@pytest.mark.parametrize(
    ("objectives", "base", "ks"),
    [
        (["ndcg_at_20", "gini_at_30"], {}, [20, 30]),
        (["ndcg_at_30"], {}, [30, 20]),
        (["ndcg_at_10", "gini_at_5"], {}, [10, 5]),
        (["ndcg_at_10"], {"ks": [5, 10]}, [5, 10]),
    ],
)
def test_ks_cover_the_objectives(objectives, base, ks):
    assert plan(objectives=objectives, base=base)["uns"].fixed["ks"] == ks


def test_a_method_beside_the_spec(tmp_path):
    (tmp_path / "spec_neighbour.py").write_text(
        "from fairneg import BprMethod\n"
        "class Mine(BprMethod):\n"
        "    has_backbone = False\n"
        "    space = {'lr': [0.1, 0.2]}\n"
    )
    (tmp_path / "s.yaml").write_text(
        "space: {backbone: [mf, lightgcn], dim: [4, 8]}\n"
        "methods:\n  spec_neighbour:Mine: {}\n  uns:"
    )
    mine, uns = plan_arms(load_spec(tmp_path / "s.yaml"))
    assert (mine.slug, list(mine.space)) == ("spec_neighbour-mine", ["dim", "lr"])
    assert list(uns.space) == ["backbone", "dim"]
