"""The engines under test. Triton's interpreter is too slow for the tests of whole runs."""

import os
from importlib.util import find_spec

import pytest
import torch

from fairneg.backbones.registry import find_backbone
from fairneg.engines.select import engine_class
from fairneg.training.resolve_config import resolve

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
needs_interpreter = pytest.mark.skipif(
    not find_spec("triton") or os.environ.get("TRITON_INTERPRET") != "1",
    reason="needs triton, and TRITON_INTERPRET=1",
)
needs_compiler = pytest.mark.skipif(
    os.environ.get("TRITON_INTERPRET") == "1", reason="runs under `make test-gpu`"
)
ENGINES = ["torch", "fused"]
ALL_ENGINES = [*ENGINES, pytest.param("triton", marks=needs_interpreter)]
# For tests that take the interpreter minutes. Those in engines/triton/ cover the same in brief.
ENGINES_WITH_SLOW_TRITON = [
    *ENGINES,
    pytest.param("triton", marks=[needs_interpreter, pytest.mark.slow]),
]
TRITON_DEVICES = [
    pytest.param("cpu", marks=needs_interpreter),
    pytest.param("cuda", marks=[pytest.mark.cuda, needs_cuda, needs_compiler]),
]
BACKBONES = ["mf", "lightgcn"]
CPU = torch.device("cpu")


def randomise(model, scale=0.7, seed=0):
    """Give the model weights large enough for scores to differ."""
    noise = torch.randn(model.table.shape, generator=torch.Generator().manual_seed(seed))
    with torch.no_grad():
        model.table.copy_(scale * noise)


def build_engine(engine, data, scale=0.7, weights_seed=0, **settings):
    config = resolve({"method": "uns", "engine": engine, "device": "cpu", "dim": 5} | settings)
    model = find_backbone(config.backbone)(config, data)
    randomise(model, scale, weights_seed)
    return engine_class(engine)(config, data, model.to(config.device))


def advance(trainer, epochs=float("inf")):
    """Train until the run ends, or has completed `epochs` epochs."""
    while not trainer.done and len(trainer.history) < epochs:
        trainer.step()
    return trainer
