"""Hand out a model's lists block by block, and say what a filter did to them."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fairneg.errors import argument
from fairneg.serving.item_filter import ItemFilter, SlotCounts
from fairneg.serving.list_files import write_lists
from fairneg.serving.recommender import Recommender, Request
from fairneg.settings.group_limits import FEW_GROUPS

log = logging.getLogger(__name__)

_NAME_WIDTH = 40


def _shares_in_words(shares: pd.DataFrame) -> str:
    shown, is_few = shares[:FEW_GROUPS], len(shares) <= FEW_GROUPS
    names = [" ".join(name.split())[:_NAME_WIDTH] for name in shown["group"]]
    width, form = max(map(len, ["group", *names])), ".1%" if is_few else ".4%"
    which = "" if is_few else f", for the {len(shown)} of {len(shares):,} groups that changed most"
    lines = [f"Share of the slots{which}:", f"  {'group':{width}}  unfiltered  filtered"]
    lines += [
        f"  {name:{width}}  {before:>10{form}}  {after:>8{form}}"
        for name, before, after in zip(
            names, shown["unfiltered_share"], shown["share"], strict=True
        )
    ]
    return "\n".join(lines)


def _emptied(shares: pd.DataFrame) -> list[str]:
    return list(shares["group"][(shares["share"] == 0) & (shares["unfiltered_share"] > 0)])


class Recommendations(Iterator[pd.DataFrame]):
    """An iterator of lists, a block of users at a time. `Model.blocks` returns one.

    Under a filter, it logs each group's share of the slots after the last block.
    """

    def __init__(
        self,
        recommender: Recommender,
        requests: Sequence[Request],
        k: int,
        exclude: str,
        item_filter: ItemFilter | None,
    ) -> None:
        self._recommender, self._filter, self._k = recommender, item_filter, k
        self._n_users, self._slots = len(requests), SlotCounts(recommender.item_groups)
        self._blocks = self._reported(
            recommender.blocks(requests, k, exclude, item_filter=item_filter, slots=self._slots)
        )

    def __next__(self) -> pd.DataFrame:
        return next(self._blocks)

    def _reported(self, blocks: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        if self._filter is None:
            yield from blocks
            return
        unknown = {"allow": self._filter.unknown_allowed, "deny": self._filter.unknown_denied}
        for name, items in unknown.items():
            if items:
                log.warning(
                    "Skipped items of %s that the model does not know: %s (such as %r).",
                    *(argument(name), f"{len(items):,}", items[0]),
                )
        yield from blocks
        shares, depth = self.shares(), self._recommender.scorer.depth
        log.info("%s", _shares_in_words(shares))
        if emptied := _emptied(shares):
            log.warning(
                "Groups that lose all their slots to the filter: %s (such as %r).",
                *(f"{len(emptied):,}", emptied[0]),
            )
        if short := self._slots.short_lists:
            held = f" The model holds only each user's {depth:,} best scores." if depth else ""
            log.warning(
                "Users with fewer than %s items left under the filter: %s of %s.%s",
                *(f"{self._k:,}", f"{short:,}", f"{self._n_users:,}", held),
            )

    def shares(self) -> pd.DataFrame:
        """Compare each item group's share of the slots with and without the filter.

        Returns:
            The columns `group`, `share` and `unfiltered_share`, over the blocks so far, with the
                largest change first. A slot counts for each group of its item.
        """
        return self._slots.shares(None)

    def summary(self) -> dict[str, Any]:
        """Describe the blocks so far, in JSON-serialisable values.

        Returns:
            The numbers of `users`, `rows` and `short_lists`, and a `filter` that may be None. It
                has the numbers of `items_left`, of `unknown_allowed` and `unknown_denied` IDs, of
                `groups` and of `emptied_groups`, and the first 20 rows of `shares`.
        """
        slots, found = self._slots, None
        if self._filter is not None:
            shares = self.shares()
            found = {
                "items_left": int((~self._filter.blocked(len(slots.filtered))).sum()),
                "unknown_allowed": len(self._filter.unknown_allowed),
                "unknown_denied": len(self._filter.unknown_denied),
                "groups": len(shares),
                "emptied_groups": len(_emptied(shares)),
                "shares": shares[:FEW_GROUPS].to_dict("records"),
            }
        counts = {"users": slots.users, "rows": int(slots.filtered.sum())}
        return counts | {"short_lists": slots.short_lists, "filter": found}

    def write(
        self,
        out: str | os.PathLike[str],
        *,
        spreadsheet: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> dict[str, Any]:
        """Stream the lists to a file. Any earlier file stays until the new one is complete.

        Args:
            out: A name that ends in `.csv` or `.parquet`.
            spreadsheet: In CSV, put `'` before an ID that a spreadsheet would run as a formula.
            progress: Called after each block, with the numbers of users done and of all users.

        Returns:
            The `summary`.

        Raises:
            InputError: `out` has another suffix, or cannot be written.
        """

        def blocks() -> Iterator[pd.DataFrame]:
            for rows in self:
                yield rows
                if progress:
                    progress(self._slots.users, self._n_users)

        write_lists(blocks(), Path(out).expanduser(), spreadsheet)
        return self.summary()
