"""Measure the wall time of a search from its runs, so that it carries over a restart."""


class WallTime:
    """The total time during which at least one run was active: the union of their intervals."""

    def __init__(self) -> None:
        self.spans: list[tuple[float, float]] = []
        self.seconds = 0.0

    def add(self, started: float, ended: float) -> None:
        """Add a run's interval. Runs must be added in the order of their end times."""
        while self.spans and self.spans[-1][1] >= started:
            first, last = self.spans.pop()
            self.seconds -= last - first
            started, ended = min(started, first), max(ended, last)
        self.spans.append((started, ended))
        self.seconds += ended - started
