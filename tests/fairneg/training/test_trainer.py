import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from fairneg import DivergedError, FairNegError, InputError, Trainer, train
from fairneg.evaluation import Evaluator
from fairneg.training.best_epoch import EpochChooser
from fairneg.training.resolve_config import resolve
from tests.support.datasets import interactions, item_sets, tastes_dataset
from tests.support.engines import BACKBONES, CPU, ENGINES

DATA = tastes_dataset()
SMALL = {"dim": 8, "ks": [5, 3], "lr": 0.05, "batch_size": 256, "device": "cpu"}


def history_without_seconds(result):
    return [{k: v for k, v in row.items() if k != "seconds"} for row in result.history]


@pytest.mark.parametrize("engine", ENGINES)
def test_early_stopping_reports_the_best_epoch(engine):
    rows = []
    run = train(DATA, SMALL, engine=engine, patience=3, on_epoch=rows.append)
    best = max(rows, key=lambda row: row["f1_at_5"])
    assert rows == run.history
    assert run.best_epoch == best["epoch"] == len(rows) - 3
    assert run.valid.items() <= best.items()
    assert run.valid == Evaluator(run.config, DATA, "valid", CPU)(run.embeddings)
    assert run.test == Evaluator(run.config, DATA, "test", CPU)(run.embeddings)


def test_patience_zero_never_stops_early():
    assert len(train(DATA, SMALL, lr=1e-12, patience=0, epochs=25).history) == 25
    assert len(train(DATA, SMALL, lr=1e-12, epochs=25).history) == 21


tenths = st.integers(0, 10).map(lambda n: n / 10)


@given(st.lists(st.tuples(tenths, tenths), min_size=1, max_size=12), st.none() | tenths)
def test_the_best_epoch_has_the_highest_feasible_f1(curve, limit):
    chooser = EpochChooser(resolve({"max_disparity": limit}))
    epochs = dict(enumerate(curve, 1))
    for epoch, (f1, disparity) in epochs.items():
        chooser.update(epoch, {"f1_at_20": f1, "recall_disp_at_20": disparity})
    bound = 1 if limit is None else max(limit, min(disparity for _, disparity in curve))
    feasible = [epoch for epoch in epochs if epochs[epoch][1] <= bound]
    assert chooser.epoch == max(feasible, key=lambda epoch: epochs[epoch][0])


def test_rising_f1_outside_the_limit_is_progress():
    chooser = EpochChooser(resolve({"max_disparity": 0.1, "patience": 2}))
    stops = []
    for epoch, (f1, disparity) in enumerate([(1, 0), (2, 0.5), (3, 0.5), (3, 0.5), (2, 0.5)], 1):
        chooser.update(epoch, {"f1_at_20": f1, "recall_disp_at_20": disparity})
        stops.append(chooser.out_of_patience(epoch))
    assert (chooser.epoch, stops) == (1, [False, False, False, False, True])


def test_max_disparity_changes_the_choice_and_not_the_training():
    free = train(DATA, SMALL, epochs=12)
    fairest = min(row["recall_disp_at_5"] for row in free.history)
    bound = train(DATA, SMALL, epochs=12, max_disparity=0)
    assert history_without_seconds(bound) == history_without_seconds(free)
    assert bound.valid["recall_disp_at_5"] == fairest


def test_eval_every_skips_validation_and_nothing_else():
    every, some = (train(DATA, SMALL, epochs=7, eval_every=n) for n in (1, 3))
    assert [row["epoch"] for row in some.history if "f1_at_5" in row] == [3, 6, 7]
    assert some.best_epoch in (3, 6, 7)
    for part, whole in zip(
        history_without_seconds(some), history_without_seconds(every), strict=True
    ):
        assert part.items() <= whole.items()


def test_patience_counts_epochs_and_is_checked_at_validations():
    assert len(train(DATA, SMALL, lr=1e-12, eval_every=3, patience=4).history) == 9


@pytest.mark.parametrize("settings", [{}, {"feedback": "recall", "mask_valid": True}])
def test_the_test_split_does_not_affect_training(settings):
    other = replace(DATA, test=interactions(item_sets(DATA.test)[::-1]))
    runs = [train(d, SMALL | settings, patience=2) for d in (DATA, other, DATA.without_test())]
    for run in runs[1:]:
        assert (history_without_seconds(run), run.best_epoch) == (
            history_without_seconds(runs[0]),
            runs[0].best_epoch,
        )
        assert run.test != runs[0].test
    assert runs[2].test is None
    assert Trainer(DATA, SMALL).method.data.test is None


