"""The example of docs/extending.md in a sweep."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from analysis.front import read_front
from analysis.pareto import costs_of
from analysis.tracking.records import RecordStore
from fairneg import InputError, load_data, plugins, train
from fairneg.data import save_data
from sweeps import driver
from sweeps.plan import plan_sweep
from tests.support.sweeps import fairneg, undominated

EXAMPLE = Path(__file__).parents[3] / "examples" / "own_method"
SMALL = [
    "objectives=[ndcg_at_5, rsp_at_5]",
    "base={epochs: 2, dim: 8, ks: [5], batch_size: 128, engine: torch}",
    "trials=2",
    "seeds=1",
    "confirm_seeds=1",
]


@pytest.fixture
def spec(tmp_path, monkeypatch):
    monkeypatch.setattr(plugins, "_sources", {})
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(EXAMPLE, tmp_path / "own") / "spec.yaml"


@pytest.fixture
def warnings(monkeypatch):
    seen = []
    monkeypatch.setattr("sweeps.state.plugin_sources.log.warning", lambda f, *a: seen.append(f % a))
    return seen


@pytest.fixture
def start(monkeypatch):
    """Start a sweep, and interrupt it where Ray would begin."""

    def interrupt(*_):
        raise KeyboardInterrupt

    def start(*arguments, **options):
        with pytest.raises(KeyboardInterrupt):
            driver.run_sweep(*arguments, **options, quiet=True)

    monkeypatch.setattr(driver._Driver, "_train", interrupt)
    return start


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.slow
@pytest.mark.ray
def test_the_example_is_swept_moved_and_retrained(spec, tiny, tmp_path):
    groups = np.repeat(np.arange(3, dtype=np.int32), 16)
    three = replace(load_data(tiny), group_names=("a", "b", "c"), item_groups=groups)
    save_data(three, tmp_path / "three")
    few = [*SMALL, "trials=1", "methods.reg={}", "resources.concurrency=1"]
    flags = [f"--set={each}" for each in few]
    done = fairneg("sweep", spec, "--data", "three", "--out", "out", "--json", *flags)
    assert done.returncode == 0, done.stderr
    assert "Leaving out reg" in done.stderr
    counts = json.loads(done.stdout)["configs"]
    assert (counts["done"], counts["failed"]) == (3, 0)

    moved = (tmp_path / "out").rename(tmp_path / "moved")
    shutil.rmtree(spec.parent)
    configs = read_front(moved)["configs"]
    costs = [(-each["valid"]["ndcg_at_5"], each["valid"]["rsp_at_5"]) for each in configs]
    assert [each["on_front"] for each in configs] == undominated(costs)

    plan = plan_sweep(moved / "spec.yaml", overrides=["trials=3"])
    assert (plan.out, plan.manifest is not None) == (moved, True)
    config = next(each for each in RecordStore(moved).configs() if each.label == "tempered-cosine")
    (swept,) = [each for each in configs if each["id"] == config.id]
    with plugins.searching(moved):
        again = train(moved / "data", config.settings, seed=0)
    assert again.valid["ndcg_at_5"] == pytest.approx(swept["valid"]["ndcg_at_5"])


def test_exposure_objectives_have_their_directions():
    even = {"rsp_at_5": 0.1, "gini_at_5": 0.2, "coverage_at_5": 0.9}
    skewed = {"rsp_at_5": 0.5, "gini_at_5": 0.8, "coverage_at_5": 0.3}
    better, worse = costs_of([even, skewed], tuple(even))
    assert (better < worse).all()


@pytest.mark.parametrize("edited", ["own", "out"])
def test_a_changed_module_gets_one_warning_and_no_text_is_lost(spec, tiny, start, warnings, edited):
    start(spec, data=tiny, out="out", overrides=SMALL)
    edit(Path(edited, "mine.py"), "scale**0.5", "scale**0.25")
    for _ in range(2):
        start(Path(edited, "spec.yaml"), data=tiny, out="out", overrides=SMALL)
    (warning,) = warnings
    assert "mine.py has changed" in warning
    first, second = sorted(Path("out/modules").iterdir())
    assert str(first) in warning
    assert first.read_text() == (EXAMPLE / "mine.py").read_text()
    assert "scale**0.25" in second.read_text() == Path("out/mine.py").read_text()


def test_a_changed_space_is_another_sweep(spec, tiny, start):
    start(spec, data=tiny, out="out", overrides=SMALL)
    edit(spec.with_name("mine.py"), '"high": 2', '"high": 1')
    with pytest.raises(InputError, match="`space` in the class of mine:Tempered"):
        plan_sweep(spec, data=tiny, out="out", overrides=SMALL)


def test_only_the_modules_that_a_spec_names_are_sent_to_workers(spec, tiny):
    plugins.load_source("unrelated", "")
    only_backbone = [*SMALL, "methods=[uns]", "space.backbone=[mf, mine:Cosine]"]
    assert list(plan_sweep(spec, data=tiny, overrides=only_backbone).sources) == ["mine"]
    assert plan_sweep(spec, data=tiny, overrides=[*SMALL, "methods=[uns]"]).sources == {}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("(BprMethod):", "(BprMethod)", r"spec\.yaml, line 11: .*mine\.py, line 17"),
        ("class Cosine(", "class Cosines(", r"spec\.yaml, line 14: .*Did you mean 'Cosines'"),
    ],
)
def test_a_broken_module_stops_the_sweep_before_it_writes(spec, old, new, words):
    edit(spec.with_name("mine.py"), old, new)
    with pytest.raises(InputError, match=words):
        driver.run_sweep(spec, out="out")
    assert not Path("out").exists()
