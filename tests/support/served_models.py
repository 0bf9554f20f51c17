"""Saved models of every kind of scorer and of re-ranking, and their lists by brute force."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch

from fairneg import BlendedModel, Embeddings, ItemSimilarity, train
from fairneg.scorers.sparse_similarity import SparseSimilarity
from tests.support.datasets import biased_dataset, overlapping_dataset, with_user_groups

K = 5
POLICIES = {
    "plain": {},
    "parity": {"rerank": 0.02, "rerank_for": "exposure"},
    "floors": {"rerank": 0.95, "rerank_for": "exposure_floor"},
    "intersection": {"rerank": 0.02, "rerank_for": "intersection"},
}


class OwnScorer:
    def __init__(self, scorer):
        self.scores = scorer.scores


@cache
def trained(policy, overlaps=False):
    """Return an EASE run on 60 items, with user groups, and perhaps two overlapping attributes."""
    data = overlapping_dataset(with_city=True)[0] if overlaps else biased_dataset()
    return train(with_user_groups(data), POLICIES[policy], method="ease", ks=K)


def with_each_scorer(result):
    """Return the run with a scorer of each built-in kind, and with one of a user's own."""
    data, dense = result.data, ItemSimilarity(*result.embeddings)
    generator = torch.Generator().manual_seed(0)
    users, items, left = (
        torch.randn(count, 3, generator=generator) / 4
        for count in (data.n_users, data.n_items, data.n_items)
    )
    rows, columns = (dense.similarity > 0.02).nonzero().T
    starts = torch.searchsorted(rows.contiguous(), torch.arange(data.n_items + 1))
    sparse = starts, columns.int(), dense.similarity[rows, columns], left / 9, items
    scorers = {
        "similarity": dense,
        "embeddings": Embeddings(users, items),
        "blend": BlendedModel(users, items, *dense),
        "sparse": SparseSimilarity(*sparse, *dense[1:]),
        "own": OwnScorer(dense),
    }
    return {name: replace(result, embeddings=scorer) for name, scorer in scorers.items()}


def filtered_afterwards(rankings, allow, deny, k):
    """Return the first k rows that pass, from each user's ranking of the whole catalogue."""
    passes = ~rankings["item"].isin(deny or [])
    passes &= np.ones(len(passes), bool) if allow is None else rankings["item"].isin(allow)
    lists = rankings[passes].groupby("user", sort=False).head(k).reset_index(drop=True)
    return lists.assign(rank=lists.groupby("user").cumcount() + 1)
