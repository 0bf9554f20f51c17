import copy
import re
import subprocess
import sys
from pathlib import Path

import pytest

from fairneg.errors import InputError
from search_spaces import Resources, Search, Spec, dump_spec, load_spec, plan_arms, preset_names


def write(folder, text):
    folder.mkdir(exist_ok=True)
    (folder / "spec.yaml").write_text(text, encoding="utf-8")
    return folder / "spec.yaml"


def test_importing_needs_no_torch():
    code = "import sys, search_spaces; search_spaces.Spec(); print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_the_documented_submodules_are_attributes_and_import_no_torch():
    code = (
        "import sys, search_spaces; "
        "assert callable(search_spaces.starter.write_starter); "
        "assert callable(search_spaces.schema.spec_schema); "
        "print('torch' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("preset", preset_names())
def test_a_spec_survives_json_and_yaml(preset, tmp_path):
    spec = load_spec(preset, ["prepare={items: i.csv, groups: [no, '1e3', 01]}"], "rows.csv")
    assert spec.prepare.groups == ("01", "1e3", "no")
    assert Spec.model_validate(spec.model_dump(mode="json")) == spec
    assert load_spec(write(tmp_path, dump_spec(spec))) == spec == load_spec(spec)


def test_the_default_is_quick():
    assert load_spec(None) == load_spec("quick")


def test_a_mapping_is_not_mutated():
    given = {"space": {"dim": (8, 16)}, "methods": {"uns": None}}
    before = copy.deepcopy(given)
    assert load_spec(given, ["base.dim=4", "methods.uns.lr=1"]).methods == {"uns": {"lr": 1}}
    assert given == before


def test_paths_are_relative_to_the_spec_file_or_for_overrides_the_cwd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = write(tmp_path / "specs", "data: ./demo\nprepare: {items: i.csv}\n")
    spec = load_spec("specs/spec.yaml")
    assert (spec.data, spec.prepare.items) == (str(file.parent / "demo"), file.parent / "i.csv")
    spec = load_spec(file, ["data=a.csv", "prepare.items=j.csv"])
    assert (spec.data, spec.prepare.items) == (str(tmp_path / "a.csv"), tmp_path / "j.csv")
    assert load_spec(file, ["data=a.csv"], data="b.csv").data == str(tmp_path / "b.csv")
    assert load_spec(file, data="demo").data == "demo"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", " \t\n"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    file = tmp_path / "spec.yaml"
    text = "base:\n\xa0\xa0l2: 1e-4\nmethods:\n  née: {method: uns}\n"
    file.write_bytes(text.replace("\n", newline).encode(encoding))
    (arm,) = plan_arms(load_spec(file))
    assert (arm.label, arm.slug, arm.fixed["l2"]) == ("née", "nee", 0.0001)


def test_anchors_and_merges(tmp_path):
    text = (
        "methods:\n  fairneg: &a {beta: 0.2, gamma: 0.1}\n  b: {<<: *a, method: fairneg, gamma: 0}"
    )
    entry = load_spec(write(tmp_path, text)).methods["b"]
    assert entry == {"beta": 0.2, "gamma": 0, "method": "fairneg"}


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("trails: 3", 1, "Did you mean 'trials'"),
        ("epochs: 3", 1, "base.epochs"),
        ("trials: 0", 1, "greater than or equal to 1"),
        ("trials: true", 1, "true or false"),
        ("trials: 1\ntrials: 2", 2, "already set on line 2"),
        ("base:\n\tdim: 3", 2, "tab"),
        ("base:\n  dim: 3\n l2: 1", 3, "not valid YAML"),
        ("base: !!python/object/apply:os.getcwd []", 1, "no tags"),
        ("base: &a {dim: *a}", 1, "too deep"),
        ("search:\n  samplr: tpe", 2, "Did you mean 'sampler'"),
        ("prepare:\n  min_cont: 3", 2, "Did you mean 'min_count'"),
        ("resources:\n  gpus: 1.5", 2, "whole number"),
        ("resources:\n  concurrency: 0", 2, "'auto' or"),
        ("objectives: [ndcg@20]", 1, "Did you mean 'ndcg_at_20'"),
        ("objectives: [f1_at_5, f1_at_5]", 1, "twice"),
        ("objectives: []", 1, "at least one"),
        ("methods: {}", 1, "at least one"),
        ("methods:\n  uns: 3", 2, "mapping"),
        ("methods:\n  fairnge: {}", 2, "Did you mean 'fairneg'"),
        ("methods:\n  x:\n    method: fairnge", 3, "Did you mean 'fairneg'"),
        ("methods:\n  uns:\n    method: fairneg", 3, "another label"),
        ("methods:\n  uns:\n    beta: 0.5", 3, "not a setting of uns"),
        ("methods:\n  fairneg:\n    betta: 0.5", 3, "Did you mean 'beta'"),
        ("methods:\n  uns: {}\n  UNS: {method: uns}", 3, "Rename"),
        ("methods:\n  uns:\n    ks: [20]\n  fairneg:", 3, "comparable"),
        ("methods:\n  uns:\n  fairneg:\n    mask_valid: true", 4, "comparable"),
        ("methods: [uns]\nbase:\n  beta: 0.5", 3, "no method of this spec"),
        ("base:\n  epoch: 3", 2, "Did you mean 'epochs'"),
        ("base:\n  dim: [8, 16]", 2, "move it to `space`"),
        ("base:\n  method: uns", 2, "`methods`"),
        ("base:\n  ks: [10]", 2, "needs k = 20"),
        ("base:\n  l2: 0,05", 2, "valid number"),
        ("base:\n  l2: nan", 2, "finite"),
        ("space:\n  seed: [1, 2]", 2, "`seeds`"),
        ("space:\n  ks: [[20], [20, 30]]", 2, "comparable"),
        ("space:\n  mask_valid: [true, false]", 2, "comparable"),
        ("space:\n  dim: []", 2, "empty"),
        ("space:\n  backbone: [mf, lightgnc]", 2, "Did you mean 'lightgcn'"),
        ("space:\n  backbone: {low: 1, high: 2}", 2, "not a number"),
        ("space:\n  beta: [0.5, 2]", 2, "less than or equal to 1"),
        ("space:\n  beta: {low: 0, high: 2}", 2, "less than or equal to 1"),
        ("space:\n  dim: {low: 9, high: 8}", 2, "above high"),
        ("space:\n  dim: {low: 9}", 2, "space.dim.high"),
        ("space:\n  dim:\n    low: 1\n    hihg: 8", 4, "Did you mean 'high'"),
        ("space:\n  dim: {low: 1, high: 8, step: 0.5}", 2, "whole number"),
        ("space:\n  l2: {low: 0, high: 1, step: 5}", 2, "wider"),
        ("space:\n  l2: {low: 0, high: 1, log: true}", 2, "above 0"),
        ("space:\n  l2: {low: 1, high: 2, log: true, step: 1}", 2, "cannot have a step"),
        ("search: {sampler: grid}\nspace:\n  l2: {low: 0, high: 1}", 3, "continuous"),
    ],
)
def test_an_error_names_file_line_and_fix(tmp_path, text, line, words):
    file = write(tmp_path, f"data: demo\n{text}\n")
    with pytest.raises(InputError) as error:
        load_spec(file, ["seeds=1"])
    assert str(error.value).startswith(f"{file}, line {line + 1}: ")
    assert words in str(error.value)


