"""All that a report says about one set of comparable runs, worked out once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from analysis.comparisons import confirmed_means, paired_tests
from analysis.pick import Axes, choose, knee_of, tuned_configs, tuned_reference
from analysis.runs import read_curves
from analysis.statistics import Estimate
from analysis.summaries import Entry, objectives_of, summarise_configs
from analysis.tracking.locate import Source
from fairneg.metrics import higher_is_better, parse_metric

_CURVE_SEEDS = 5


class Findings:
    """Sweeps on the same data and protocol. Most members need a finished config."""

    def __init__(self, sources: Sequence[Source], runs: pd.DataFrame) -> None:
        self.sources, self.runs, self.objectives = sources, runs, objectives_of(runs)
        self.entries = summarise_configs(runs)
        self.by_id = {entry["id"]: entry for entry in self.entries}
        self.axes, self.k = Axes.of(self.objectives), parse_metric(self.objectives[0])[1]
        self.data = sources[0].manifest["data"]
        self.by_method: dict[str, list[Entry]] = {}
        for entry in sorted(self.entries, key=lambda e: (not e["is_reference"], -e["is_baseline"])):
            self.by_method.setdefault(entry["method"], []).append(entry)

    @cached_property
    def pick(self) -> Entry:
        return choose(self.entries, self.objectives)

    @cached_property
    def reference(self) -> Entry | None:
        return tuned_reference(self.entries, self.objectives)

    @cached_property
    def roles(self) -> dict[str, str]:
        """The configs that stand for the methods, in the methods' order, and the pick."""
        roles = tuned_configs([e for own in self.by_method.values() for e in own], self.objectives)
        roles |= {self.pick["id"]: "pick"}
        order = list(self.by_method)
        return dict(sorted(roles.items(), key=lambda r: order.index(self.by_id[r[0]]["method"])))

    @cached_property
    def featured(self) -> list[Entry]:
        """One config per method: the pick, the tuned UNS, or else the method's knee."""
        named = {entry["method"]: entry for entry in (self.reference, self.pick) if entry}
        methods = self.by_method.items()
        return [named.get(method) or knee_of(own, self.objectives) for method, own in methods]

    @cached_property
    def means(self) -> pd.DataFrame:
        return confirmed_means(self.runs)

    @cached_property
    def _estimates(self) -> dict[tuple[str, str], Estimate]:
        rows = self.means.itertuples()
        return {(row.config, row.metric): Estimate(row.mean, row.low, row.high) for row in rows}

    @cached_property
    def tests(self) -> pd.DataFrame:
        return paired_tests(self.runs, self.pick["id"])

    @cached_property
    def split(self) -> str:
        """Where the tables' values come from: `test`, once the pick is confirmed."""
        return "test" if self.pick["test"] else "valid"

    @property
    def is_unfinished(self) -> bool:
        """Whether more results are to come."""
        confirms = any(source.manifest["spec"]["confirm_seeds"] for source in self.sources)
        front = [entry for entry in self.entries if entry["on_method_front"]]
        waiting = any(not entry["test"] and not entry["failed_seeds"] for entry in front)
        running = (self.runs[["state", "config_state"]] == "running").to_numpy().any()
        return bool(running or (confirms and waiting))

    def value(self, entry: Entry, key: str) -> Estimate:
        """A metric on `split`. A validation mean has no interval, since it chose the config."""
        if self.split == "test":
            return self.on_test(entry, key)
        return Estimate(entry["valid"][key], np.nan, np.nan)

    def on_test(self, entry: Entry, key: str) -> Estimate:
        """A confirmed config's metric."""
        return self._estimates[entry["id"], key]

    def improvement(self, entry: Entry, key: str) -> float:
        """The relative change from the tuned UNS on `split`, positive if for the better."""
        base = self.reference and self.reference[self.split]
        if not base or not base[key]:
            return np.nan
        change = entry[self.split][key] / base[key] - 1
        return float(change if higher_is_better(key) else -change) + 0.0

    def curves(self, entry: Entry, keys: Sequence[str]) -> dict[str, pd.Series]:
        """By key, the mean over a config's seeds, at the epochs that all of them reached."""
        runs = self.runs[(self.runs["config"] == entry["id"]) & (self.runs["state"] == "done")]
        runs = runs[runs["stage"] == ("confirm" if entry["test"] else "search")]
        points = read_curves(self.sources, runs.head(_CURVE_SEEDS), keys)
        return {
            str(key): own.pivot_table("value", "epoch", "seed").dropna().mean(axis=1)
            for key, own in points.groupby("key")
        }

    def settings(self, entry: Entry) -> dict:
        """Every setting of a config."""
        return self.runs.loc[self.runs["config"] == entry["id"], "settings"].iloc[0]
