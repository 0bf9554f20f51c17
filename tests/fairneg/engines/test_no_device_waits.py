"""The torch path's batch loop never waits for the device. These checks need no GPU."""

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from fairneg import Negatives
from fairneg.engines.gradient_norms import GradientNorms
from fairneg.engines.pytorch import engine as reference
from tests.support.datasets import awkward_dataset
from tests.support.engines import BACKBONES, build_engine

DATA = awkward_dataset(16)
# On a CPU these reach no operator, so only a function mode sees them.
TRANSFERS = {"cpu", "numpy", "tolist", "__array__", "tensor", "as_tensor", "new_tensor"}


class Transfers(TorchFunctionMode):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, given = getattr(function, "__name__", ""), [*args, *(kwargs or {}).values()]
        if name in TRANSFERS or (name == "to" and any(isinstance(a, str) for a in given)):
            self.log.append(name)
        return function(*args, **(kwargs or {}))


class Waits(TorchDispatchMode):
    """Logs operators that return a Python value, or whose result's shape depends on values."""

    def __init__(self, log):
        super().__init__()
        self.log = log

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__ in ("index", "index_put", "index_put_"):
            waits = any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            waits = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {
                *operator.tags
            }
        if waits:
            self.log.append(str(operator))
        return operator(*args, **(kwargs or {}))


def waits_in_fit(built, n_batches, penalty, needs_items=False):
    triples, log = built.sample(Negatives(), 0)[: n_batches * built.config.batch_size], []
    assert len(triples) == n_batches * built.config.batch_size
    with Transfers(log), Waits(log):
        built.fit(triples, penalty, needs_items)
    return log


def on_catalogue(batch):
    return (batch.users @ batch.items.T).square().mean()


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
@pytest.mark.parametrize("extra", ["nothing", "penalty", "log_gradients"])
def test_an_epoch_reads_only_its_losses_from_the_device(backbone, optimizer, extra):
    built = build_engine("torch", DATA, backbone=backbone, optimizer=optimizer, batch_size=8)
    watcher = GradientNorms(DATA, built.item_groups, None).observe
    penalty = {"nothing": None, "penalty": on_catalogue, "log_gradients": watcher}[extra]
    assert waits_in_fit(built, 5, penalty, extra == "penalty") == ["cpu", "tolist"]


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
    assert len(waits_in_fit(built, 3, penalty)) >= 3 + len(waits_in_fit(built, 3, None))


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
def test_the_loop_runs_on_a_device_that_cannot_be_read(backbone, optimizer, monkeypatch):
    """Meta tensors have no values, and take the branches that a CPU does not."""
    built = build_engine("torch", DATA, backbone=backbone, optimizer=optimizer, batch_size=8)
    triples, batches = built.sample(Negatives(), 0)[:16].to("meta"), []
    monkeypatch.setattr(reference, "TorchSampler", lambda *_: None)  # Meta has no generator.
    engine = reference.TorchEngine(built.config, DATA, built.model.to("meta"))
    with pytest.raises(NotImplementedError, match="Cannot copy out of meta"):
        engine.fit(triples, batches.append)
    assert len(batches) == 2
