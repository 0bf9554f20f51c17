"""Show progress: a bar and the Pareto front on a terminal, or periodic lines in a log."""

import math
import time
from contextlib import suppress
from typing import Any, Self, TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from fairneg.settings.config_errors import SettingValues
from sweeps.progress.countdown import Countdown, in_words
from sweeps.state.status import FrontPoint, Status

_LINE_SECONDS = 10
_FRONT_ROWS = 10


def describe_params(params: SettingValues) -> str:
    """Format settings as they would be typed after `--set`."""
    return " ".join(f"{key}={value}" for key, value in params.items())


def describe_progress(status: Status) -> str:
    """Format a status as one line of counts and the estimated time left."""
    configs = ", ".join(f"{n} {state}" for state, n in status["configs"].items() if n) or "none"
    line = f"runs {status['runs']}"
    if status.get("runs_left"):
        line += f" of about {status['runs'] + status['runs_left']}"
    line += f" | epochs {status['epochs']:,} | configs {configs}"
    if status.get("runs_left") and (left := status.get("seconds_left")) is not None:
        line += f" | {in_words(left)} left"
    return line


def describe_data_sets(status: Status) -> list[str]:
    """Format a line for each data set of a study, with its state and its runs."""
    data_sets, lines = status.get("data_sets", {}), []
    for name, each in data_sets.items():
        left = each.get("runs_left")
        state = each.get("stage", "search") if left else "all runs have ended"
        state = state if each["state"] == "running" else each["state"]
        runs = f"{each['runs']} of about {each['runs'] + left}" if left else each["runs"]
        lines.append(f"  {name:<{max(map(len, data_sets))}}  {state}, runs {runs}")
    return lines


def _distinct(front: list[FrontPoint]) -> list[FrontPoint]:
    """Keep one of each model's identical points, and add its bound, which ends its id."""
    kept: dict[tuple[Any, ...], FrontPoint] = {}
    for config in front:
        model, _, bound = config["id"].partition("@")
        params = config["params"] | ({"rerank": bound} if bound else {})
        kept.setdefault((model, *config["valid"].values()), config | {"params": params})
    return list(kept.values())


def _front_table(front: list[FrontPoint]) -> Table:
    table = Table(title="Pareto front so far (validation)", title_justify="left", box=None)
    for column in ("config", *front[0]["valid"], "searched"):
        table.add_column(column)
    ordered = sorted(front, key=lambda config: list(config["valid"].values()), reverse=True)
    for config in ordered[:: math.ceil(len(ordered) / _FRONT_ROWS)]:
        values = (f"{value:.4f}" for value in config["valid"].values())
        name = config["id"] + (" (misses its bound)" if config.get("missed_bound") else "")
        table.add_row(Text(name), *values, Text(describe_params(config["params"])))
    return table


class Display:
    """Writes progress and warnings to `stream`. With `quiet`, it writes only warnings."""

    def __init__(self, stream: TextIO, quiet: bool = False) -> None:
        self.console = Console(file=stream, markup=False, emoji=False, highlight=False)
        self.quiet, self.printed_at = quiet, -math.inf
        self.shown_warnings: set[str] = set()
        self.countdown, self.live = Countdown(), None
        if self.console.is_terminal and not quiet:
            self.live = Live(
                Text("Starting Ray..."),
                console=self.console,
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )

    def __enter__(self) -> Self:
        if self.live:
            self.live.start(refresh=True)
        return self

    def __exit__(self, *exception: object) -> None:
        if self.live:
            self.live.stop()

    def _print(self, line: str) -> None:
        # Losing the terminal, as when a connection drops, must not stop the sweep.
        with suppress(OSError):
            self.console.print(line, soft_wrap=not self.live)

    def notify(self, warning: str, topic: str | None = None) -> None:
        """Show a warning above the progress, at most once per text or per `topic`."""
        if (topic or warning) not in self.shown_warnings:
            self.shown_warnings.add(topic or warning)
            self._print(warning)

    def show(self, status: Status) -> None:
        """Show a status snapshot."""
        left = self.countdown.update(status.get("seconds_left"), time.monotonic())
        line = f"{status['stage']}: {describe_progress(status | {'seconds_left': left})}"
        if self.live:
            configs = _distinct(status["front"])
            if len(line) > self.console.width:
                line = "\n".join(line.rsplit(" | ", 1))
            bar = ProgressBar(status["runs"] + status["runs_left"], status["runs"], width=60)
            front: list[Any] = [Text(), _front_table(configs)] if configs else []
            front += map(Text, describe_data_sets(status))
            with suppress(OSError):
                self.live.update(Group(bar, Text(), Text(line), *front), refresh=True)
        elif not self.quiet and time.monotonic() - self.printed_at >= _LINE_SECONDS:
            self.printed_at = time.monotonic()
            self._print(line)
