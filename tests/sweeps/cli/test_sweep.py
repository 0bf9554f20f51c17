"""Everything that `fairneg sweep` does before Ray starts."""

import json
import os
import sys

import pytest

from sweeps import plan_sweep
from sweeps.cli import main
from sweeps.state import folder as sweep_folder
from tests.support.sweeps import TINY_SPEC, fairneg, tiny_data, write_spec

PICKY = """
from fairneg.methods.registry import find_method

class Picky(find_method("uns")):
    @classmethod
    def objection(cls, data):
        return "it needs nine groups."
"""


@pytest.fixture
def sweep(tmp_path, tiny, monkeypatch, capsys):
    """Call the command's entry point in an empty folder, where starting Ray fails the test."""
    (tmp_path / "picky_method.py").write_text(PICKY)
    spec = write_spec(tmp_path / "spec.yaml", data=str(tiny))
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started"))
    # `main` reroutes the loggers, which would outlast the test.
    monkeypatch.setattr("sweeps.cli._log_to_stderr", lambda: None)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["fairneg", "sweep", str(spec), *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return call


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--set trails=3", "'trials'"),
        ("--set search.samplr=tpe", "'sampler'"),
        ("--set seeds=0", "seeds"),
        ("--set methods.fairneg.beta=2", "beta"),
        ("--set objectives=[ndgc_at_5]", "ndcg"),
        ("--set methods=[fairnge]", "'fairneg'"),
        ("--set base.ks=[5,49]", "48 items"),
        ("--set methods=[picky_method:Picky]", "nine groups"),
        ("--set resources.cpus=1000", "resources.cpus"),
        ("--data missing.csv", "missing.csv"),
        ("--tracking-uri nosuch://[oops", "--tracking-uri"),
        ("--storage nonsense", "--storage"),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(sweep, tmp_path, arguments, words):
    code, out, err = sweep(*arguments.split(), "--json")
    assert (code, out) == (2, "")
    assert err.startswith("Error: ") and err.count("\n") == 1 and words in err
    assert not contents(tmp_path / "here")


def test_an_unsupported_method_is_left_out_if_others_remain(sweep):
    _, out, _ = sweep("--set", "methods=[picky_method:Picky, uns]", "--dry-run", "--json")
    assert list(json.loads(out)["methods"]) == ["uns"]


@pytest.mark.parametrize("name", ["out", "out/notes.txt", "out/.hidden", "out/sweep.json"])
def test_an_out_that_holds_something_else_is_untouched(sweep, tmp_path, name):
    file = tmp_path / "here" / name
    file.parent.mkdir(exist_ok=True)
    file.write_text('{"mine": 1}')
    before = contents(tmp_path / "here")
    code, _, err = sweep("--out", "out")
    assert code == 2 and "out" in err
    assert contents(tmp_path / "here") == before


def test_only_the_same_or_an_extended_sweep_resumes(sweep, tmp_path, tiny):
    out = tmp_path / "out"
    plan = plan_sweep(TINY_SPEC, data=tiny, out=out)
    sweep_folder.create(
        out, sweep_folder.new_manifest(out, plan.spec, plan.arms, plan.data), plan.data
    )
    before, other = contents(out), tiny_data(tmp_path / "other", other_test=True)
    for change in ("trials=9", "confirm_seeds=3", "resources.concurrency=1"):
        assert json.loads(sweep("--out", out, "--set", change, "--dry-run", "--json")[1])["resumes"]
    for change in ("trials=2", "seeds=3", "base.dim=9", f"data={other}"):
        code, _, err = sweep("--out", out, "--set", change)
        assert code == 2 and f"{change.partition('=')[0]}: was" in err
    assert contents(out) == before
    assert plan_sweep(out / "spec.yaml", out=out).manifest is not None


def test_a_dry_run_prints_the_plan_and_writes_nothing(sweep, tmp_path):
    code, out, _ = sweep("--dry-run")
    assert code == 0 and "uns: 3 configs" in out and "beta: 0.1 to 0.9" in out
    plan = json.loads(sweep("--dry-run", "--json")[1])
    assert (plan["state"], plan["search_runs"], plan["search_epochs"]) == ("planned", 12, 36)
    assert not contents(tmp_path / "here")


def test_a_dry_run_shows_the_bounds_and_one_seed_for_deterministic_methods(sweep):
    options = ["--dry-run", "--set", "rerank_bounds=[0,0.05]", "--set", "space={}", "--set"]
    out = sweep(*options, "methods=[uns,ease]")[1]
    assert "at the bounds 0, 0.05" in out and "2 seeds per config, but 1 for ease" in out
    out = sweep(*options, "methods=[ease]")[1]
    assert "3 runs (1 seed per config)" in out and "on 1 fresh seed\n" in out


@pytest.mark.parametrize("command", ["status", "front", "ui"])
def test_a_folder_that_is_not_a_sweep_is_refused(tmp_path, command):
    done = fairneg(command, tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert str(tmp_path) in done.stderr and "Traceback" not in done.stderr
    assert not contents(tmp_path)


@pytest.mark.parametrize("command", ["", "sweep", "status", "front", "ui"])
def test_help_imports_no_heavy_library(command):
    done = fairneg(*command.split(), "--help", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "typer" in loaded
    assert not loaded & {"torch", "ray", "mlflow", "optuna", "pandas", "numpy", "numba", "pyarrow"}
