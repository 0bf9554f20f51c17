"""Evaluate a model on a held-out split, by ranking all items."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial, reduce
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray

from fairneg.data import Dataset, Interactions
from fairneg.engines.base import Ranker
from fairneg.engines.select import make_ranker
from fairneg.errors import InputError, argument
from fairneg.evaluation.checked_scorer import checked
from fairneg.evaluation.list_metrics import in_user_order, is_mean, user_values, whole_value
from fairneg.evaluation.list_ranker import ListRanker, blocks_of
from fairneg.evaluation.user_sums import Rows, UserSums, entries_of
from fairneg.metrics import Lists, RankingCounts, TopLists, group_key
from fairneg.metrics.builtin import BUILTIN_METRICS, FromTotals
from fairneg.metrics.group_values import GroupValues
from fairneg.metrics.registry import load_metrics, needs_user_groups
from fairneg.metrics.sampling_error import SamplingError
from fairneg.metrics.totals import Totals, Values
from fairneg.scorers import Scorer, SizedScorer
from fairneg.scorers.listed_scores import ListedScores
from fairneg.settings.config import TrainConfig
from fairneg.settings.group_limits import FEW_GROUPS

if TYPE_CHECKING:
    from scipy.sparse import csr_array

log = logging.getLogger(__name__)

_USER_GROUP_FIELDS = ("group_ndcg", "cell_hits")
# A metric's name, and the group that the value is for, if any.
_Series = tuple[str, str | None]


def _key(series: _Series, k: int) -> str:
    name, group = series
    return f"{name}_at_{k}" if group is None else group_key(f"{name}_at_{k}", group)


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
        sums: By k and name, the sums of each mean over users, and the fields of `Totals` for any
            user groups.
        by_block: By k and name, the sums for the bootstrap, if it was asked for.
        lists: By k, the lists themselves in parts, if a metric needs them all at once.
    """

    counts: RankingCounts
    sums: dict[tuple[int, str], Values]
    by_block: dict[tuple[int, str], "csr_array"]
    lists: dict[int, list[Lists]]

    def __add__(self, other: "Tally") -> "Tally":
        def added(ours: dict[Any, Any], theirs: dict[Any, Any]) -> dict[Any, Any]:
            return {key: value + theirs[key] for key, value in ours.items()}

        parts = (added(getattr(self, n), getattr(other, n)) for n in ("sums", "by_block", "lists"))
        return Tally(self.counts + other.counts, *parts)


