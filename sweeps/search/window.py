"""How many of a method's trials may be under way at once.

A wide window keeps workers busy. A narrow one shows each trial more results.
"""

import math
from collections.abc import Sequence

# The same for one worker and two, so that both run the same search.
MIN_WINDOW = 3
# Trials end out of order, so a window of just the number of workers would leave some idle.
_SLACK = 1.5
# A shorter search is mostly its opening, whatever the window.
_LONG_SEARCH = 20


def search_window(slots: int, budgets: Sequence[int]) -> int:
    """For `slots` runs at once, and each method's number of trials.

    Methods fill each other's gaps. They do not share evenly, since the slowest one ends alone.
    """
    methods = sum(budgets) / max(budgets)
    return max(MIN_WINDOW, math.ceil(_SLACK * slots / math.sqrt(methods)))


def low_feedback_warning(window: int, trials: int) -> str | None:
    """A notice, if most of a long search's trials would start before they may see any result."""
    if trials < _LONG_SEARCH or 2 * window <= trials:
        return None
    return (
        f"So many runs go at once that {min(window, trials)} of a method's {trials} trials see no "
        "earlier result, and are not pruned. For a better search, raise `trials` or lower "
        "`resources.concurrency`."
    )
