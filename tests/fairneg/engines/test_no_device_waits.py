"""The torch engine's batch loop never waits for the device. These checks need no GPU."""

import pytest
import torch

from fairneg import Negatives
from fairneg.engines.gradient_norms import GradientNorms
from fairneg.engines.pytorch import engine as torch_engine
from tests.support.datasets import edge_case_dataset
from tests.support.device_syncs import syncs_in_fit
from tests.support.engines import BACKBONES, build_engine

DATA = edge_case_dataset(16)


def catalogue_penalty(batch):
    return (batch.users @ batch.items.T).square().mean()


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
@pytest.mark.parametrize("extra", ["nothing", "penalty", "log_gradients"])
def test_an_epoch_reads_only_its_losses_from_the_device(backbone, optimizer, extra):
    built = build_engine("torch", DATA, backbone=backbone, optimizer=optimizer, batch_size=8)
    watcher = GradientNorms(DATA, built.item_groups, None).observe
    penalty = {"nothing": None, "penalty": catalogue_penalty, "log_gradients": watcher}[extra]
    assert syncs_in_fit(built, 5, penalty, extra == "penalty") == ["cpu", "tolist"]


@pytest.mark.parametrize(
    "read",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x.any()),
        lambda x: x.nonzero(),
        lambda x: x.unique(),
        lambda x: x[x > 0],
        lambda x: x.cpu(),
        lambda x: x.to("cpu"),
        lambda x: x.numpy(),
        lambda x: x.tolist(),
        lambda x: torch.tensor([1.0]),
    ],
)
def test_a_wait_in_the_loop_would_be_noticed(read):
    def penalty(batch):
        read(batch.triples)

    built = build_engine("torch", DATA, batch_size=8)
    assert len(syncs_in_fit(built, 3, penalty)) >= 3 + len(syncs_in_fit(built, 3, None))


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
def test_the_loop_runs_on_a_device_that_cannot_be_read(backbone, optimizer, monkeypatch):
    """Meta tensors have no values, and take the branches that a CPU does not."""
    built = build_engine("torch", DATA, backbone=backbone, optimizer=optimizer, batch_size=8)
    triples, batches = built.sample(Negatives(), 0)[:16].to("meta"), []
    monkeypatch.setattr(torch_engine, "TorchSampler", lambda *_: None)  # Meta has no generator.
    engine = torch_engine.TorchEngine(built.config, DATA, built.model.to("meta"))
    with pytest.raises(NotImplementedError, match="Cannot copy out of meta"):
        engine.fit(triples, batches.append)
    assert len(batches) == 2