class Evaluator:
    """Computes every metric for the users who have held-out items in one split."""

    def __init__(
        self, config: TrainConfig, data: Dataset, split: str, device: torch.device
    ) -> None:
        if split not in data.splits:
            raise InputError(f"This copy of {data.name} has no {split} split.")
        held_out, known = data.splits[split], data.train
        users = np.flatnonzero(held_out.counts)
        if split == "test" and (config.mask_valid or config.refit_for_test):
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
        # Of many groups, those with nothing held out count only in exposure.
        measured = min(
            np.count_nonzero(self.relevant[s]) for s in data.membership.attributes.values()
        )
        if not self.relevant.all() and (data.n_groups <= FEW_GROUPS or measured < 2):
            group = data.group_names[self.relevant.argmin()]
            raise InputError(f"Group {group!r} has nothing held out in the {split} split. {fix}")
        if data.user_group_names and np.count_nonzero(self.sizes["group_users"]) < 2:
            raise InputError(
                f"Fewer than two user groups have several users with items in the {split} split. "
                + (fix if sampled else f"Leave out {argument('users')}, or add interactions.")
            )
        if sampled:
            lost = data.measured_user_groups(data.evaluated_users[0])
            lost &= ~data.measured_user_groups(users)
            _warn_of_sample(tuple(compress(data.user_group_names, lost)))
        self.users, self.known, self.held_out = users, known, held_out
        self.device, unseen = device, data.without_test()
        kinds = (BUILTIN_METRICS | load_metrics(config.metrics)).values()
        metrics = [m(unseen) for m in kinds if data.user_group_names or not needs_user_groups(m)]
        self._of_totals = [metric for metric in metrics if isinstance(metric, FromTotals)]
        self._means = [m for m in metrics if is_mean(m) and m not in self._of_totals]
        self._of_whole_lists = [metric for metric in metrics if not is_mean(metric)]
        self._make_ranker = partial(make_ranker, config.engine, device, threads=config.threads)
        self.ranker = self._make_ranker(users, known, held_out)

    def ranker_for(self, rows: NDArray[np.int64], scorer: SizedScorer) -> Ranker:
        """Return a ranker for some of the evaluated users, given by their positions in `users`."""
        known, held_out = select_users(self.known, rows), select_users(self.held_out, rows)
        make = ListRanker if isinstance(scorer, ListedScores) else self._make_ranker
        return make(self.users[rows], known, held_out)

    def tally(
        self, rows: Rows, count: Callable[[TopLists], RankingCounts], bootstrap: bool = False
    ) -> Tally:
        """Sum the lists of the users in `rows`, which `count` ranks and writes to its argument."""
        top = TopLists.empty(len(rows), max(self.ks))
        tally = Tally(count(top), {}, {}, {})
        if self.data.user_group_names:
            tally.sums.update(self.user_sums.user_group_totals(rows, top, self.ks))
        users, n_held_out = self.users[rows], self.user_sums.n_held_out[rows]
        for k in self.ks:
            lists = Lists(users, top.items[:, :k], top.is_hit.view(np.bool_)[:, :k], n_held_out)
            values = {f"mean {m.name}": user_values(m, lists) for m in self._means}
            tally.sums.update({(k, name): each.sum(keepdims=True) for name, each in values.items()})
            if self._of_whole_lists:
                tally.lists[k] = [lists]
            if bootstrap:
                from fairneg.evaluation.bootstrap import by_block  # Lazy: scipy is slow to import.

                entries = self.user_sums.hits(rows, top, k) | self.user_sums.exposure(rows, top, k)
                entries |= {name: entries_of(rows, 0, each, 1) for name, each in values.items()}
                tally.by_block.update({(k, name): by_block(e) for name, e in entries.items()})
        return tally

    def checked(self, scorer: Scorer) -> SizedScorer:
        """Return a scorer as the rankers need it."""
        return checked(scorer, self.data.n_items, self.device)

    def tally_all(self, scorer: Scorer, bootstrap: bool) -> Tally:
        """Sum the lists of all the evaluated users."""
        sized = self.checked(scorer)

        def tally(rows: Rows, ranker: Ranker) -> Tally:
            return self.tally(rows, partial(ranker.count, sized, self.ks), bootstrap)

        if not isinstance(sized, ListedScores):
            return tally(np.arange(self.n_users), self.ranker)
        # Here the bootstrap's entries are most of the memory, so they are summed block by block.
        blocks = blocks_of(np.full(self.n_users, max(self.ks)))
        return reduce(Tally.__add__, (tally(b, self.ranker_for(b, sized)) for b in blocks))

    def __call__(self, vectors: Scorer) -> dict[str, float]:
        """Return the metrics at each k, with each group's values as `<metric>_at_<k>/<group>`."""
        return self.metrics(self.tally_all(vectors, bootstrap=False))

    def with_error(self, scorer: Scorer) -> tuple[dict[str, float], SamplingError]:
        """Return the metrics, and how they vary with the sample of users."""
        tally = self.tally_all(scorer, bootstrap=True)
        return self.metrics(tally), self.sampling_error(tally)

    def _values(self, k: int | Values, sums: dict[str, Values]) -> dict[_Series, Values]:
        """Return each metric that follows from sums, with a value per row of them."""
        means = {m.name: sums.pop(f"mean {m.name}") / sums["users"] for m in self._means}
        parts = {
            attribute: Totals(self.data, k, **sums, span=span)
            for attribute, span in self.data.membership.attributes.items()
        }
        found: dict[_Series, Values] = {}
        for metric in self._of_totals:
            if len(parts) == 1 or not metric.compares_groups:
                found[metric.name, None] = metric.of_totals(next(iter(parts.values())))
                continue
            each = {(metric.name, name): metric.of_totals(part) for name, part in parts.items()}
            worst = np.min if metric.higher_is_better else np.max
            found[metric.name, None] = worst(list(each.values()), axis=0)
            # An attribute without targets has no lowest exposure.
            found.update((key, value) for key, value in each.items() if np.isfinite(value[0]))
        found.update(((name, None), column[:, 0]) for name, column in means.items())
        for part in parts.values():
            found.update(part.by_group().items())
        return found

    def metrics(self, tally: Tally) -> dict[str, float]:
        """Return the metrics of a tally of all the evaluated users."""
        counts, nothing = tally.counts, np.zeros(0)

        def by_group(per_item: NDArray) -> Values:
            return np.array(list(map(self.data.membership.sum_items, per_item)), float)

        sums = {
            name: np.vstack([tally.sums.get((k, name), nothing) for k in self.ks])
            for name in (*_USER_GROUP_FIELDS, *(f"mean {m.name}" for m in self._means))
        }
        sums |= {"ndcg": counts.ndcg[:, None], "recall": counts.recall[:, None]}
        sums |= {name: by_group(getattr(counts, name)) for name in ("hits", "discounted_exposure")}
        sums["all_hits"] = counts.hits.sum(1, np.float64, keepdims=True)
        sums |= {"exposure": counts.exposure.astype(np.float64)} | self.sizes
        values, found = self._values(np.array(self.ks), sums), dict[str, float]()
        for row, k in enumerate(self.ks):
            found |= {_key(series, k): float(column[row]) for series, column in values.items()}
            for metric in self._of_whole_lists:
                found[f"{metric.name}_at_{k}"] = whole_value(metric, in_user_order(tally.lists[k]))
        return found

    def group_values(self, tally: Tally) -> GroupValues:
        """Return each item group's share of exposure and its recall, at the first k."""
        membership, counts = self.data.membership, tally.counts
        exposure = membership.shares(membership.sum_items(counts.discounted_exposure[0]))
        relevant = np.where(self.relevant, self.relevant, np.nan)
        recall = membership.sum_items(counts.hits[0]) / relevant
        return GroupValues(exposure, recall, np.zeros(len(recall)))

    @cached_property
    def _sizes_by_block(self) -> dict[str, "csr_array"]:
        from fairneg.evaluation.bootstrap import by_block

        return {name: by_block(entries) for name, entries in self.user_sums.sizes().items()}

    def sampling_error(self, tally: Tally) -> SamplingError:
        """Resample a tally of all the evaluated users, which was made with `bootstrap`."""
        from fairneg.evaluation.bootstrap import resampled, resampled_rows

        deviations = {}
        for k in self.ks:
            sums = {name: each for (at, name), each in tally.by_block.items() if at == k}
            parts = [
                self._values(k, part)
                for part in resampled(sums | self._sizes_by_block, self.n_users)
            ]
            for series in parts[0]:
                deviations[_key(series, k)] = np.concatenate(
                    [part[series][1:] - part[series][0] for part in parts]
                )
            for metric in self._of_whole_lists:
                lists = in_user_order(tally.lists[k])
                values = [whole_value(metric, lists[rows]) for rows in resampled_rows(self.n_users)]
                deviations[f"{metric.name}_at_{k}"] = np.array(values) - whole_value(metric, lists)
        return SamplingError.of(deviations)
