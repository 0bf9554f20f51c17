"""A user's Optuna sampler, as `search.sampler`."""

import pytest

from fairneg import InputError, plugins
from sweeps import run_sweep
from tests.support.sweeps import TINY_SPEC
from tests.sweeps.search.test_coordinator import points, simulate

SOURCE = """
import optuna


class Halving(optuna.samplers.RandomSampler):
    def sample_independent(self, study, trial, name, distribution):
        return max(distribution.high / 2 ** len(study.trials), distribution.low)


class Seedless(Halving):
    def __init__(self):
        super().__init__()


class NoSampler:
    pass
"""


@pytest.fixture(autouse=True)
def _module(tmp_path, monkeypatch):
    monkeypatch.setattr(plugins, "_sources", {})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_samplers.py").write_text(SOURCE)


def test_it_proposes_every_trial_after_the_defaults(tmp_path):
    space = {"l2": {"low": 0.001, "high": 1.0}}
    coordinator = simulate(tmp_path / "s", "my_samplers:Halving", trials=5, space=space)
    assert [each["l2"] for each in points(coordinator).values()][1:] == [2**-n for n in range(2, 6)]


def test_a_seeded_one_repeats_across_restarts(tmp_path):
    name = "optuna.samplers:TPESampler"
    first, second = simulate(tmp_path / "a", name), simulate(tmp_path / "b", name, 3, 5)
    assert points(first) == points(second) and len(points(first)) == 14


@pytest.mark.parametrize(
    ("name", "words"),
    [("Seedless", "the one argument `seed`"), ("NoSampler", "no subclass of BaseSampler")],
)
def test_an_unusable_one_is_refused_before_the_folder_exists(tmp_path, tiny, name, words):
    spec = TINY_SPEC | {"search": {"sampler": f"my_samplers:{name}"}}
    with pytest.raises(InputError, match=words):
        run_sweep(spec, data=tiny, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
