"""Choose between an asynchronous search and a windowed one, and choose the window.

A windowed search repeats exactly. Its window is the maximum number of pending trials per method: a
wide one keeps workers busy, and a narrow one lets each trial observe more results.
"""

import math
from collections.abc import Sequence

from search_spaces import Spec

# This minimum gives one worker and two workers the same window, and so the same search.
MIN_WINDOW = 3
# Trials end out of order, so a window of just the number of workers would leave some idle.
_OVERSUBSCRIPTION = 1.5
# A search with fewer trials is mostly startup trials whatever the window, so it gets no warning.
_MIN_TRIALS_TO_WARN = 20
_MAX_REPEATABLE_SLOTS = 2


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
