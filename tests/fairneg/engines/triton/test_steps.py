"""Given the same triples, the Triton engine learns what the torch engine learns on the CPU."""

import numpy as np
import pytest
import torch

from fairneg import FairNegError, Negatives
from fairneg.evaluation import Evaluator
from tests.support.datasets import random_dataset, with_user_groups
from tests.support.engines import BACKBONES, TRITON_DEVICES, build_engine

launching = pytest.importorskip("fairneg.engines.triton.launching")
pytestmark = pytest.mark.parametrize("device", TRITON_DEVICES)
each_optimizer = pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
each_backbone = pytest.mark.parametrize("backbone", BACKBONES)
DATA = with_user_groups(random_dataset(0, 30, (12, 9), density=0.25))


def both_engines(device, **settings):
    settings = {"lr": 0.01, "l2": 0.05, "batch_size": 37, "layers": 2, "ks": [3, 10]} | settings
    return build_engine("torch", DATA, **settings), build_engine(
        "triton", DATA, device=device, **settings
    )


def assert_fit_alike(expected, actual, triples):
    assert actual.fit(triples) == pytest.approx(expected.fit(triples), rel=1e-4)
    torch.testing.assert_close(actual.model.table.cpu(), expected.model.table, atol=2e-5, rtol=0)


@each_backbone
@each_optimizer
@pytest.mark.parametrize("dim", [1, 17, 64, 131])
def test_weights_and_metrics_at_every_width(device, backbone, optimizer, dim):
    settings = {"backbone": backbone, "optimizer": optimizer, "dim": dim, "scale": dim**-0.25}
    engines = both_engines(device, **settings)
    triples = engines[0].sample(Negatives(), 0)
    assert len(triples) % 37 and len(triples) > 2 * 37
    for _ in range(1 if device == "cpu" else 3):  # A GPU replays a graph from the second epoch on.
        assert_fit_alike(*engines, triples)
    assert engines[1].group_bce() == pytest.approx(engines[0].group_bce(), rel=1e-4)
    expected, actual = (
        Evaluator(e.config, DATA, "valid", e.device)(e.embeddings()) for e in engines
    )
    assert actual == pytest.approx(expected, abs=1e-9)


@each_backbone
@each_optimizer
def test_repeated_rows_and_another_engines_state(device, backbone, optimizer):
    expected, actual = both_engines(device, backbone=backbone, optimizer=optimizer, dim=7)
    expected.fit(expected.sample(Negatives(), 0))
    actual.load_state_dict(expected.state_dict())
    triples = torch.tensor([[2, 1, 3], [2, 3, 4], [2, 5, 1], [3, 1, 3]])
    assert_fit_alike(expected, actual, triples.repeat(10, 1))


@pytest.mark.parametrize(("backbone", "optimizer"), [("mf", "sparse_adam"), ("lightgcn", "adam")])
def test_no_result_depends_on_how_the_rows_are_split_into_programs(
    device, backbone, optimizer, monkeypatch
):
    """The interpreter runs programs in turn, so one that read another's rows would show here."""
    tables, draws = [], []
    for rows in (16, 128):
        monkeypatch.setattr(launching, "_MAX_ROWS", rows)
        _, engine = both_engines(device, backbone=backbone, optimizer=optimizer, layers=1)
        draws.append(engine.sample(Negatives(group_p=np.array([1, 2])), 0))
        engine.fit(draws[-1][:50])
        tables.append(engine.table)
    assert torch.equal(*draws)
    # A GPU's tile decides the order in which a row's columns are summed.
    torch.testing.assert_close(*tables, atol=0 if device == "cpu" else 1e-6, rtol=0)


@each_backbone
def test_recorded_launches_replay_as_the_steps_of_later_epochs(device, backbone, monkeypatch):
    """As in a CUDA graph, the arguments are fixed when they are recorded, and nothing runs then."""
    launch, replays = launching.launch, []

    def capture(launches, device):
        recorded = []
        with monkeypatch.context() as patch, torch.profiler.profile() as profile:
            patch.setattr(launching, "launch", lambda *a, **k: recorded.append((a, k)))
            launches()
        assert not [event.name for event in profile.events() if event.name.startswith("aten::")]
        return lambda: replays.append([launch(*a, **k) for a, k in recorded])

    monkeypatch.setattr(launching, "capture", capture)
    engines = both_engines(device, backbone=backbone, layers=1, batch_size=60)
    for epoch in range(3):
        assert_fit_alike(*engines, engines[0].sample(Negatives(), epoch))
    assert len(replays) == 2


@pytest.mark.parametrize(
    "triples", [[[30, 0, 0]], [[-1, 0, 0]], [[0, 21, 0]], [[0, 0, 21]], [[0, 0, -1]], [[0, 1]], [0]]
)
def test_triples_outside_the_tables_are_refused(device, triples):
    with pytest.raises(FairNegError, match="Triples should be"):
        both_engines(device)[1].fit(torch.tensor(triples))
