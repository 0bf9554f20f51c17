"""The engines under test. A name added to ENGINES goes through every engine test."""

import torch

from fairneg.backbones.registry import find_backbone
from fairneg.engines.select import make_engine
from fairneg.resolve_config import resolve

ENGINES = ["torch", "fused"]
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
    return make_engine(config, data, model)


def advance(trainer, epochs=float("inf")):
    """Train until the run ends, or has completed `epochs` epochs."""
    while not trainer.done and len(trainer.history) < epochs:
        trainer.step()
    return trainer
