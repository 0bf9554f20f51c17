"""The Triton sampler on a catalogue where draws need several tries, or the scan."""

import numpy as np
import pytest
import torch

from fairneg import Negatives
from tests.support.datasets import dataset
from tests.support.engines import TRITON_DEVICES, build_engine
from tests.support.oracles import all_scores, assert_draws_follow

pytestmark = pytest.mark.parametrize("device", TRITON_DEVICES)
DATA = dataset((13, 7, 20), [[0, 12, 13, 39], [5, 6, 7, 8], range(13, 21)])
P, WEIGHTS = np.array([0.2, 0.5, 0.3]), np.random.default_rng(0).lognormal(0, 0.7, 40)


@pytest.mark.parametrize(
    ("part", "shift"),
    [
        ({"tau": 0.4}, 0),
        ({"tau": 0.15, "item_weights": WEIGHTS}, 0),
        ({"tau": 0.5, "group_p": P, "item_weights": WEIGHTS, "candidates": 2}, 0),
        # No proposal is ever accepted, so only the scan draws.
        ({"tau": 0.01, "group_p": P, "item_weights": WEIGHTS}, 4),
    ],
)
def test_draws_fit_their_equation(device, part, shift):
    built = build_engine("triton", DATA, dim=3, negatives=256, device=device)
    if shift:
        built.table[:3, 0], built.table[3:, 0] = 1, -shift
    triples = torch.cat([built.sample(Negatives(**part), seed) for seed in range(2)]).cpu()
    assert_draws_follow(triples, DATA, all_scores(built.table.cpu(), DATA, "mf"), [part])


def test_weights_that_are_not_numbers_still_give_unseen_items(device):
    built = build_engine("triton", DATA, dim=3, device=device)
    built.table.fill_(torch.nan)
    triples = built.sample(Negatives(tau=0.4, group_p=P), 0).tolist()
    seen = {(user, item) for user, item, _ in triples}
    assert all(0 <= item < 40 and (user, item) not in seen for user, _, item in triples)
