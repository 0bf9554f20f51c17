"""Evaluate a model on a held-out split, by ranking all items."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.config import TrainConfig
from fairneg.data import Dataset, Interactions
from fairneg.engines.base import Ranker
from fairneg.engines.select import make_ranker
from fairneg.errors import InputError
from fairneg.evaluation.totals import Totals, key_of, metrics_of
from fairneg.evaluation.user_sums import Rows, UserSums
from fairneg.metrics import RankingCounts, TopLists
from fairneg.sampling_error import SamplingError
from fairneg.scorers import Scorer

log = logging.getLogger(__name__)

_USER_GROUP_FIELDS = ("group_ndcg", "cell_hits")


@cache
def _warn_of_sample(groups: tuple[str, ...]) -> None:
    """Name, once, the user groups that only the sample of users makes too small to measure."""
    if groups:
        log.warning(
            "eval_users samples too few users of %s, so validation's user_gap and "
            "intersection_disp leave them out. Raise eval_users.",
            ", ".join(map(repr, groups)),
        )


def select_users(pairs: Interactions, users: NDArray[np.int64]) -> Interactions:
    """Return the interactions of `users`, with each user renumbered by position in `users`."""
    counts = pairs.counts[users]
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    positions = np.repeat(pairs.starts[users] - starts[:-1], counts) + np.arange(starts[-1])
    return Interactions(starts, pairs.items[positions])


@dataclass(frozen=True)
class Tally:
    """The sums over some users' lists. Tallies of different users add up.

    Attributes:
        counts: What an engine counts.
        by_user_group: By k and field of `Totals`, the sums for the user groups, if there are any.
        by_block: By k and field of `Totals`, the sums for the bootstrap, if it was asked for.
    """

    counts: RankingCounts
    by_user_group: dict[tuple[int, str], NDArray[np.float64]]
    by_block: dict[tuple[int, str], Any]

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.counts + other.counts,
            {key: sums + other.by_user_group[key] for key, sums in self.by_user_group.items()},
            {key: sums + other.by_block[key] for key, sums in self.by_block.items()},
        )


class Evaluator:
    """Computes every metric for the users who have held-out items in one split."""

    def __init__(
        self, config: TrainConfig, data: Dataset, split: str, device: torch.device
    ) -> None:
        if split not in data.splits:
            raise InputError(f"This copy of {data.name} has no {split} split.")
        held_out, known = data.splits[split], data.train
        users = np.flatnonzero(held_out.counts)
        if split == "test" and config.mask_valid:
            known = known.union(data.valid)
        sampled = split == "valid" and config.eval_users is not None
        if sampled:
            # One sample for all seeds and configs, so that their results can be compared.
            users = np.sort(np.random.RandomState(0).permutation(users)[: config.eval_users])
        held_out, known = select_users(held_out, users), select_users(known, users)
        self.data, self.ks, self.n_users = data, config.ks, len(users)
        self.user_sums = UserSums(data, users, known, held_out)
        self.sizes = {name: each.total() for name, each in self.user_sums.sizes().items()}
        self.relevant = data.group_counts(held_out)
        fix = "Raise eval_users." if sampled else "Exclude the group, or add interactions."
        if not self.relevant.all():
            group = data.group_names[self.relevant.argmin()]
            raise InputError(f"Group {group!r} has nothing held out in the {split} split. {fix}")
        if data.user_group_names and np.count_nonzero(self.sizes["group_users"]) < 2:
            raise InputError(
                f"Fewer than two user groups have several users with items in the {split} split. "
                + (fix if sampled else "Leave out --users, or add interactions.")
            )
        if sampled:
            lost = data.measured_user_groups(data.evaluated_users[0])
            lost &= ~data.measured_user_groups(users)
            _warn_of_sample(tuple(compress(data.user_group_names, lost)))
        self.users, self.known, self.held_out = users, known, held_out
        self._make_ranker = partial(make_ranker, config.engine, device, threads=config.threads)
        self.ranker = self._make_ranker(users, known, held_out)

    def ranker_for(self, rows: NDArray[np.int64]) -> Ranker:
        """Return a ranker for some of the evaluated users, given by their positions in `users`."""
        known, held_out = select_users(self.known, rows), select_users(self.held_out, rows)
        return self._make_ranker(self.users[rows], known, held_out)

    def tally(
        self, rows: Rows, count: Callable[[TopLists], RankingCounts], bootstrap: bool = False
    ) -> Tally:
        """Sum the lists of the users in `rows`, which `count` ranks and writes to its argument."""
        has_groups = bool(self.data.user_group_names)
        lists = TopLists.empty(len(rows) if has_groups or bootstrap else 0, max(self.ks))
        tally = Tally(count(lists), {}, {})
        if has_groups:
            tally.by_user_group.update(self.user_sums.user_group_totals(rows, lists, self.ks))
        for k in self.ks if bootstrap else ():
            from fairneg.evaluation.bootstrap import by_block  # Lazy: scipy is slow to import.

            entries = self.user_sums.hits(rows, lists, k) | self.user_sums.exposure(rows, lists, k)
            tally.by_block.update({(k, name): by_block(each) for name, each in entries.items()})
        return tally

    def _tally_all(self, scorer: Scorer, bootstrap: bool) -> Tally:
        count = partial(self.ranker.count, scorer, self.ks)
        return self.tally(np.arange(self.n_users), count, bootstrap)

    def __call__(self, vectors: Scorer) -> dict[str, float]:
        """Return the metrics at each k, with each group's values as `<metric>_at_<k>/<group>`."""
        return self.metrics(self._tally_all(vectors, bootstrap=False))

    def with_error(self, scorer: Scorer) -> tuple[dict[str, float], SamplingError]:
        """Return the metrics, and how they vary with the sample of users."""
        tally = self._tally_all(scorer, bootstrap=True)
        return self.metrics(tally), self.sampling_error(tally)

    def _totals(self, known: NDArray[np.float64], **sums: NDArray[np.float64]) -> Totals:
        return Totals(candidates=sums["users"] * np.diff(self.data.group_starts) - known, **sums)

    def metrics(self, tally: Tally) -> dict[str, float]:
        """Return the metrics of a tally of all the evaluated users."""
        counts, nothing = tally.counts, np.zeros((1, 0))

        def by_group(per_item: NDArray) -> NDArray[np.float64]:
            return np.array([np.bincount(self.data.item_groups, row) for row in per_item], float)

        totals = self._totals(
            ndcg=counts.ndcg[:, None],
            recall=counts.recall[:, None],
            hits=by_group(counts.hits),
            discounted_exposure=by_group(counts.discounted_exposure),
            exposure=counts.exposure.astype(np.float64),
            **{
                name: np.concatenate([tally.by_user_group.get((k, name), nothing) for k in self.ks])
                for name in _USER_GROUP_FIELDS
            },
            **self.sizes,
        )
        metrics = metrics_of(totals, np.array(self.ks), self.data)
        return {
            key_of(metric, k): float(values[row])
            for row, k in enumerate(self.ks)
            for metric, values in metrics.items()
        }

    @cached_property
    def _sizes_by_block(self) -> dict[str, Any]:
        from fairneg.evaluation.bootstrap import by_block

        return {name: by_block(entries) for name, entries in self.user_sums.sizes().items()}

    def sampling_error(self, tally: Tally) -> SamplingError:
        """Resample a tally of all the evaluated users, which was made with `bootstrap`."""
        from fairneg.evaluation.bootstrap import resampled

        deviations = {}
        for k in self.ks:
            sums = {name: each for (at, name), each in tally.by_block.items() if at == k}
            parts = [
                metrics_of(self._totals(**part), k, self.data)
                for part in resampled(sums | self._sizes_by_block, self.n_users)
            ]
            for metric in parts[0]:
                deviations[key_of(metric, k)] = np.concatenate(
                    [part[metric][1:] - part[metric][0] for part in parts]
                )
        return SamplingError.of(deviations)
