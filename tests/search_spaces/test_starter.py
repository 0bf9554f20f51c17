"""The starter spec, the JSON Schema, and the checks that need the data."""

import json
from pathlib import Path
from types import SimpleNamespace

import jsonschema
import psutil
import pytest

import search_spaces
from fairneg import InputError, train
from fairneg.data import DataOptions
from search_spaces import load_spec, preset_names, yaml_text
from search_spaces.schema import spec_schema
from search_spaces.starter import write_starter
from sweeps import plan_sweep, run_sweep
from sweeps.cli.data_options import FLAGS, as_overrides

VALIDATOR = jsonschema.Draft202012Validator(spec_schema())
ROWS = "".join(f"u{u},i{(u + n) % 12},{'ab'[(u + n) % 2]}\n" for u in range(30) for n in range(8))


@pytest.fixture
def clicks(tmp_path):
    file = tmp_path / "my #1: é.csv"
    file.write_text("who,item,group\n" + ROWS.replace(",a\n", ',"a\u2028b: [x"\n'))
    return file


@pytest.mark.parametrize("name", preset_names())
def test_the_schema_accepts_each_preset_as_written_and_as_stored(name):
    file = Path(search_spaces.__file__).with_name("presets") / f"{name}.yaml"
    VALIDATOR.validate(yaml_text.parse(file.read_text())[0])
    VALIDATOR.validate(yaml_text.parse(search_spaces.dump_spec(load_spec(name)))[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec",
    [
        {"trails": 3},
        {"trials": 0},
        {"search": {"sampler": "best"}},
        {"base": {"dim": "wide"}},
        {"space": {"l2": {"low": 1}}},
        {"methods": {"fairneg": {"beta": [0.5, 2]}}},
        {"methods": {"uns": {"beta": 0.5}}},
        {"prepare": {"head_share": 2}},
    ],
)
def test_the_schema_refuses_what_loading_refuses(spec):
    jsonschema.Draft202012Validator.check_schema(VALIDATOR.schema)
    assert not VALIDATOR.is_valid(spec)
    with pytest.raises(InputError):
        load_spec(spec)


def test_the_starter_fits_a_small_catalogue_and_moves_with_its_folder(clicks, tmp_path):
    written = write_starter(clicks, tmp_path / "sweep.yaml", user_col="who", split_seed=3)
    schema = json.loads(written["schema"].read_text())
    jsonschema.validate(yaml_text.parse(written["spec"].read_text())[0], schema)
    with pytest.raises(InputError, match="never overwritten"):
        write_starter("demo", written["spec"])
    moved = tmp_path.rename(tmp_path.with_name("moved-starter"))
    plan = plan_sweep(moved / "sweep.yaml", out=moved / "out")
    assert plan.spec.objectives == ("ndcg_at_3", "recall_disp_at_3")
    assert (plan.data.n_items, plan.data.origin["split_seed"]) == (12, 3)


def test_every_data_option_is_a_flag_and_reaches_a_spec():
    assert set(FLAGS) == set(DataOptions.model_fields)
    options = {"user_col": 'a "b" 😀', "groups": "007,null", "min_rating": 1e-05, "test": Path("t")}
    assert load_spec({}, as_overrides(options)).prepare == DataOptions(
        **options | {"test": Path("t").resolve()}
    )


@pytest.mark.parametrize("lines", ["base: {ks: [20]}", "objectives: [ndcg_at_13]"])
def test_a_k_above_the_items_names_its_line(lines, clicks, tmp_path):
    (tmp_path / "s.yaml").write_text(f"prepare: {{user_col: who}}\n{lines}")
    with pytest.raises(InputError, match=r"s.yaml, line 2: .* above the 12 items"):
        plan_sweep(tmp_path / "s.yaml", data=clicks)


def test_work_that_cannot_fit_in_memory_is_refused_before_it_starts(clicks, tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=2 * 10**7))
    with pytest.raises(InputError, match="dim 4096 .* of memory"):
        train("demo", dim=4096, device="cpu")
    with pytest.raises(InputError, match="dim 4096 .* of memory"):
        run_sweep({"space": {"dim": [8, 4096]}, "base": {"device": "cpu"}}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=1000))
    with pytest.raises(InputError, match="Reading .* of memory"):
        train(clicks)
