import random
from pathlib import Path

import numpy as np
import pytest
import torch

import fairneg
from fairneg import BprMethod, ClosedFormMethod, FairNegError, Metric, Negatives, check_plugin
from fairneg.settings.plugins import import_class, searching

EXAMPLES = Path(__file__).parents[2] / "examples" / "own_parts"


@pytest.mark.parametrize(
    ("reference", "base"),
    [
        ("mult_vae:MultVae", fairneg.Method),
        ("hinge:HingeFairNeg", fairneg.Method),
        ("wrapped_implicit:ItemKnn", fairneg.Method),
        ("novelty:Novelty", Metric),
        ("fairneg.backbones.lightgcn:LightGCN", fairneg.Backbone),
    ],
)
def test_the_examples_meet_the_contract(reference, base):
    with searching(EXAMPLES):
        assert check_plugin(import_class(reference, base)) is None


class Unseeded(BprMethod):
    def negatives(self):
        return Negatives(tau=random.SystemRandom().uniform(0.1, 1))


class Forgetful(BprMethod):
    _calls = 0

    def negatives(self):
        self._calls += 1
        return Negatives(candidates=self._calls)


class Pickled(BprMethod):
    def state_dict(self):
        return super().state_dict() | {"own": np.random.default_rng(0)}


class NotDeterministic(BprMethod):
    is_deterministic = True


class BatchNormalised(ClosedFormMethod):
    def fit(self):
        return self

    def scores(self, users):
        scores = torch.sin(users[:, None] * torch.arange(self.data.n_items))
        return scores - scores.mean(0)


class OutOfRange(Metric):
    name, range = "out_of_range", (0, 1)

    def per_user(self, lists):
        return lists.items.max(1)


class Relative(Metric):
    name = "relative"

    def per_user(self, lists):
        return lists.items[:, 0] / len(lists.users)


class FailsOnShortLists(Metric):
    name = "short"

    def per_user(self, lists):
        return np.where((lists.items >= 0).all(1), 1, np.nan)


@pytest.mark.parametrize(
    ("cls", "message"),
    [
        (Unseeded, "other results when it runs again"),
        (Forgetful, "does not resume exactly"),
        (Pickled, "needs pickle"),
        (NotDeterministic, "is_deterministic"),
        (BatchNormalised, "beside other users"),
        (OutOfRange, "outside its `range`"),
        (Relative, "depends on other rows"),
        (FailsOnShortLists, "NaN"),
        (dict, "no subclass"),
    ],
)
def test_each_breach_is_named(cls, message):
    with pytest.raises(FairNegError, match=message):
        check_plugin(cls)
