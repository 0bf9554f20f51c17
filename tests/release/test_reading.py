"""The release's data, model, sweep, report and reproduction open, with the same content."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file

import analysis
import fairneg
import sweeps
from fairneg.data import generate
from tests.release.arithmetic import assert_same_runs, rounds_as_recorded
from tests.release.commands import json_of, output_of
from tests.release.observations import REPRODUCE
from tests.release.stored import read_json, record_bytes, records, unpack


def assert_holds(now, then, place=""):
    """`now` has the values of `then`, and perhaps more keys. Sums may round differently."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{place}.{key}"
            assert_holds(now[key], value, f"{place}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for number, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{place}[{number}]")
    else:
        expected = pytest.approx(then, rel=1e-9, abs=1e-12) if isinstance(then, float) else then
        assert now == expected, place


def without(value, *keys):
    return {key: each for key, each in value.items() if key not in keys}


def test_prepared_data_opens(data, answers, tmp_path):
    assert_holds(json_of("data", "describe", unpack("data", tmp_path)), answers["data describe"])
    assert data.fingerprint == answers["data describe"]["fingerprint"]


def test_the_generator_and_the_split_give_the_same_data(data):
    assert generate(users=150, items=120, interactions=3600).fingerprint == data.fingerprint


def test_the_model_recommends_the_same_items(answers, tmp_path):
    folder, recorded = unpack("model", tmp_path), answers["recommend"]
    model = fairneg.load_model(folder)
    assert_holds(model.manifest, without(read_json(folder / "model.json"), "version"))
    printed = list(csv.DictReader(io.StringIO(output_of("recommend", folder, "-k", 3))))
    assert list(printed[0])[:4] == ["user", "rank", "item", "score"]
    for rows in (printed, model.recommend(k=3).to_dict("records")):
        assert [(r["user"], r["item"]) for r in rows] == [(r["user"], r["item"]) for r in recorded]
        scores = [float(row["score"]) for row in rows]
        assert scores == pytest.approx([row["score"] for row in recorded], abs=1e-5)


def test_status_front_and_pick_answer_as_before(finished, answers):
    assert_holds(json_of("status", "finished"), answers["status"])
    assert_holds(json_of("front", finished), answers["front"])
    assert_holds(json_of("pick", finished), without(answers["pick"], "reason"))


def test_runs_and_curves_are_those_of_the_records(finished):
    stored, runs = records(finished, "runs"), analysis.load_runs(finished)
    rows = {f"{r['config']}.{r['stage']}.{r['seed']}": r for r in runs.to_dict("records")}
    assert len(runs) == len(stored) and rows.keys() == stored.keys()
    for name, record in stored.items():
        metrics = {f"{s}_{k}": v for s in ("valid", "test") for k, v in (record[s] or {}).items()}
        assert_holds(rows[name], metrics | {k: record[k] for k in ("state", "epochs")}, name)
    keys = ["loss", "ndcg_at_20", "p/group-1"]
    curves = analysis.load_curves(finished, runs, keys)
    assert set(curves["key"]) == set(keys)
    found = {
        (f"{c.config}.{c.stage}.{c.seed}", c.key, c.epoch): c.value for c in curves.itertuples()
    }
    assert len(found) == len(curves) and found == {
        (name, key, row["epoch"]): row[key]
        for name, record in stored.items()
        for row in record["history"]
        for key in keys
        if key in row
    }


def test_a_new_report_replaces_the_old_one_and_no_other_file(finished, answers):
    folder = finished / "report"
    listed = read_json(folder / "report.json")["files"]
    for name in listed:
        (folder / name).write_text("old")
    (folder / "notes.txt").write_text("mine")
    written = json_of("report", finished, "--no-figures")
    assert set(listed) <= {Path(file).name for file in written["files"]}
    assert all((folder / name).read_bytes() != b"old" for name in listed)
    assert (folder / "notes.txt").read_text() == "mine"
    page = (finished / "report.html").read_text("utf-8")
    assert answers["pick"]["id"] in page
    # MLflow's artifacts follow the move.
    assert page in [file.read_text("utf-8") for file in finished.glob("artifacts/**/report.html")]


def test_export_gives_the_model_that_the_release_exported(finished, tmp_path):
    released = unpack("model", tmp_path)
    then, now = read_json(released / "model.json"), json_of("export", finished, "--out", "new")
    assert (now["origin"]["config"], now["seed"]) == (then["origin"]["config"], then["seed"])
    assert_holds(now["config"], then["config"])
    assert read_json("new/ids.json")["items"] == read_json(released / "ids.json")["items"]
    if rounds_as_recorded():
        weights = load_file("new/weights.safetensors")
        for name, table in load_file(released / "weights.safetensors").items():
            np.testing.assert_array_equal(weights[name], table)


@pytest.mark.parametrize(
    ("sweep", "config"),
    [("finished", "uns-000"), ("finished", "own-000"), ("interrupted", "fairneg-001")],
)
def test_an_exported_model_matches_its_record(sweep, config, tmp_path):
    folder, history = unpack(sweep, tmp_path), []
    exported = sweeps.export_model(folder, "new", config, on_epoch=history.append)
    runs = records(folder, "runs").values()
    (record,) = (run for run in runs if (run["config"], run["seed"]) == (config, exported["seed"]))
    model = fairneg.load_model("new")
    assert_same_runs([(model.manifest | {"history": history}, record)])
    assert exported["origin"]["matches_sweep"] or not rounds_as_recorded()
    assert len(model.recommend(k=2)) == 300


@pytest.mark.ray  # Only once the table's recorded settings have been tuned anew.
def test_a_reproduction_resumes_and_keeps_its_other_tables(tmp_path):
    unpack("raw", tmp_path)
    folder = unpack("reproduction", tmp_path)
    asked, other = read_json(folder / "reproduction.json")["parts"]
    before = record_bytes(Path(asked["folder"]))
    (part,) = json_of(*REPRODUCE, "--data=ml1m-2", "--method=uns,fairneg")["parts"]
    assert part.keys() >= asked.keys() and part["fingerprint"] == asked["fingerprint"]
    if part["settings"] == asked["settings"]:
        assert_holds(part, without(asked, "tuned"))
    assert before and record_bytes(Path(asked["folder"])) == before
    assert_holds(read_json(folder / "reproduction.json")["parts"], [part, other])
    assert "ml1m-4" in (folder / "tables.md").read_text("utf-8")
