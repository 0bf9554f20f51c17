"""The contract that every method must meet, on every backbone and engine."""

import io
import json
import random

import numpy as np
import pytest
import torch
from threadpoolctl import threadpool_info

from fairneg import Trainer, train
from fairneg.backbones.registry import builtin_backbones
from fairneg.methods.registry import builtin_methods, find_method
from tests.support.datasets import learnable_dataset, tastes_dataset
from tests.support.engines import ENGINES, advance

DATA = tastes_dataset()
SMALL = {"dim": 8, "ks": 5, "batch_size": 256, "patience": 0, "device": "cpu"}


@pytest.fixture(
    params=[
        (name, backbone, engine)
        for name, method in builtin_methods().items()
        for backbone in (builtin_backbones() if method.has_backbone else ["mf"])
        for engine in ENGINES
    ],
    ids="-".join,
)
def settings(request):
    named = dict(zip(("method", "backbone", "engine"), request.param, strict=True))
    # The default rates suit data with a hundred times as many batches.
    return SMALL | named | ({"lr": 0.05} if builtin_methods()[named["method"]].has_backbone else {})


def outcome(result):
    history = [{k: v for k, v in row.items() if k != "seconds"} for row in result.history]
    vectors = [table.tolist() for table in result.embeddings]
    return history, result.best_epoch, result.valid, result.test, vectors


def finish(trainer):
    return outcome(advance(trainer).result())


def test_the_method_learns(settings):
    data = learnable_dataset(find_method(settings["method"]))
    # On so few users a limit on disparity would choose the epoch by luck.
    trainer, chance = Trainer(data, settings | {"epochs": 100, "max_disparity": None}), 5 / 41
    while not trainer.done and trainer.step()["recall_at_5"] < 5 * chance:
        pass
    result = trainer.result()
    assert result.test["recall_at_5"] > 3 * chance
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["test"] == result.test


def test_the_result_depends_only_on_the_seed(settings):
    first = outcome(train(DATA, settings, epochs=2, seed=1))
    torch.rand(3), np.random.rand(), random.random()
    assert outcome(train(DATA, settings, epochs=2, seed=1)) == first
    other = outcome(train(DATA, settings, epochs=2, seed=2))
    if find_method(settings["method"]).is_deterministic:
        assert other == first
    else:
        assert other[0] != first[0]


def test_only_a_closed_form_ends_after_one_epoch(settings):
    trainer = advance(Trainer(DATA, settings | {"epochs": 9, "eval_every": 4}), 1)
    assert trainer.done == ("ndcg_at_5" in trainer.history[0]) == trainer.method.is_closed_form


@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
def test_saved_state_continues_bit_for_bit(settings, optimizer):
    settings |= {"epochs": 5, "optimizer": optimizer}
    original, file = Trainer(DATA, settings, seed=3), io.BytesIO()
    advance(original, 2)
    torch.save(original.state_dict(), file)
    file.seek(0)
    state, expected = torch.load(file, weights_only=True), finish(original)
    # Twice, because training must not write to the state that it was loaded from.
    for _ in range(2):
        resumed = Trainer(DATA, settings, seed=3)
        resumed.load_state_dict(state)
        assert finish(resumed) == expected


def process_state():
    denormal = np.array([1], np.uint32).view(np.float32)
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),
        np.random.get_state()[2],
        random.getstate(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        bool((denormal * 2).any()),
    )


def test_process_state_is_restored(settings):
    before = process_state()
    train(DATA, settings, epochs=1, threads=torch.get_num_threads() % 2 + 1)
    assert process_state() == before


@pytest.mark.parametrize("engine", ENGINES)
def test_thread_pools_are_restored(engine):
    train(DATA, SMALL, engine=engine, epochs=1)  # Triggers the lazy imports.
    before = threadpool_info()
    train(DATA, SMALL, engine=engine, epochs=1, threads=torch.get_num_threads() % 2 + 1)
    assert threadpool_info() == before
