"""When a method may start its next trial, and which results that trial observes."""

import math
from collections.abc import Collection, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from dataclasses import dataclass, field, replace
from typing import Protocol

from analysis.tracking.records import RUNNING, ConfigRecord
from search_spaces import Spec
from sweeps.search.method_search import MethodSearch
from sweeps.search.proposal_buffer import ProposalBuffer
from sweeps.search.trial import SearchTrial

# This minimum gives one worker and two workers the same window, and so the same search.
MIN_WINDOW = 3
# Trials end out of order, so a window of just the number of workers would leave some idle.
_OVERSUBSCRIPTION = 1.5
# A search with fewer trials is mostly startup trials whatever the window, so it gets no warning.
_MIN_TRIALS_TO_WARN = 20
_MAX_REPEATABLE_SLOTS = 2


class SearchStrategy(Protocol):
    """How a search trades repeatability for busy workers."""

    def ready(self, open_searches: Sequence[MethodSearch]) -> list[MethodSearch]:
        """Return those of the searches with trials left that can give a config now."""

    def next_config(self, search: MethodSearch) -> ConfigRecord:
        """Return the next config of a search that is ready."""

    def feedback_warning(self, searches: Collection[MethodSearch]) -> str | None:
        """Return a warning if too many trials would observe no result."""

    def await_proposals(self, seconds: float) -> None:
        """Wait at most that long for proposals that are being made in the background."""

    def early_starters(self, searches: Collection[MethodSearch]) -> list[SearchTrial]:
        """Return the trials whose other seeds may use idle workers before the first has ended."""
        return []

    def early_finalists(self, search: MethodSearch) -> list[SearchTrial]:
        """Return the trials that idle workers may confirm before the search has ended."""
        return search.starting_trials()


@dataclass(frozen=True)
class RepeatableSearch(SearchStrategy):
    """Trial n of a method observes exactly the trials up to n - `window`, and waits for them.

    Proposals and pruning then do not depend on which worker finishes first. A wide window keeps
    workers busy, and a narrow one lets each trial observe more results.
    """

    window: int

    def ready(self, open_searches: Sequence[MethodSearch]) -> list[MethodSearch]:
        return [
            search
            for search in open_searches
            if not search.depends_on_history or len(search.trials) - search.n_settled < self.window
        ]

    def next_config(self, search: MethodSearch) -> ConfigRecord:
        number = len(search.trials)
        n_observed = max(number + 1 - self.window, 0)
        history = list(search.history(n_observed, reranked=number % 2 == 1))
        return replace(search.next_config(search.proposer.propose(history)), sees=n_observed)

    def feedback_warning(self, searches: Collection[MethodSearch]) -> str | None:
        if not any(search.depends_on_history for search in searches):
            return None
        return low_feedback_warning(self.window, max(search.arm.budget for search in searches))

    def await_proposals(self, seconds: float) -> None:
        """Return at once, since `next_config` makes each proposal itself."""


@dataclass
class AsynchronousSearch(SearchStrategy):
    """No trial waits for a result. Each observes whatever has been reported.

    Attributes:
        executor: Runs the samplers.
        slots: The number of workers, which sets how many proposals are kept ready.
        buffers: Each method's ready proposals, by label.
    """

    executor: Executor
    slots: int
    buffers: dict[str, ProposalBuffer] = field(default_factory=dict)

    def ready(self, open_searches: Sequence[MethodSearch]) -> list[MethodSearch]:
        for search in open_searches:
            if search.arm.label not in self.buffers:
                self.buffers[search.arm.label] = ProposalBuffer(search, self.executor)
            self.buffers[search.arm.label].refill(self.slots / len(open_searches))
        return [search for search in open_searches if self.buffers[search.arm.label].ready]

    def next_config(self, search: MethodSearch) -> ConfigRecord:
        proposal = self.buffers[search.arm.label].ready.popleft()
        return replace(search.next_config(proposal), is_asynchronous=True)

    def feedback_warning(self, searches: Collection[MethodSearch]) -> str | None:
        if not any(search.proposer.is_adaptive for search in searches):
            return None
        budgets = [search.arm.budget for search in searches]
        return low_feedback_warning(self.slots * max(budgets) // sum(budgets), max(budgets))

    def await_proposals(self, seconds: float) -> None:
        wait([each.job for each in self.buffers.values() if each.job], seconds, FIRST_COMPLETED)

    def early_starters(self, searches: Collection[MethodSearch]) -> list[SearchTrial]:
        """Return the trials without an ended run. Those that have come furthest are first."""

        def order(trial: SearchTrial) -> tuple[int, int]:
            return -trial.curve.epochs.max(initial=0) if trial.curve else 0, trial.config.number

        trials = (trial for search in searches for trial in search.trials[search.n_settled :])
        running = (t for t in trials if t.state == RUNNING and t.config.is_asynchronous)
        return sorted((trial for trial in running if not trial.runs), key=order)

    def early_finalists(self, search: MethodSearch) -> list[SearchTrial]:
        """Once every trial has started, add those on the front so far, though some may leave it."""
        is_ending = len(search.trials) >= search.budget and not search.is_finished
        return search.finalists() if is_ending else search.starting_trials()


def fit_strategy(
    current: SearchStrategy,
    spec: Spec,
    budgets: Sequence[int],
    slots: int,
    executor: Executor,
    by_default: bool = True,
) -> SearchStrategy:
    """Return the strategy for `slots` workers. An asynchronous search never turns back."""
    if isinstance(current, AsynchronousSearch):
        return replace(current, slots=slots)
    if is_asynchronous(spec, slots, by_default):
        return AsynchronousSearch(executor, slots)
    return RepeatableSearch(search_window(slots, budgets))


def is_asynchronous(spec: Spec, slots: int, by_default: bool = True) -> bool:
    """Return whether a search on `slots` workers is asynchronous.

    `by_default` is false for a sweep of format version 1, which is so only if its spec says `true`.
    """
    if spec.search.asynchronous != "auto":
        return spec.search.asynchronous
    return by_default and slots > _MAX_REPEATABLE_SLOTS and spec.resources.concurrency == "auto"


def search_window(slots: int, budgets: Sequence[int]) -> int:
    """Return the window for `slots` concurrent runs, given each method's number of trials.

    Methods share the workers, so more methods need a smaller window each. It shrinks only with the
    square root of their number, since the slowest method finishes alone.
    """
    effective_methods = sum(budgets) / max(budgets)
    return max(MIN_WINDOW, math.ceil(_OVERSUBSCRIPTION * slots / math.sqrt(effective_methods)))


def low_feedback_warning(window: int, trials: int) -> str | None:
    """Return a warning if most trials of a long search would observe no result, or else None."""
    if trials < _MIN_TRIALS_TO_WARN or 2 * window <= trials:
        return None
    return (
        f"Concurrency is so high that {min(window, trials)} of a method's {trials} trials start "
        "without any earlier result. For a better search, raise `trials` or lower "
        "`resources.concurrency`."
    )
