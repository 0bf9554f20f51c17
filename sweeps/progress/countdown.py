"""Turn noisy estimates of the time left into a figure that counts down."""

import math

# Estimates are averaged over this share of the time so far, or of the time left if that is less.
_MEMORY = 0.25
# The figure rises only if the average exceeds it by this factor and by these seconds.
_RISE, _RISE_SECONDS = 1.5, 30


def in_words(seconds: float) -> str:
    """Return a duration no more exactly than an estimate deserves."""
    minutes = math.ceil(seconds / 60)
    if minutes <= 1:
        return "under a minute"
    if minutes > 90:
        return f"about {round(minutes / 30) / 2:g} h"
    return f"about {minutes if minutes < 20 else 5 * round(minutes / 5)} min"


class Countdown:
    """Averages the estimated end of a sweep, and holds the time left rather than raise it a bit."""

    def __init__(self) -> None:
        self.started: float | None = None
        self.updated = self.end = self.shown = math.inf

    def update(self, estimate: float | None, now: float) -> float | None:
        """Return the seconds left to show, given the latest `estimate` of them."""
        if self.started is None:
            self.started = now
        if estimate is None:
            return None
        if self.end == math.inf:
            self.end = now + estimate
        else:
            weight = (now - self.updated) / max(_MEMORY * min(now - self.started, estimate), 1)
            self.end += min(weight, 1) * (now + estimate - self.end)
        self.updated, left = now, max(self.end - now, 0)
        if not self.shown < left <= _RISE * self.shown + _RISE_SECONDS:
            self.shown = left
        return self.shown
