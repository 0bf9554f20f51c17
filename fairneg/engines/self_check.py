"""Check an engine or a ranker against the torch engine, on a tiny data set and a given device."""

from copy import deepcopy
from functools import cache

import numpy as np
import torch
from torch import Tensor

from fairneg.backbones.registry import find_backbone
from fairneg.data import Dataset, Interactions
from fairneg.engines.base import Engine, RankerFactory
from fairneg.engines.losses import Batch
from fairneg.engines.negatives import Negatives
from fairneg.engines.pytorch.engine import TorchEngine
from fairneg.engines.pytorch.ranking import TorchRanker
from fairneg.errors import FairNegError
from fairneg.metrics import TopLists
from fairneg.scorers import Embeddings
from fairneg.settings.config import TrainConfig

_USERS, _ITEMS, _FIRST_GROUP = 24, 14, 8
# Three steps an epoch, of which the last is short. Large weights and L2 keep every gradient far
# from zero, where Adam would magnify rounding.
_SETTINGS = {"batch_size": 40, "lr": 0.01, "l2": 0.1, "layers": 2}
_TOLERANCE = 5e-4


@cache
def _data() -> Dataset:
    users = np.repeat(np.arange(_USERS), 4)
    items = 5 * users + 3 * np.tile(np.arange(4), _USERS)
    train, valid = (Interactions.from_pairs(users, (items + n) % _ITEMS, _USERS) for n in (0, 1))
    return Dataset(
        name="self-check",
        user_ids=tuple(map(str, range(_USERS))),
        item_ids=tuple(map(str, range(_ITEMS))),
        group_names=("first", "second"),
        item_groups=(np.arange(_ITEMS) >= _FIRST_GROUP).astype(np.int32),
        train=train,
        valid=valid,
        test=None,
    )


def _require_close(what: str, actual: object, expected: object) -> None:
    gap = np.abs(np.asarray(actual, np.float64) - np.asarray(expected, np.float64))
    # A rare weight has a gradient near zero after all.
    if not np.quantile(gap, 0.999) <= _TOLERANCE:
        raise FairNegError(f"its {what} differ from the torch engine's by {gap.max():.2g}")


def _penalty(batch: Batch) -> Tensor:
    assert batch.items is not None
    return batch.items.square().mean() + batch.positive_scores.mean()


def _check_sampler(engine: Engine) -> Tensor:
    """Draw with every kind of distribution, each confined to the first group."""
    data, first_group = _data(), np.array([1.0, 0.0])
    weights = first_group[data.item_groups]
    mixture = [
        Negatives(**confined, **scored)  # type: ignore[arg-type]
        for confined in ({"group_p": first_group}, {"item_weights": weights})
        for scored in ({}, {"tau": 0.1, "candidates": 2})
    ]
    triples = engine.sample(mixture, seed=0)
    pairs = set(zip(data.train.users.tolist(), data.train.items.tolist(), strict=True))
    rows = triples.tolist()
    if sorted((user, item) for user, item, _ in rows) != sorted(pairs) or any(
        (user, item) in pairs or not 0 <= item < _FIRST_GROUP for user, _, item in rows
    ):
        raise FairNegError("its sampler drew impossible triples")
    return triples


def check_engine(kind: type[Engine], config: TrainConfig, device: torch.device) -> None:
    """Raise an error unless `kind` trains `config`'s backbone, dim and optimizer as torch does."""
    shape = {key: getattr(config, key) for key in ("backbone", "dim", "optimizer")}
    config, data = TrainConfig(**shape, **_SETTINGS), _data()
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(0)
        model = find_backbone(config.backbone)(config, data)
        torch.nn.init.normal_(model.table, std=config.dim**-0.25)
        reference = TorchEngine(config, data, deepcopy(model).to(device))
        engine = kind(config, data, model.to(device))
        triples = _check_sampler(engine)
        # On a GPU, the second epoch is captured in a graph, and the third replays it.
        for penalty in (None, None, None, _penalty):
            losses = (each.fit(triples, penalty, bool(penalty)) for each in (engine, reference))
            _require_close("losses", *(np.log(report["bpr_loss"]) for report in losses))
        tables = (each.model.table.detach().cpu().numpy() for each in (engine, reference))
        _require_close("weights", *tables)
        _require_close("group losses", np.log(engine.group_bce()), np.log(reference.group_bce()))


def check_ranker(kind: RankerFactory, device: torch.device) -> None:
    """Raise an error unless `kind` lists the same items as the torch engine, ties included."""
    data, generator = _data(), torch.Generator().manual_seed(0)
    tables = (torch.randint(-2, 3, (n, 3), generator=generator) for n in (_USERS, _ITEMS))
    scorer = Embeddings(*(table.float().to(device) for table in tables))
    lists = [TopLists.empty(_USERS, _ITEMS) for _ in range(2)]
    for make, out in zip((kind, TorchRanker), lists, strict=True):
        make(np.arange(_USERS), data.train, data.valid, device).count(scorer, [_ITEMS], out)
    if not np.array_equal(lists[0].items, lists[1].items):
        raise FairNegError("its top-k lists differ from the torch engine's")
