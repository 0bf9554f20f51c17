"""A sweep whose epochs sleep, for as long as a core or a pretended GPU is said to take."""

import json
from collections import namedtuple

from tests.support.sweeps import TINY_SPEC, write_spec

_METHOD = """
import json, os, time
from pathlib import Path
import ray, torch
import fairneg.engines.devices, fairneg.training.trainer
from fairneg import BprMethod, TrainConfig

if {usable}:
    devices = [dict(name="Stand-in", memory=2**35)]
    fairneg.engines.devices.survey_gpus = lambda: dict(devices=devices, gpu_problem=None)
fairneg.training.trainer.choose_device = lambda config: torch.device("cpu")

class Sleeping(BprMethod):
    def train_epoch(self, epoch, seed):
        if not ray.get_gpu_ids() and os.environ.get("CUDA_VISIBLE_DEVICES") != "":
            raise RuntimeError("A run without a share can see the GPUs.")
        began, notes = time.time(), Path({notes!r})
        (notes / str(os.getpid())).touch()
        while len(os.listdir(notes)) < {together} and time.time() < began + 200:
            time.sleep(0.1)
        time.sleep({seconds!r}[self.config.device])
        with open(notes / str(os.getpid()), "a") as file:
            print(json.dumps([self.config.device, began, time.time()]), file=file)
        return dict(loss=1.0)
"""
Epoch = namedtuple("Epoch", "device began ended")


def stand_in_spec(folder, data, *, cpu, gpu, runs, epochs, together=0, gpus="auto"):
    """Write the spec. `cpu` and `gpu` are an epoch's seconds; with None the GPU is unusable.

    No epoch ends before `together` workers have begun one.
    """
    (folder / "notes").mkdir(parents=True)
    values = {"notes": str(folder / "notes"), "together": together, "usable": gpu is not None}
    (folder / "sleeping.py").write_text(_METHOD.format(**values, seconds={"cpu": cpu, "cuda": gpu}))
    return write_spec(
        folder / "spec.yaml",
        **{"data": str(data), "trials": 1, "seeds": runs - 1, "confirm_seeds": 1, "space": {}},
        base=TINY_SPEC["base"] | {"epochs": epochs, "patience": 0, "engine": "torch"},
        search={"prune": False},
        resources={"gpus": gpus},
        methods={"sleeping:Sleeping": {}},
    )


def epochs_slept(folder):
    lines = [
        line for note in (folder / "notes").iterdir() for line in note.read_text().splitlines()
    ]
    return [Epoch(*json.loads(line)) for line in lines]


def most_at_once(epochs):
    return max(sum(e.began <= other.began < e.ended for e in epochs) for other in epochs)
