import pytest
import torch
from torch.nn.functional import logsigmoid

from fairneg.engines.gradient_norms import GradientNorms
from tests.support.datasets import random_dataset
from tests.support.engines import ALL_ENGINES, BACKBONES, build_engine

DATA = random_dataset(0, 12, (3, 4, 2))
GROUPS = torch.tensor(DATA.item_groups).long()


def by_autograd(vectors, triples):
    """Return each group's positive and negative gradient norms, one triple at a time."""
    sums, counts = torch.zeros(2, DATA.n_groups), GROUPS[DATA.train.items.tolist()].bincount()
    for user, *items in triples.tolist():
        pair = vectors.items[items].clone().requires_grad_()
        (-logsigmoid(vectors.users[user] @ (pair[0] - pair[1]))).backward()
        for side, item in enumerate(items):
            sums[side, GROUPS[item]] += pair.grad[side].norm()
    return sums / counts


def random_triples(n):
    torch.manual_seed(0)
    return torch.cat([torch.randint(DATA.n_users, (n, 1)), torch.randint(9, (n, 2))], dim=1)


@pytest.mark.parametrize("backbone", BACKBONES)
@pytest.mark.parametrize("name", ALL_ENGINES)
def test_norms_over_several_steps_equal_autograd(name, backbone):
    watched, stepped = (
        build_engine(name, DATA, backbone=backbone, batch_size=16, lr=0.1) for _ in range(2)
    )
    triples, norm_sums = random_triples(40), 0
    for batch in triples.split(16):
        norm_sums += by_autograd(stepped.embeddings(), batch)
        stepped.fit(batch)
    norms = GradientNorms(DATA, GROUPS, None)
    watched.fit(triples, norms.observe)
    keys = [f"grad_{side}/{group}" for side in ("pos", "neg") for group in DATA.group_names]
    expected = dict(zip(keys, norm_sums.flatten().tolist(), strict=True))
    assert norms.report() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", ALL_ENGINES)
def test_a_methods_penalty_still_applies(name):
    def penalty(batch):
        return batch.positive_scores.square().mean()

    plain, watched = (build_engine(name, DATA, batch_size=16) for _ in range(2))
    triples = random_triples(40)
    report = watched.fit(triples, GradientNorms(DATA, GROUPS, penalty).observe)
    assert report["penalty_loss"] > 0
    assert report == pytest.approx(plain.fit(triples, penalty))
    torch.testing.assert_close(watched.embeddings(), plain.embeddings())
