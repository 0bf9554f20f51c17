"""Check and time each engine on each kind of device of the machine that this code runs on."""

import statistics
import time
from itertools import product
from typing import TypedDict

import torch

from fairneg.data import Dataset, generate
from fairneg.engines import self_check
from fairneg.engines.devices import first_line, survey_gpus
from fairneg.engines.select import engine_class
from fairneg.training.resolve_config import resolve
from fairneg.training.trainer import Trainer

# The size of the paper's smaller MovieLens set.
_SHAPE = {"users": 4680, "items": 472, "interactions": 194_610}
_SECONDS, _WARM_UP_EPOCHS = 1.0, 2


class Timing(TypedDict, total=False):
    """The `seconds` of an epoch, or the `error`. A node that failed has None for the rest."""

    node: str
    device: str | None
    engine: str | None
    backbone: str | None
    seconds: float | None
    error: str | None


def _epoch_seconds(trainer: Trainer) -> float:
    """Return the median of a second's epochs, after those that compile and capture kernels."""
    needs_none = (trainer.engine, trainer.device.type) == ("torch", "cpu")
    for _ in range(0 if needs_none else _WARM_UP_EPOCHS):
        trainer.step()
    seconds, deadline = [trainer.step()["seconds"]], time.monotonic() + _SECONDS
    while time.monotonic() + seconds[-1] < deadline:
        seconds.append(trainer.step()["seconds"])
    return statistics.median(seconds)


def _measure(data: Dataset, settings: dict[str, str]) -> Timing:
    try:
        config, device = resolve(settings), torch.device(settings["device"])
        if config.engine != "torch":
            self_check.check_engine(engine_class(config.engine), config, device)
        trainer = Trainer(data, config)
        if trainer.engine != config.engine:
            return {"seconds": None, "error": f"it fell back to {trainer.engine}"}
        return {"seconds": _epoch_seconds(trainer), "error": None}
    except Exception as error:
        return {"seconds": None, "error": first_line(error)}


def benchmark_engines(node: str) -> list[Timing]:
    """Time FairNeg's epoch by device, engine and backbone. `node` names this machine."""
    gpus = survey_gpus()["devices"]
    first_of_kind = {gpu["name"]: index for index, gpu in reversed(list(enumerate(gpus)))}
    devices = [("cpu", "one CPU core", "fused")]
    devices += [(f"cuda:{index}", name, "triton") for name, index in first_of_kind.items()]
    data, rows = generate(**_SHAPE), []
    for device, name, kernels in devices:
        for backbone, engine in product(("mf", "lightgcn"), (kernels, "torch")):
            result = _measure(data, {"engine": engine, "backbone": backbone, "device": device})
            rows.append(Timing(node=node, device=name, engine=engine, backbone=backbone) | result)
    return rows
