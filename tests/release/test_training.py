"""Each method, engine and plugin gives the release's numbers, also from the release's state."""

import tarfile
from pathlib import Path

import pytest
import torch

import fairneg
from fairneg.plugins import searching
from tests.release.arithmetic import assert_same_runs, rounds_as_recorded
from tests.release.stored import V1, read_json, unpack

with tarfile.open(V1 / "runs.tar.xz") as archive:
    NAMES = [Path(name).stem for name in archive.getnames() if name.endswith(".json")]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    return unpack("runs", tmp_path_factory.mktemp("release"))


def assert_as_recorded(name, result, record):
    if name == "torch-fairneg" and not rounds_as_recorded():
        # The torch engine takes random bits modulo a sum of weights, so that sum's last digit
        # changes every weighted draw.
        losses = [row["loss"] for row in record["history"]]
        assert [row["loss"] for row in result.history] == pytest.approx(losses, rel=0.02)
    else:
        assert_same_runs([(result.to_dict(), record)])


@pytest.mark.parametrize("name", NAMES)
def test_a_seed_gives_the_recorded_numbers(name, runs, data):
    record = read_json(runs / f"{name}.json")
    with searching(V1):
        result = fairneg.train(data, record["given"], seed=record["seed"])
    assert_as_recorded(name, result, record)


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_state_continues_to_the_recorded_numbers(name, runs, data):
    record = read_json(runs / f"{name}.json")
    with searching(V1):
        trainer = fairneg.Trainer(data, record["given"], record["seed"])
    trainer.load_state_dict(torch.load(runs / f"{name}.pt", weights_only=True))
    assert trainer.history == record["history"][:2]
    while not trainer.done:
        trainer.step()
    assert_as_recorded(name, trainer.result(), record)
