"""Find the groups of which outside lists have too few candidates for a bound."""

import numpy as np

from fairneg.evaluation import Evaluator
from fairneg.evaluation.list_ranker import ListRanker, contains, places
from fairneg.metrics import discounts
from fairneg.reranking.policies import FLOOR
from fairneg.reranking.weights import Doubles
from fairneg.scorers.listed_scores import ListedScores


def _present_and_most(valid: Evaluator, scorer: ListedScores, counts_hits: bool) -> Doubles:
    """Return (2, groups) the hits or the exposure: now, and if a group led every list."""
    data, k = valid.data, valid.ks[0]
    gains, sums = np.append(discounts(k), 0), np.zeros((2, data.n_groups))
    for block, rows, items, _ in ListRanker(valid.users, valid.known, valid.held_out).unseen(
        scorer
    ):
        pairs, groups = data.membership.pairs(items)
        is_hit = contains(valid.held_out, block, rows, items)[pairs]
        both = places(rows)[pairs], places(rows[pairs] << 32 | groups)
        for total, ranks in zip(sums, both, strict=True):
            values = is_hit & (ranks < k) if counts_hits else gains[np.minimum(ranks, k)]
            total += np.bincount(groups, values, data.n_groups)
    return sums


def groups_out_of_reach(
    valid: Evaluator, scorer: ListedScores, parity: str, bound: float
) -> list[str]:
    """Return the groups that fall short of a bound even if their candidates lead every list.

    Of n groups with a disparity of d, none is more than d * sqrt(n - 1) of the mean below it. So a
    group that is returned allows the bound only if the mean rate falls below the present one.
    """
    data, counts_hits = valid.data, parity in ("recall", "intersection")
    present, most = _present_and_most(valid, scorer, counts_hits)
    sizes, needed = valid.relevant if counts_hits else data.membership.sizes, np.zeros(len(most))
    for span in data.membership.attributes.values():
        if parity == FLOOR:
            needed[span] = bound * data.target_shares[span] * present[span].sum()
        else:
            measured = np.flatnonzero(sizes[span]) + span.start
            mean = (present[measured] / sizes[measured]).mean()
            needed[span] = sizes[span] * mean * (1 - bound * np.sqrt(len(measured) - 1))
    return [data.group_names[group] for group in np.flatnonzero(most < needed * (1 - 1e-9))]
