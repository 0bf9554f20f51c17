"""`reproduce`, with a tiny data set instead of the paper's, and without Ray."""

import json

import pytest

from analysis.tracking.records import RecordStore
from fairneg import InputError, load_data, train
from sweeps import driver
from sweeps.reproduction import plan, running, tables
from tests.support.sweeps import without_ray


@pytest.fixture
def reproduce(monkeypatch, tiny, tmp_path):
    def run_sweep(spec, **options):
        short = {name: each | {"data": tiny} for name, each in spec["data"].items()}
        with without_ray():
            driver.run_sweep({"data": short}, overrides=["base.epochs=2"], **options)

    monkeypatch.setattr(running, "load_data", lambda name: load_data(tiny))
    monkeypatch.setattr(running, "run_sweep", run_sweep)
    out = tmp_path / "out"
    return lambda *part, **options: running.reproduce(*part, out=out, **options)["parts"]


def test_tuned_settings_are_tested_on_fresh_seeds_beside_the_papers(reproduce, tiny, tmp_path):
    (part,) = reproduce("ml1m-2", "mf", "fairneg,uns", tune=True, trials=3, seeds=2)
    search = RecordStore(tmp_path / part["search"])
    assert (
        [config.label for config in search.configs()].count("uns") == 3 == len(search.configs()) / 2
    )
    assert not any(run.test for run in search.runs())
    assert list(part["settings"]) == list(
        reproduce("ml1m-2", "mf", "fairneg,uns", dry_run=True)[0]["settings"]
    )
    rows = {(row["method"], row["metric"]): row for row in part["rows"]}
    assert len(rows) == 4 * 6 * 2 and rows["fairneg", "ndcg_at_20"]["paper"] == 0.3540
    settings = part["settings"]["fairneg"] | {"epochs": 2}
    reference = [train(tiny, settings, seed=10**6 + n).test["recall_at_30"] for n in range(2)]
    assert rows["fairneg", "recall_at_30"]["mean"] == pytest.approx(sum(reference) / 2)
    reranked = [train(tiny, settings, rerank=0.0287, seed=10**6 + n).test for n in range(2)]
    row = rows["fairneg + rerank", "ndcg_at_20"]
    assert row["mean"] == pytest.approx(sum(each["ndcg_at_20"] for each in reranked) / 2)
    assert row["paper"] is None and part["rerank"] == 0.0287
    text = tables.markdown(part)
    assert (
        "ml1m-2, mf: tuned" in text and "(.354)" in text and "of fairneg minus that of uns" in text
    )

    (other,) = reproduce("amazon-4", "lightgcn", ["dns", "fairgan"], seeds=1)
    assert "fairgan was not run: it has no backbone" in tables.markdown(other)
    kept = json.loads((tmp_path / "out" / "reproduction.json").read_text())["parts"]
    assert kept == [part, other]
    assert (
        "lightgcn: not tuned\n\nThis data set differs from the paper's"
        in (tmp_path / "out" / "tables.md").read_text()
    )


def test_the_whole_plan_is_every_table_and_its_recorded_settings_are_valid(reproduce, tmp_path):
    parts = reproduce(dry_run=True)
    assert len(parts) == 8 and len(parts[0]["settings"]) == 13 and not (tmp_path / "out").exists()
    for part in parts:
        running.load_spec(plan.sweep_spec(part, is_search=False))
        running.load_spec(plan.sweep_spec(part, is_search=True))


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (("ml1m2",), "`data` cannot be 'ml1m2'. Did you mean 'ml1m-2'"),
        ((None, None, "fairnegs"), "Did you mean 'fairneg'"),
        ((None, "lightgcn", "fairgan"), "nothing to run"),
    ],
)
def test_a_wrong_part_is_refused(reproduce, part, words):
    with pytest.raises(InputError, match=words):
        reproduce(*part)
