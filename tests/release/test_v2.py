"""What the second release stored and offered still opens, answers and computes as it did."""

import shutil
from pathlib import Path

import pytest
import torch

import fairneg
import sweeps
from tests.release import arithmetic, interface, make_v2_fixtures
from tests.release.commands import json_of_child
from tests.release.make_v2_fixtures import ABSOLUTE_PATH, ARCHIVES, RUNS, V2
from tests.release.private_text import texts_in
from tests.release.stored import read_json, record_bytes, records, unpack
from tests.release.test_reading import assert_holds, without


@pytest.fixture(autouse=True)
def _as_strict_as_this_recording_allows(monkeypatch):
    is_same = arithmetic.rounds_as_recorded(V2)
    monkeypatch.setattr(arithmetic, "rounds_as_recorded", lambda: is_same)


def stored(name):
    return unpack(name, Path.cwd(), V2)


@pytest.mark.parametrize("name", ARCHIVES)
def test_an_archive_is_small_and_holds_no_absolute_path(name):
    assert (V2 / f"{name}.tar.xz").stat().st_size < 400_000
    assert not [file for file, text in texts_in(stored(name)).items() if ABSOLUTE_PATH.search(text)]


def test_the_interface_is_kept():
    released = read_json(V2 / "interface.json")
    now = make_v2_fixtures.described()
    # A built-in class may be listed under another module now, so it is looked up by its old one.
    now["classes"] = {
        reference: interface.describe_name(reference) and short_name
        for reference, short_name in released["classes"].items()
    }
    assert not (found := interface.breaks(released, now)), "\n".join(found)


def test_data_sweep_and_models_give_the_same_answers():
    now, then = make_v2_fixtures.answers(), read_json(V2 / "answers.json")
    for command, answer in then.items():
        if "--" in command:
            assert [row["item"] for row in now[command]] == [row["item"] for row in answer]
            scores = [row["score"] for row in answer]
            assert [row["score"] for row in now[command]] == pytest.approx(scores, abs=1e-4)
        else:
            assert_holds(now[command], without(answer, "reason"), command)


@pytest.mark.parametrize("resumes", [False, True])
@pytest.mark.parametrize("name", RUNS)
def test_a_seed_or_a_stored_state_gives_the_recorded_numbers(name, resumes):
    runs, data = stored("runs"), fairneg.load_data(stored("data"))
    record = read_json(runs / f"{name}.json")
    trainer = fairneg.Trainer(data, record["given"], record["seed"])
    if resumes:
        trainer.load_state_dict(torch.load(runs / f"{name}.pt", weights_only=True))
    while not trainer.done:
        trainer.step()
    result = trainer.result().to_dict()
    arithmetic.assert_same_runs([(result, record)])
    for key, ends in record["test_interval"].items() if arithmetic.rounds_as_recorded() else ():
        assert result["test_interval"][key] == ends


def test_a_point_of_the_stored_sweep_exports_as_recorded():
    exported = sweeps.export_model(stored("finished"), "new", "ease-001@0.3")
    assert exported["origin"]["matches_sweep"] or not arithmetic.rounds_as_recorded()
    assert len(fairneg.load_model("new").recommend(k=2)) == 800


@pytest.mark.ray
def test_the_stored_sweep_redoes_what_it_lost_with_the_recorded_numbers():
    finished = stored("finished")
    shutil.copytree(finished, sweep := Path("damaged").absolute())
    for file in [*sweep.glob("configs/*-002.json"), *sweep.glob("runs/*-002.*.json")]:
        file.unlink()
    before = record_bytes(sweep)
    status = json_of_child("sweep", sweep / "spec.yaml")
    assert status["state"] == "finished" and not status["failures"] and not status["behind"]
    assert before.items() < record_bytes(sweep).items()
    now, then = records(sweep, "runs"), records(finished, "runs")
    arithmetic.assert_same_runs([(now[key], run) for key, run in then.items() if key in now])
    assert now.keys() == then.keys() or not arithmetic.rounds_as_recorded()
