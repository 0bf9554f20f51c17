"""Which engine the `engine` and `backbone` settings select."""

from copy import deepcopy

import pytest
import torch

from fairneg import TrainConfig, Trainer
from fairneg.backbones.mf import MatrixFactorisation
from fairneg.settings.config_errors import SettingError
from fairneg.training.resolve_config import resolve
from tests.support.datasets import tastes_dataset

SMALL = {"method": "uns", "dim": 4, "ks": [5], "device": "cpu"}
OWN = f"{__name__}:Squashed"


class Squashed(MatrixFactorisation):
    """A subclass of MF that the fused engine would wrongly train as plain MF."""

    is_lookup = False

    def __init__(self, config, data):
        super().__init__(config, data)
        self.gain = torch.nn.Parameter(torch.ones(config.dim))

    def forward(self):
        return self.gain * self.table.tanh()


@pytest.mark.parametrize(
    ("engine", "backbone", "expected"),
    [
        ("auto", "mf", "FusedEngine"),
        ("auto", "lightgcn", "FusedEngine"),
        ("fused", "mf", "FusedEngine"),
        ("fused", "fairneg.backbones.lightgcn:LightGCN", "FusedEngine"),
        ("torch", "mf", "TorchEngine"),
        ("auto", OWN, "TorchEngine"),
        ("torch", OWN, "TorchEngine"),
    ],
)
def test_the_engine_that_trains(engine, backbone, expected):
    trainer = Trainer(tastes_dataset(), SMALL | {"engine": engine, "backbone": backbone})
    assert type(trainer.method.engine).__name__ == expected


def test_fused_is_refused_for_a_users_own_backbone():
    settings = SMALL | {"engine": "fused", "backbone": OWN}
    message = "engine: fused trains only mf and lightgcn, not .*Squashed. Set engine=auto"
    with pytest.raises(SettingError, match=message):
        resolve(settings)
    with pytest.raises(SettingError, match=message):
        Trainer(tastes_dataset(), TrainConfig(**settings))


@pytest.mark.parametrize("optimizer", ["adam", "sparse_adam"])
def test_an_own_backbones_other_weights_are_trained_and_saved(optimizer):
    settings = SMALL | {"backbone": OWN, "optimizer": optimizer, "batch_size": 200}
    original, resumed = (Trainer(tastes_dataset(), settings) for _ in range(2))
    original.step()
    resumed.load_state_dict(deepcopy(original.state_dict()))
    original.step(), resumed.step()
    assert (original.method.model.gain != 1).all()
    expected, got = (trainer.method.model.state_dict() for trainer in (original, resumed))
    torch.testing.assert_close(got, expected, atol=0, rtol=0)
