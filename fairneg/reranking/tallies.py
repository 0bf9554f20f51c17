"""Count the hits and the exposure of re-ranked lists, a chunk of users at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from fairneg.evaluation import Evaluator, Tally, select_users
from fairneg.reranking.candidates import Candidates, ScoredUsers, column_starts, depth
from fairneg.reranking.cross_fitting import FOLDS
from fairneg.reranking.lists import BLOCK_CELLS, Rows, exclude, score_blocks
from fairneg.reranking.weights import GroupWeights, Reranking
from fairneg.scorers import Scorer

# The most candidates that are held at once. Weights are fitted to as many users as that allows.
_MAX_CELLS = 2**22

Chunks = Iterator[tuple[Rows, ScoredUsers]]


def _shuffled_rows(split: Evaluator) -> Rows:
    """Return the split's rows in a fixed random order, so that the first ones are a sample."""
    return np.random.RandomState(0).permutation(split.n_users)


def candidate_chunks(
    split: Evaluator, scorer: Scorer, skip: int = 0
) -> Iterator[tuple[Rows, Candidates]]:
    """Yield shuffled chunks of users with their candidates, leaving out `skip` chunks first."""
    width = column_starts(split.data.membership.rarest_group_starts, depth(split))[-1]
    order, size, sized = (
        _shuffled_rows(split),
        max(_MAX_CELLS // width, FOLDS),
        split.checked(scorer),
    )
    for first in range(skip * size, len(order), size):
        rows = order[first : first + size]
        yield rows, Candidates.collect(split, sized, rows)


def catalogue_chunks(split: Evaluator, scorer: Scorer) -> Chunks:
    """Yield shuffled chunks of users with all their scores, sized in multiples of `FOLDS`."""
    order, data = _shuffled_rows(split), split.data
    size = max(BLOCK_CELLS // data.n_items // FOLDS, 20) * FOLDS
    for positions, scores in score_blocks(scorer, data, split.device, split.users[order], size):
        exclude(scores, split.known, rows := order[positions])
        held_out = select_users(split.held_out, rows)
        yield rows, ScoredUsers(data, split.users[rows], held_out, scores, None)


def added(total: Tally | None, more: Tally) -> Tally:
    """Return the sum of two tallies, where None is the empty one."""
    return more if total is None else total + more


def tallies_of(
    split: Evaluator, chunks: Chunks, weights: Sequence[GroupWeights], resampled: int = 0
) -> list[Tally]:
    """Return a tally per set of weights. The first `resampled` of them allow a bootstrap."""
    tallies: dict[int, Tally] = {}
    for split_rows, chunk in chunks:
        for index, each in enumerate(weights):
            count = partial(chunk.count, np.arange(len(split_rows)), each, split.ks)
            tallies[index] = added(
                tallies.get(index), split.tally(split_rows, count, index < resampled)
            )
    return list(tallies.values())


def with_test(reranking: Reranking, test: Evaluator, tally: Tally, binds: NDArray) -> Reranking:
    """Return the re-ranking with the test metrics of `tally`."""
    return replace(
        reranking,
        test=test.metrics(tally),
        test_error=test.sampling_error(tally),
        test_by_group=test.group_values(tally)._replace(binds=binds),
    )
