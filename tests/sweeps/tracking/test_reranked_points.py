"""Re-ranked points and deterministic methods in a real sweep, and in its MLflow database."""

import pytest

from analysis import load_curves, load_runs, summarise_configs
from analysis.summaries import distinct
from analysis.tracking.client import all_runs, connect
from analysis.tracking.records import RecordStore
from analysis.tracking.uris import local_uri
from fairneg import train
from tests.support.sweeps import build_sweep

SPEC = {"trials": 2, "methods": ["uns", "ease"], "rerank_bounds": [0, 0.1]}


@pytest.fixture(scope="module")
def built(tmp_path_factory, tiny):
    return build_sweep(tmp_path_factory.mktemp("points") / "sweep", tiny, **SPEC)


def mlflow_runs(folder):
    client = connect(local_uri(folder))
    (experiment,) = (each for each in client.search_experiments() if each.name != "Default")
    return all_runs(client, experiment.experiment_id)


def test_a_point_has_the_metrics_of_a_run_with_its_settings(built, tiny):
    runs = load_runs(built)
    points = runs[(runs["trained_config"] != runs["config"]) & (runs["stage"] == "confirm")]
    assert {"uns-000@0", "uns-000@0.1", "ease-000@0"} <= set(points["config"])
    for _, row in points.drop_duplicates("config").iterrows():
        result = train(tiny, row["settings"], seed=row["seed"])
        assert result.config.rerank == row["params"]["rerank"]
        for split, metrics in (("valid", result.valid), ("test", result.test)):
            assert {key: row[f"{split}_{key}"] for key in metrics} == metrics


def test_points_cost_no_training_and_a_deterministic_method_runs_once(built):
    keys = {run.key for run in RecordStore(built).runs()}
    assert not any("@" in key for key in keys) and "uns-000.search.1" in keys
    assert {key for key in keys if key.startswith("ease-000")} == {
        "ease-000.search.0",
        "ease-000.confirm.1000000",
    }


def test_no_search_run_of_a_point_has_a_test_metric(built):
    runs = load_runs(built)
    assert runs.loc[runs["stage"] == "search", "test_ndcg_at_5"].isna().all()


def test_a_points_curves_are_those_of_its_model(built):
    runs = load_runs(built)
    own, point = (
        load_curves(built, runs[runs["config"] == config], ["loss"])
        for config in ("uns-000", "uns-000@0.1")
    )
    assert len(own) and own.drop(columns="config").equals(point.drop(columns="config"))


def test_mlflows_front_tags_agree_with_the_analysis(built):
    tags = {
        run.data.tags["config"]: run.data.tags
        for run in mlflow_runs(built)
        if run.data.tags["level"] == "config"
    }
    summaries = summarise_configs(load_runs(built))
    assert len(summaries) == len(tags) == 4 * 3
    for summary in summaries:
        assert tags[summary["id"]]["reranked"] == str("rerank" in summary["params"]).lower()
        assert tags[summary["id"]]["missed_bound"] == str(summary["missed_bound"]).lower()
    for tag in ("on_front", "on_method_front"):
        front = distinct([summary for summary in summaries if summary[tag]])
        assert {key for key in tags if tags[key][tag] == "true"} == {s["id"] for s in front}


def test_resuming_doubles_no_point(built, tiny):
    before = sorted(run.info.run_id for run in mlflow_runs(built))
    build_sweep(built, tiny, **SPEC)
    assert sorted(run.info.run_id for run in mlflow_runs(built)) == before
