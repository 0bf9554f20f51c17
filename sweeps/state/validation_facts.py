"""What the analysis needs to know of the validation split, for a new sweep's manifest."""

from fairneg.data import Dataset
from fairneg.metrics import cell_name
from fairneg.settings.config import TrainConfig
from fairneg.training.trainer import Trainer

# Below this many scores, ranking takes less time than loading the compiled kernels.
_SMALL = 2 * 10**7


def validation_facts(data: Dataset, config: TrainConfig) -> dict[str, dict[str, float]]:
    """Return the `validation` entry of a `SweepManifest`."""
    engine = "torch" if data.n_users * data.n_items < _SMALL else "fused"
    protocol = {"ks": config.ks, "eval_users": config.eval_users, "engine": engine, "device": "cpu"}
    trainer = Trainer(data.without_test(), {"method": "pop"} | protocol)
    trainer.step()
    sizes = {key: row[0].astype(int).tolist() for key, row in trainer.validate.sizes.items()}
    cells = [cell_name(user, item) for user in data.user_group_names for item in data.group_names]
    return {
        "groups": dict(zip(data.group_names, sizes["relevant"], strict=True)),
        "cells": {cell: n for cell, n in zip(cells, sizes["cell_relevant"], strict=True) if n},
        "items": dict(zip(data.group_names, data.membership.sizes.tolist(), strict=True)),
        "split": {"users": sizes["users"][0]},
        "user_groups": dict(zip(data.user_group_names, sizes["group_users"], strict=True)),
        "pop": {key: value for key, value in trainer.chooser.valid.items() if "/" not in key},
    }
