"""Every method off the CPU: always on a fake GPU, and on CUDA if it is available."""

import io
from contextlib import nullcontext

import pytest
import torch

from fairneg import Trainer, train
from fairneg.backbones.registry import builtin_backbones
from fairneg.methods.reg import Reg
from fairneg.methods.registry import builtin_methods
from tests.support.datasets import biased_dataset, learnable_dataset, tastes_dataset
from tests.support.device import StrayTensorError, fake_device
from tests.support.engines import advance, needs_cuda

DATA = tastes_dataset()
SMALL = {"dim": 8, "ks": 5, "batch_size": 512, "patience": 0, "epochs": 3, "engine": "torch"}


@pytest.fixture(
    params=[
        (name, backbone, optimizer)
        for name, method in builtin_methods().items()
        for backbone, optimizer in zip(builtin_backbones(), ("adam", "sparse_adam"), strict=True)
        if method.has_backbone or backbone == "mf"
    ],
    ids="-".join,
)
def settings(request):
    return SMALL | dict(zip(("method", "backbone", "optimizer"), request.param, strict=True))


def curves(result):
    return [{k: v for k, v in row.items() if k != "seconds"} for row in result.history]


@pytest.fixture
def unfused_adam(monkeypatch):
    """Disable torch's fused Adam, which the fake GPU lacks and whose rounding changes the draws."""

    def unfused(optimizer):
        return lambda *args, **options: optimizer(*args, **options | {"fused": False})

    for name in ("Adam", "AdamW"):
        monkeypatch.setattr(torch.optim, name, unfused(getattr(torch.optim, name)))


@pytest.mark.usefixtures("unfused_adam")
@pytest.mark.filterwarnings("ignore:.*copying from a non-meta")  # The fake GPU does copy them.
def test_on_another_device_a_run_and_its_continuation_equal_the_cpus(settings):
    expected = train(DATA, settings, device="cpu")
    with fake_device():
        first, second = (Trainer(DATA, settings | {"device": "meta"}) for _ in range(2))
        advance(first, 2)
        # A checkpoint is read onto the CPU.
        state = torch.utils._pytree.tree_map_only(
            torch.Tensor, torch.Tensor.cpu, first.state_dict()
        )
        second.load_state_dict(state)
        result = advance(second).result()
    assert {tensor.device.type for tensor in result.embeddings} == {"meta"}
    assert curves(result) == curves(expected)
    assert result.test == expected.test


@pytest.mark.parametrize("method", ["ease", "ials", "blend"])  # One for each kind of scorer.
@pytest.mark.parametrize(
    "device", ["meta", pytest.param("cuda", marks=[pytest.mark.cuda, needs_cuda])]
)
def test_reranking_on_another_device_equals_the_cpus(method, device):
    settings = SMALL | {"method": method, "rerank": 0.1}
    expected = train(biased_dataset(), settings, device="cpu")
    with fake_device() if device == "meta" else nullcontext():
        result = train(biased_dataset(), settings, device=device)
    rounding = 0 if device == "meta" else 0.02
    assert result.valid == pytest.approx(expected.valid, abs=rounding)
    assert result.test == pytest.approx(expected.test, abs=rounding)


@pytest.mark.parametrize(
    "stray",
    [
        lambda scores: scores * torch.ones(len(scores)),
        lambda scores: scores[torch.arange(2)],
        lambda scores: torch.rand(3, device=scores.device, generator=torch.Generator()),
    ],
)
def test_a_stray_cpu_tensor_would_be_noticed(stray, monkeypatch):
    monkeypatch.setattr(Reg, "penalty", lambda self, batch: stray(batch.positive_scores).sum())
    assert train(DATA, SMALL, method="reg", device="cpu").best_epoch
    with fake_device(), pytest.raises(StrayTensorError):
        train(DATA, SMALL, method="reg", device="meta")


def test_numpy_cannot_read_the_fake_device():
    with fake_device(), pytest.raises((TypeError, RuntimeError), match="numpy"):
        torch.ones(3, device="meta").numpy()


@pytest.mark.cuda
@needs_cuda
def test_on_cuda_a_saved_run_continues_bit_for_bit(settings):
    settings |= {"device": "cuda"}
    first, second, file = Trainer(DATA, settings), Trainer(DATA, settings), io.BytesIO()
    advance(first, 2)
    torch.save(first.state_dict(), file)
    file.seek(0)
    second.load_state_dict(torch.load(file, map_location="cpu", weights_only=True))
    assert all(tensor.is_cuda for tensor in advance(second).result().embeddings)
    assert curves(second.result()) == curves(train(DATA, settings))


@pytest.mark.cuda
@needs_cuda
def test_on_cuda_a_method_learns(settings):
    settings |= {"device": "cuda", "epochs": 100, "batch_size": 256, "max_disparity": None}
    method = builtin_methods()[settings["method"]]
    if method.has_backbone:
        settings["lr"] = 0.05
    history = train(learnable_dataset(method), settings).history
    assert max(row["recall_at_5"] for row in history) > 3 * 5 / 41
