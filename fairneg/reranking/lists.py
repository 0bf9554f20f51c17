"""Score the whole catalogue block by block, and select lists from any candidates under weights."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.data import Dataset, Interactions
from fairneg.engines.fused.ranking import block_scorer
from fairneg.engines.fused.weighted_top_k import ScoredItems, select_weighted
from fairneg.evaluation import select_users
from fairneg.evaluation.checked_scorer import checked
from fairneg.reranking.weights import GroupWeights
from fairneg.scorers import Scorer

Rows = NDArray[np.int64]
Scores = NDArray[np.float32]

BLOCK_CELLS = 2**22


def score_blocks(
    scorer: Scorer, data: Dataset, device: torch.device, users: Rows, size: int
) -> Iterator[tuple[Rows, Scores]]:
    """Yield the positions of `size` users at a time, and scores that the next block overwrites."""
    sized = checked(scorer, data.n_items, device)
    score_into = block_scorer(sized) if device.type == "cpu" else None
    buffer = np.empty((min(size, len(users)), data.n_items), np.float32)
    for first in range(0, len(users), size):
        block = users[first : first + size]
        scores = buffer[: len(block)]
        if score_into:
            score_into(scores, block)
        else:
            scores[:] = sized.scores(torch.tensor(block, device=device)).cpu().numpy()
        yield np.arange(first, first + len(block)), scores


def exclude(scores: Scores, known: Interactions, rows: Rows) -> None:
    """Set the scores of the items that `known` has in these rows to minus infinity."""
    pairs = select_users(known, rows)
    scores[pairs.users, pairs.items] = -np.inf


def scored_items(scores: Scores, items: NDArray[np.int32] | None = None) -> ScoredItems:
    """Return rows of equal width as candidates. Without `items`, they hold the whole catalogue."""
    starts = np.arange(len(scores)) * scores.shape[1]
    items = np.zeros(0, np.int32) if items is None else items.ravel()
    return ScoredItems(starts, starts + scores.shape[1], items, scores.ravel())


def weighted_lists(
    candidates: ScoredItems,
    rows: Rows,
    users: Rows,
    weights: GroupWeights,
    data: Dataset,
    k: int,
    guesses: NDArray[np.int32] | None = None,
) -> NDArray[np.int32]:
    """Return the top k of some `rows` of candidates, which are those of `users`.

    `guesses` has k places for each row of the candidates, and starts at -1. It keeps the latest
    lists, which makes the next call on the same candidates faster.
    """
    places = np.full((len(rows), k), -1, np.int32) if guesses is None else guesses[rows]
    kinds, starts, ends = (
        (*weights.by_user_group, weights),
        candidates.starts[rows],
        candidates.ends[rows],
    )
    of_user, width = np.full(len(rows), -1), (ends - starts).max(initial=0)
    if weights.by_user_group and data.user_groups is not None:
        of_user = data.user_groups[users]
    for kind in np.unique(of_user) if weights.by_user_group else [-1]:
        own = np.flatnonzero(of_user == kind)
        found, theirs = places[own], users[own]
        scales = np.ones(len(own)) if weights.user_scales is None else weights.user_scales[theirs]
        select_weighted(
            candidates._replace(starts=starts[own], ends=ends[own]),
            *(theirs, scales, *kinds[kind].of_items(data.membership), weights.noise),
            *(np.empty(width), np.empty(k), np.empty(k, np.int32), found),
        )
        places[own] = found
    if guesses is not None:
        guesses[rows] = places
    if not len(candidates.items):
        return places
    return np.where(places < 0, places, candidates.items[starts[:, None] + places])
