import pytest

from analysis.tracking.records import RecordStore
from sweeps import plan_sweep
from sweeps.progress.expected_time import expected_seconds
from sweeps.progress.snapshot import snapshot
from sweeps.search.coordinator import Coordinator


def test_the_time_left_is_known_at_the_start_and_learns_the_machines_speed(tiny, tmp_path):
    plan = plan_sweep(data=tiny, out=tmp_path)
    coordinator = Coordinator(plan.spec, plan.arms, RecordStore(tmp_path))
    expected = expected_seconds(plan.arms, plan.data)
    assert expected["ease", True] < expected["uns", True] < expected["uns", False]
    at_start = snapshot(coordinator, [], 1, expected)["seconds_left"]
    assert at_start > 8 * expected["uns", True]
    assert snapshot(coordinator, [], 4, expected)["seconds_left"] == pytest.approx(at_start / 4)
    run = coordinator.next_run()
    run.state, run.seconds = "done", 10 * expected["ease", True]
    run.valid = {"ndcg_at_20": 0.1, "recall_disp_at_20": 0.1}
    run.reranked = [{"bound": bound, "valid": run.valid} for bound in plan.spec.rerank_bounds]
    coordinator.record(run)
    later = snapshot(coordinator, [], 1, expected)["seconds_left"]
    assert later == pytest.approx(10 * at_start, rel=0.1)
