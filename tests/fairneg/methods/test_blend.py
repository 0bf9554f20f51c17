import numpy as np
import pytest
import torch

from fairneg import train
from tests.support.datasets import biased_dataset

DATA = biased_dataset()
EVERYONE = torch.arange(DATA.n_users)
BPR = {"dim": 4, "l2": 0.01, "lr": 0.05, "optimizer": "adam", "tau": 0.7, "epochs": 1, "ks": 5}


@pytest.mark.parametrize("share", [0.1, 0.6])
def test_scores_are_the_log_of_a_geometric_mean_of_two_separate_models(share):
    blend = train(DATA, BPR, method="blend", share=share, ease_l2=3, seed=4).embeddings
    logits = train(DATA, BPR, method="dns", seed=4).embeddings.scores(EVERYONE).double().numpy()
    ease = train(DATA, method="ease", l2=3, ks=5).embeddings.scores(EVERYONE).double().numpy()
    floors = np.maximum(ease.max(1, keepdims=True) / 100, 1e-9)
    assert (ease < floors).any()
    mean = np.maximum(ease, floors) ** (1 - share) * np.exp(logits) ** share
    assert (1 - share) * blend.scores(EVERYONE).numpy() == pytest.approx(np.log(mean), abs=1e-4)