@pytest.mark.parametrize(
    "flag",
    ["space.dim.high=5", "base.dmi=3", "base.dmi=", "methods.nope.dim=3", "serch.seed=1", "data="],
)
def test_an_error_in_an_override_names_the_override(flag):
    with pytest.raises(InputError, match="^" + re.escape(f"`overrides=['{flag}']`: ")):
        load_spec("paper", [flag, "trials=3"])


def test_a_source_that_is_not_a_spec_is_refused(tmp_path):
    for source, words in [
        ("quik", "Did you mean 'quick'"),
        ("ml1m-2", "`data='ml1m-2'`"),
        (tmp_path, "`data`"),
        (write(tmp_path / "a", "user,item\n1,2\n"), "`data`"),
        (write(tmp_path / "b", "# nothing\n"), "empty"),
    ]:
        with pytest.raises(InputError, match=words):
            load_spec(source)


def test_every_key_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "spec.md").read_text(encoding="utf-8")
    for prefix, model in {"": Spec, "search.": Search, "resources.": Resources}.items():
        for name, field in model.model_fields.items():
            assert field.description
            assert f"`{prefix}{name}" in manual


def test_the_manuals_example_loads(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "spec.md").read_text(encoding="utf-8")
    example = re.search(r"```yaml\n(.*?)```", manual, re.DOTALL)[1]
    arms = plan_arms(load_spec(write(tmp_path, example)))
    assert [arm.method for arm in arms] == ["uns", "fairneg", "fairneg"]
