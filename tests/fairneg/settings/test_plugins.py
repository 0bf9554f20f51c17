import re
import sys
import traceback
from pathlib import Path

import pytest
import torch

from fairneg import InputError, plugins, train
from fairneg.methods.registry import find_method
from tests.support.datasets import tastes_dataset

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples" / "own_method"
HEAD = "from fairneg import BprMethod, Method\n"
MINE = HEAD + "class Mine(BprMethod):\n    mark = {}\n"
SMALL = {"dim": 8, "ks": 5, "batch_size": 128}


@pytest.fixture(autouse=True)
def _no_modules_loaded(monkeypatch, tmp_path):
    monkeypatch.setattr(plugins, "_sources", {})
    monkeypatch.chdir(tmp_path)


def test_the_manual_shows_the_example():
    manual = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    for language, name in [("python", "mine.py"), ("yaml", "spec.yaml")]:
        shown = re.search(rf"```{language}\n(.*?)```", manual, re.DOTALL)[1]
        assert shown == (EXAMPLE / name).read_text(encoding="utf-8")


def test_the_example_method_is_fairstatic_at_power_one():
    def users(**settings):
        return train(tastes_dataset(), SMALL | settings, epochs=2).embeddings.users

    with plugins.searching(EXAMPLE):
        torch.testing.assert_close(users(method="mine:Tempered"), users(method="fairstatic"))
        assert not users(method="mine:Tempered", power=0).allclose(users(method="fairstatic"))


def test_the_example_backbone_learns():
    with plugins.searching(EXAMPLE):
        run = train(tastes_dataset(), SMALL, backbone="mine:Cosine", scale=4, epochs=15, lr=0.05)
    assert run.embeddings.items.norm(dim=1).tolist() == pytest.approx([2] * 48, rel=1e-5)
    assert run.valid["recall_at_5"] > 0.5  # Chance is 5 in 41.


@pytest.mark.parametrize(
    ("text", "reference", "words"),
    [
        (HEAD + "class Mine(BprMethod)\n", "own:Mine", r"own\.py, line 2: expected ':'"),
        (HEAD + "\nx = 1 / 0\n", "own:Mine", r"own\.py, line 3: ZeroDivisionError"),
        ("import own_helper\n", "own:Mine", "line 1: .*'own_helper'.*files beside it"),
        ("raise SystemExit(0)\n", "own:Mine", "line 1: SystemExit.*__main__"),
        ("# café\n", "own:Mine", "UTF-8"),
        (MINE, "own:Mien", "Did you mean 'Mine'"),
        (HEAD, "own:Mine", "Define one"),
        ("class Mine: pass\n", "own:Mine", "no subclass of Method"),
        (HEAD + "class Mine(Method): pass\n", "own:Mine", "Define: load_state_dict"),
        (MINE + "    class Config: pass\n", "own:Mine", "subclass of fairneg.TrainConfig"),
        (MINE, "onw:Mine", "no module 'onw'"),
        (MINE, "onw.deep:Mine", "no module 'onw.deep'"),
        (MINE, "src/own:Mine", "without a folder"),
    ],
)
def test_an_import_error_is_explained_and_the_fixed_file_loads(tmp_path, text, reference, words):
    (tmp_path / "own.py").write_bytes(text.encode("latin-1"))
    with plugins.searching(tmp_path):
        with pytest.raises(InputError, match=words):
            find_method(reference)
        (tmp_path / "own.py").write_text(MINE.format(7))
        assert find_method("own.py:Mine").mark == 7


def test_the_search_folder_comes_first_and_shadows_no_package(tmp_path):
    import analysis

    (tmp_path / "specs").mkdir()
    (tmp_path / "analysis.py").write_text(MINE.format("'current'"))
    (tmp_path / "specs" / "analysis.py").write_text(MINE.format("'beside'"))
    with plugins.searching(tmp_path / "specs"):
        assert find_method("analysis:Mine").mark == "beside"
    assert sys.modules["analysis"] is analysis


def test_an_installed_module_is_imported_and_not_copied():
    assert find_method("fairneg.methods.fairstatic:FairStatic") is find_method("fairstatic")
    assert plugins.loaded_sources() == {}


def test_a_traceback_quotes_a_module_that_has_no_file():
    module = plugins.load_source("sent", "def fail():\n    return {}['absent']\n")
    with pytest.raises(KeyError) as error:
        module.fail()
    assert "return {}['absent']" in "".join(traceback.format_exception(error.value))


def own_class(tmp_path, body, base="BprMethod", rest=""):
    lines = "".join(f"    {line}\n" for line in body.splitlines())
    head = "import torch\nfrom fairneg import Backbone, BprMethod, ClosedFormMethod\n"
    (tmp_path / "own.py").write_text(f"{head}{rest}\nclass Own({base}):\n{lines}")
    return {"backbone" if base == "Backbone" else "method": "own:Own", "epochs": 1} | SMALL


@pytest.mark.parametrize(
    ("base", "body", "words"),
    [
        ("BprMethod", "def penality(self, batch): ...", "penality.*Did you mean 'penalty'"),
        ("BprMethod", "@torch.no_grad()\ndef negative(self): ...", "Did you mean 'negatives'"),
        ("BprMethod", "is_determinstic = True", "Did you mean 'is_deterministic'"),
        ("BprMethod", "def calculate_loss(self, batch): ...", "calculate_loss.*penalty"),
        ("ClosedFormMethod", "def fit(self): ...\ndef negatives(self): ...", "BprMethod"),
        ("Backbone", "def forward(self): ...\nis_look_up = True", "Did you mean 'is_lookup'"),
        ("Backbone", "def forward(self): ...\ndef loss(self): ...", "Nothing uses Own.loss"),
    ],
)
def test_a_hook_that_nothing_calls_is_refused(tmp_path, base, body, words):
    with pytest.raises(InputError, match=words):
        train(tastes_dataset(), own_class(tmp_path, body, base))


def test_a_member_that_is_used_is_no_fault_and_an_unused_helper_warns_once(tmp_path, caplog):
    body = """\
weight = 2
@property
def scale(self): return self.weight
@torch.no_grad()
def loss_of(self, batch): return [self.scale for _ in range(1)][0]
def penalty(self, batch): return helper(self, batch) * batch.users.square().mean()
def _private(self): ...
def describe(self): ..."""
    helper = "def helper(method, batch): return method.loss_of(batch)"
    settings = own_class(tmp_path, body, rest=helper)
    assert train(tastes_dataset(), settings).history[0]["loss"] > 0
    (warning,) = caplog.messages
    assert "Nothing uses Own.describe" in warning
