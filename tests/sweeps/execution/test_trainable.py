"""FairNegTrainable in a user's own Tuner."""

import os

import pytest
from ray import tune

import fairneg
from fairneg.data import load_data
from sweeps import FairNegTrainable, ParetoScheduler
from sweeps.cluster.session import ray_session

SETTINGS = {"epochs": 4, "dim": 8, "ks": [5], "batch_size": 128}


@pytest.fixture(scope="module")
def _ray():
    with ray_session(None):
        yield


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.usefixtures("_ray")
@pytest.mark.parametrize("by_path", [True, False])
def test_trials_on_a_reused_actor_equal_train(tiny, tmp_path, by_path):
    trainable, space = FairNegTrainable, SETTINGS | {"seed": tune.grid_search([1, 2])}
    if by_path:
        space["data"] = str(tiny)
    else:
        trainable = tune.with_parameters(trainable, data=load_data(tiny))
    results = tune.Tuner(
        trainable,
        param_space=space,
        tune_config=tune.TuneConfig(reuse_actors=True, max_concurrent_trials=1),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    ).fit()
    assert len(results) == 2 and not results.errors
    assert len({result.metrics["pid"] for result in results}) == 1
    for result in results:
        direct = fairneg.train(tiny, SETTINGS, seed=result.config["seed"])
        assert result.metrics["best_ndcg_at_5"] == direct.valid["ndcg_at_5"]
        for key in ("epoch", "loss", "recall_disp_at_5", "p/g0"):
            assert result.metrics[key] == direct.history[-1][key]
        assert result.checkpoint is not None


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.usefixtures("_ray")
def test_the_scheduler_stops_a_collapsed_trial_in_a_users_tuner(tiny, tmp_path):
    scheduler = ParetoScheduler(["ndcg_at_5"])
    settings = {"data": str(tiny), "epochs": 30, "patience": 0, "lr": 0.1}
    results = tune.Tuner(
        FairNegTrainable,
        param_space=SETTINGS | settings | {"l2": tune.grid_search([0.01, 0.02, 100])},
        tune_config=tune.TuneConfig(
            scheduler=scheduler, reuse_actors=True, max_concurrent_trials=1
        ),
        run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
    ).fit()
    epochs = {result.config["l2"]: result.metrics["epoch"] for result in results}
    assert (epochs[0.01], epochs[0.02]) == (30, 30) and epochs[100] in (6, 9)
    assert list(scheduler.stopped.values()) == [epochs[100]]


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.usefixtures("_ray")
def test_a_trial_that_reserves_no_gpu_sees_none(tiny, tmp_path):
    class Looking(FairNegTrainable):
        def step(self):
            return {"visible": os.environ.get("CUDA_VISIBLE_DEVICES", "all"), "done": True}

    config = tune.RunConfig(storage_path=str(tmp_path), verbose=0)
    (result,) = tune.Tuner(
        Looking, param_space=SETTINGS | {"data": str(tiny)}, run_config=config
    ).fit()
    assert result.metrics["visible"] == ""


def test_a_checkpoint_continues_exactly(tiny, tmp_path):
    config = SETTINGS | {"data": str(tiny), "seed": 3}
    original, resumed = FairNegTrainable(config), FairNegTrainable(config)
    original.step()
    original.save_checkpoint(str(tmp_path))
    resumed.load_checkpoint(str(tmp_path))
    assert original.trainer.data.test is None
    for _ in range(3):
        row = resumed.step()
        assert row | {"seconds": 0} == original.step() | {"seconds": 0}
    assert row["done"]


def test_missing_data_is_named():
    with pytest.raises(fairneg.InputError, match="Add `data`"):
        FairNegTrainable(SETTINGS)
