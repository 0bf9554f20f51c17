"""The contract test that users run on their own method, backbone or metric."""

import io
import tempfile
from typing import Any

import numpy as np
import torch

from fairneg.backbones.base import Backbone
from fairneg.data import Dataset, generate, load_data
from fairneg.data.load import Source
from fairneg.errors import InputError
from fairneg.evaluation.list_metrics import is_mean, user_values, whole_value
from fairneg.methods.base import Method
from fairneg.metrics import Lists, Metric
from fairneg.serving.saved_model import load_model, save_model
from fairneg.settings.config_errors import SettingValues
from fairneg.training.trainer import Trainer

_SETTINGS = {"epochs": 3, "patience": 0, "ks": 10, "device": "cpu"}


def _require(holds: object, cls: type, problem: str) -> None:
    if not holds:
        raise InputError(f"{cls.__name__} {problem}")


def _finish(trainer: Trainer) -> list[dict[str, float]]:
    while not trainer.done:
        trainer.step()
    return [row | {"seconds": 0} for row in trainer.history]


def _check_training(cls: type, data: Dataset, settings: SettingValues) -> Trainer:
    trainer, checkpoint = Trainer(data, settings), io.BytesIO()
    trainer.step()
    try:
        torch.save(trainer.state_dict(), checkpoint)
        state = torch.load(io.BytesIO(checkpoint.getvalue()), weights_only=True)
    except Exception as error:
        problem = "has a state_dict() that needs pickle. Keep to tensors and plain Python values."
        raise InputError(f"{cls.__name__} {problem}") from error
    history, seed = _finish(trainer), int(trainer.method.is_deterministic)
    problem = "gives other results when it runs again. Use torch's generator or the epoch's seed"
    fix = ", and leave `is_deterministic` False." if seed else "."
    _require(_finish(Trainer(data, settings, seed)) == history, cls, problem + fix)
    resumed = Trainer(data, settings)
    resumed.load_state_dict(state)
    problem = "does not resume exactly. Make state_dict() hold all that training changes."
    _require(_finish(resumed) == history, cls, problem)
    return trainer


def _check_scores(cls: type, trainer: Trainer) -> None:
    result, users = trainer.result(), torch.arange(min(trainer.data.n_users, 16))
    score = trainer.validate.checked(result.embeddings).scores
    together, apart = score(users), torch.cat([score(user) for user in users.split(1)])
    problem = "scores a user differently beside other users. Score each row on its own."
    _require(torch.allclose(together, apart, rtol=1e-3, atol=1e-4), cls, problem)
    with tempfile.TemporaryDirectory() as folder:
        save_model(result, folder)
        load_model(folder).recommend(trainer.data.user_ids[0])


def _check_metric(cls: type[Metric], data: Dataset) -> None:
    random, n_users, metric = np.random.default_rng(0), data.n_users, cls(data.without_test())
    items = random.random((n_users, data.n_items)).argsort(1)[:, :10].astype(np.int32)
    items[0, 5:] = items[1] = -1
    hits = (random.random(items.shape) < 0.2) & (items >= 0)
    lists = Lists(np.arange(n_users), items, hits, hits.sum(1) + 1)
    (low, high), value = cls.range, whole_value(metric, lists)
    _require(low <= value <= high, cls, f"gave {value:g}, outside its `range`. Correct either.")
    if is_mean(metric):
        rows = random.integers(n_users, size=n_users // 2)
        holds = np.allclose(user_values(metric, lists[rows]), user_values(metric, lists)[rows])
        _require(holds, cls, "has a per_user that depends on other rows. Override value instead.")


def check_plugin(cls: type, data: "Source | None" = None, **settings: Any) -> None:
    """Check that your own class meets what a sweep relies on, in a few short runs on the CPU.

    A method or a backbone must repeat itself for a seed, resume exactly from a checkpoint, score
    each user independently of the others, and be saved and served. A metric must be finite and
    within its range, also for short lists, and its `per_user` must read only a user's own row.

    Args:
        cls: A subclass of `Method`, `Backbone` or `Metric`.
        data: The data to train on; by default a small generated set.
        **settings: Training settings for the runs.

    Raises:
        FairNegError: The class breaks the contract. The message says how to mend it.
    """
    keys = {Method: "method", Backbone: "backbone", Metric: "metrics"}
    key = next((keys[b] for b in keys if isinstance(cls, type) and issubclass(cls, b)), None)
    if key is None:
        raise InputError(f"{cls!r} is no subclass of fairneg's Method, Backbone or Metric.")
    data = generate(200, 60, 3000) if data is None else load_data(data)
    settings = _SETTINGS | settings | {key: [cls] if key == "metrics" else cls}
    trainer = _check_training(cls, data, settings)
    if issubclass(cls, Metric):
        _check_metric(cls, data)
    else:
        _check_scores(cls, trainer)
