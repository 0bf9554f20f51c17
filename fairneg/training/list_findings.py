"""Say what another system's lists hold, and how each irregularity counts."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from fairneg.data.lists.outside_lists import OutsideLists
from fairneg.errors import listed
from fairneg.evaluation import Evaluator
from fairneg.evaluation.list_ranker import ListRanker, contains
from fairneg.methods.external import ExternalConfig, listed_scores
from fairneg.reranking.policies import bound_in_words
from fairneg.reranking.reach import groups_out_of_reach
from fairneg.scorers.listed_scores import ListedScores

_EXAMPLES = 3


@dataclass(frozen=True)
class SplitFindings:
    """The lists of the users who have held-out items in one split.

    Attributes:
        users: Their number.
        users_without_list: Those with nothing to recommend. They count, with no hit.
        short_lists: Those with some items, but fewer than `k`. Their lists are not padded.
        training_items: Listed items that the user has in the training split, or on the test split
            with `mask_valid` or `refit_for_test`, in the validation split. They are removed.
        has_held_out_items: Whether any list has, at any rank, an item of its user in this split.
    """

    users: int
    users_without_list: int
    short_lists: int
    training_items: int
    has_held_out_items: bool


@dataclass(frozen=True)
class ListFindings:
    """What was found in another system's lists.

    Attributes:
        rows: The user-item pairs in the file.
        order: What ordered the lists: `rank`, `score` or `rows`.
        has_scores: Whether re-ranking weights the system's own scores. If not, 1 over the rank.
        ties: Items that nothing but the order of the rows puts below the item before them.
        repeated_items: Further rows of a user and an item. Only the best one counts.
        filtered_items: Rows with a score of minus infinity or the least float32, which are removed.
        unknown_users: The number of users that the data lacks. Their lists are ignored.
        unknown_items: The number of items that it lacks, in the other lists.
        unknown_item_rows: The rows of those items. They are removed, and later items move up.
        examples: Some ids of the `unknown_users` and of the `unknown_items`.
        k: The first of `ks`.
        splits: The findings for `valid`, and any for `test`.
        bound: The re-ranking bound that `too_few_candidates` is for, if any.
        too_few_candidates: The groups that fall short of it on the validation split, even if their
            candidates lead every list. It is then missed, or met by lowering the other groups.
    """

    rows: int
    order: str
    has_scores: bool
    ties: int
    repeated_items: int
    filtered_items: int
    unknown_users: int
    unknown_items: int
    unknown_item_rows: int
    examples: dict[str, list[str]]
    k: int
    splits: dict[str, SplitFindings]
    bound: str | None
    too_few_candidates: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Convert the findings to JSON-serialisable values.

        Returns:
            All attributes, with each split's findings under its own name.
        """
        values = asdict(self)
        splits = values.pop("splits")
        return values | splits

    def notes(self) -> Iterator[str]:
        """Put the irregularities into words.

        Yields:
            For each kind that was found, how many there are and how they count.
        """
        users, items = (listed(self.examples[key]) for key in ("unknown_users", "unknown_items"))
        notes = [
            (f"Unknown users, such as {users}, are ignored", self.unknown_users),
            (f"Rows of unknown items, such as {items}, are removed", self.unknown_item_rows),
            ("Items with the lowest possible score are removed", self.filtered_items),
            ("Repeats of an item in a list are removed", self.repeated_items),
            ("Ties keep the order of their rows", self.ties),
        ]
        yield from (f"{note}: {count:,}." for note, count in notes if count)
        for field, note in {
            "training_items": "Items that the user is known to have are removed",
            "users_without_list": "Users without a list count with no hit",
            "short_lists": f"Lists of fewer than {self.k} items are not padded",
        }.items():
            counts = {name: getattr(split, field) for name, split in self.splits.items()}
            if any(counts.values()):
                yield f"{note}: {', '.join(f'{n:,} ({name})' for name, n in counts.items())}."
        if not self.splits["valid"].has_held_out_items:
            yield (
                "No list has a validation item, so validation metrics are 0, and no sweep or "
                "re-ranking can use them. If the system excluded those items, set mask_valid=true "
                "to test it, or let it exclude only the training items."
            )
        if self.too_few_candidates:
            yield (
                f"Too few candidates for {self.bound}: {listed(self.too_few_candidates)}. "
                "Re-ranking adds no item, so give more candidates of these groups."
            )


def _of_split(split: Evaluator, scorer: ListedScores) -> SplitFindings:
    lengths, has_hit = np.zeros(split.n_users, np.int64), False
    for block, rows, items, _ in ListRanker(split.users, split.known, split.held_out).unseen(
        scorer
    ):
        lengths[block] = np.bincount(rows, minlength=len(block))
        has_hit = has_hit or bool(contains(split.held_out, block, rows, items).any())
    return SplitFindings(
        users=split.n_users,
        users_without_list=int((lengths == 0).sum()),
        short_lists=int(((lengths > 0) & (lengths < split.ks[0])).sum()),
        training_items=int(np.diff(scorer.starts.numpy())[split.users].sum() - lengths.sum()),
        has_held_out_items=has_hit,
    )


def examine(
    lists: OutsideLists,
    config: ExternalConfig,
    splits: Mapping[str, Evaluator],
    bound: float | None,
) -> ListFindings:
    """Compare lists with the splits, which include `valid`, and with any re-ranking bound.

    Raises:
        InputError: The lists and the data have no user or no item in common.
    """
    data, out_of_reach = splits["valid"].data, []
    matched = lists.matched(data, config.file)
    scorer = listed_scores(matched, data.n_items)
    if bound is not None:
        out_of_reach = groups_out_of_reach(splits["valid"], scorer, config.rerank_for, bound)
    unknown = {"unknown_users": matched.unknown_users, "unknown_items": matched.unknown_items}
    return ListFindings(
        order=lists.order,
        has_scores=lists.has_scores,
        **lists.counts,
        **{key: len(ids) for key, ids in unknown.items()},
        unknown_item_rows=matched.unknown_item_rows,
        examples={key: ids[:_EXAMPLES] for key, ids in unknown.items()},
        k=config.ks[0],
        splits={name: _of_split(split, scorer) for name, split in splits.items()},
        bound=None if bound is None else bound_in_words(config.rerank_for, bound),
        too_few_candidates=out_of_reach,
    )