def test_a_test_split_that_cannot_be_scored_is_refused_before_training():
    data = replace(
        DATA, test=interactions([{i for i in r if i < 32} for r in item_sets(DATA.test)])
    )
    with pytest.raises(InputError, match="'g1' has nothing held out in the test"):
        Trainer(data, SMALL)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
@pytest.mark.parametrize("unstable", [{"lr": 1e20}, {"lr": 1e300}])
def test_divergence_raises_diverged_error(engine, backbone, optimizer, unstable):
    threads = torch.get_num_threads()
    with pytest.raises(DivergedError, match=r"fairneg diverged in epoch 1 with seed 4.*Lower lr"):
        train(DATA, SMALL | unstable, engine=engine, backbone=backbone, optimizer=optimizer, seed=4)
    assert torch.get_num_threads() == threads


def test_a_result_is_not_changed_by_further_training():
    trainer = Trainer(DATA, SMALL)
    with pytest.raises(FairNegError, match="call step"):
        trainer.result()
    trainer.step()
    result = trainer.result()
    users = result.embeddings.users.clone()
    trainer.step()
    assert len(result.history) == 1
    assert torch.equal(result.embeddings.users, users)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"betta": 0.5}, "betta: unknown key. Did you mean 'beta'"),
        ({"method": "fairnag"}, "method: unknown method 'fairnag'. Did you mean 'fairneg'"),
        ({"method": ["uns"]}, "method: unknown method"),
        ({"method": "no_such_module:Mine"}, "method: cannot import no_such_module:Mine"),
        ({"backbone": "LightGCN"}, "backbone: .* Did you mean 'lightgcn'"),
        ({"method": "uns", "beta": 0.5}, "beta: not a setting of uns, but of .*fairneg"),
        ({"beta": 1.5}, "beta: should be less than or equal to 1, got 1.5"),
        ({"dim": 0}, "dim: "),
        ({"dim": 2.5}, "dim: "),
        ({"dim": True}, "dim: should not be true or false"),
        ({"lr": 0}, "lr: "),
        ({"l2": float("nan")}, "l2: "),
        ({"l2": 1e300}, "l2: "),
        ({"tau": 0}, "tau: "),
        ({"ks": []}, "ks: "),
        ({"ks": [5, 0]}, "ks: "),
        ({"ks": True}, "ks: "),
        ({"ks": "five"}, "ks: "),
        ({"ks": 49}, "ks: k = 49 is above the 48 items"),
        ({"optimizer": "sgd"}, "optimizer: should be 'adam' or 'sparse_adam'"),
        ({"device": "gpu"}, "device: torch cannot use 'gpu'"),
        ({"device": "cuda:99"}, "device: torch cannot use 'cuda:99'"),
        ({"device": "meta"}, "device: torch cannot use 'meta'"),
    ],
)
def test_bad_settings_are_refused_before_training(settings, message):
    with pytest.raises(InputError, match=message):
        Trainer(DATA, SMALL | settings)


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True, None])
def test_bad_seeds_are_refused(seed):
    with pytest.raises(InputError, match="seed"):
        Trainer(DATA, SMALL, seed)


@pytest.mark.parametrize("seed", [np.int64(7), 2**80])
def test_any_whole_number_is_a_seed(seed):
    reported = train(DATA, SMALL, epochs=1, seed=seed).seed
    assert (type(reported), reported) == (int, seed)


def test_settings_win_over_defaults_and_keywords_over_settings():
    assert (resolve({}).lr, resolve({"backbone": "lightgcn"}).lr) == (0.01, 0.001)
    assert resolve({"backbone": "lightgcn", "lr": "1e-2"}).lr == 0.01
    assert resolve({"ks": "30, 10,30"}).ks == (30, 10)
    config = train(DATA, SMALL, dim=3, epochs=1).config
    assert config.dim == 3
    assert resolve(config.model_dump(mode="json")) == config


@pytest.mark.parametrize(
    "settings", [{"method": "sparse_ease"}, {"loss": "softmax"}, {"method": "ials"}]
)
def test_a_finished_run_frees_its_model_without_the_garbage_collector(settings):
    trainer = Trainer(tastes_dataset(), settings | {"epochs": 1, "ks": [5], "rerank": 0.1})
    trainer.step()
    trainer.result()
    references = [weakref.ref(each) for each in (trainer, trainer.method, trainer.validate)]
    gc.disable()
    try:
        del trainer
        assert [each() for each in references] == [None] * 3
    finally:
        gc.enable()
