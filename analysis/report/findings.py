"""The results that a report shows for one set of comparable runs, each computed once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from analysis.comparisons import confirmed_means, paired_tests, reranking_tests
from analysis.pick import Axes, Pick, choose, knee_of, references, tuned_configs
from analysis.runs import read_curves, trained_runs
from analysis.statistics import Estimate
from analysis.summaries import (
    ConfigSummary,
    Split,
    distinct,
    grouped_by,
    is_point,
    means_on,
    objectives_of,
    summarise_configs,
)
from analysis.tracking.folder_reader import read_folder
from analysis.tracking.locate import Source
from fairneg.metrics import parse_metric

_CURVE_SEEDS = 5


def verdict_keys(objectives: Sequence[str]) -> list[str]:
    """Return the metrics that a verdict names: fairness, utility, and any further objectives."""
    axes = Axes.of(objectives)
    return list(dict.fromkeys([axes.fairness, axes.utility, *objectives]))


class Findings:
    """Results of sweeps with the same data and protocol. Most members need a finished config."""

    def __init__(self, sources: Sequence[Source], runs: pd.DataFrame) -> None:
        self.sources, self.runs, self.objectives = sources, runs, objectives_of(runs)
        self.summaries = summarise_configs(runs)
        self.by_id = {summary["id"]: summary for summary in self.summaries}
        self.axes, self.k = Axes.of(self.objectives), parse_metric(self.objectives[0])[1]
        self.data = sources[0].manifest["data"]
        self.trained_runs = trained_runs(runs)
        ordered = sorted(self.summaries, key=lambda s: (not s["is_reference"], -s["is_baseline"]))
        # Trained configs only. In `by_variant`, each method is followed by its re-ranked points.
        self.by_method = grouped_by((s for s in ordered if not is_point(s)), "method")
        families = grouped_by(ordered, "method").values()
        self.by_variant = grouped_by(
            (s for family in families for s in sorted(family, key=is_point)), "variant"
        )

    @cached_property
    def pick(self) -> Pick:
        return choose(self.summaries, self.objectives)

    @cached_property
    def references(self) -> dict[str, ConfigSummary]:
        """The most accurate config of the method `uns`, and of all (`best`), if there are any."""
        return references(self.summaries, self.objectives)

    @property
    def reference(self) -> ConfigSummary | None:
        return self.references.get("uns")

    @cached_property
    def roles(self) -> dict[str, str]:
        """The role of each tuned config and of the pick, by id, ordered by variant."""
        roles = tuned_configs(
            [s for configs in self.by_variant.values() for s in configs], self.objectives
        )
        roles |= {self.pick["id"]: "pick"}
        order = list(self.by_variant)
        return dict(sorted(roles.items(), key=lambda r: order.index(self.by_id[r[0]]["variant"])))

    @cached_property
    def featured(self) -> list[ConfigSummary]:
        """One config per variant: the pick, the reference `uns`, or else the variant's knee."""
        named = {summary["variant"]: summary for summary in (self.reference, self.pick) if summary}
        return distinct(
            [
                named.get(variant) or knee_of(configs, self.objectives)
                for variant, configs in self.by_variant.items()
            ]
        )

    @cached_property
    def featured_models(self) -> list[ConfigSummary]:
        """One trained config per method: the pick's, or else the featured one."""
        trained = [summary for summary in self.featured if not is_point(summary)]
        picked = self.by_id.get(self.pick["trained_config"], self.pick)
        return [picked if s["method"] == picked["method"] else s for s in trained]

    @cached_property
    def _estimates(self) -> dict[tuple[str, str], Estimate]:
        rows = confirmed_means(self.runs).itertuples()
        return {(row.config, row.metric): Estimate(row.mean, row.low, row.high) for row in rows}

    @cached_property
    def tests(self) -> pd.DataFrame:
        return paired_tests(self.runs, self.pick["id"])

    @cached_property
    def reranking_tests(self) -> pd.DataFrame:
        return reranking_tests(self.runs)

    @cached_property
    def split(self) -> Split:
        """The split that the tables show: `test` once the pick is confirmed, else `valid`."""
        return "test" if self.pick["test"] else "valid"

    @cached_property
    def confirm_seeds(self) -> int:
        """The most confirm seeds of a config that is not deterministic, or 0 if there is none."""
        varying = (summary for summary in self.summaries if not summary["is_deterministic"])
        return max((len(summary["confirm_seeds"]) for summary in varying), default=0)

    @cached_property
    def is_unfinished(self) -> bool:
        """True if runs are still running, or a Pareto front still awaits the confirm stage."""
        confirms = any(source.manifest["spec"]["confirm_seeds"] for source in self.sources)
        front = [summary for summary in self.summaries if summary["on_method_front"]]
        waiting = any(not summary["test"] and not summary["failed_seeds"] for summary in front)
        running = (self.runs[["state", "config_state"]] == "running").to_numpy().any()
        # A config has no rows until its first run ends.
        folders = (read_folder(s.folder, s.manifest["spec"]) for s in self.sources if s.folder)
        states = (state for configs in folders for _, state, _ in configs)
        return bool(running or (confirms and waiting) or "running" in states)

    def value(self, summary: ConfigSummary, key: str) -> Estimate:
        """Return a config's metric on `split`.

        A validation mean gets no interval, because selecting on it has biased it.
        """
        if self.split == "test":
            return self.on_test(summary, key)
        return Estimate(summary["valid"][key], np.nan, np.nan)

    def on_test(self, summary: ConfigSummary, key: str) -> Estimate:
        """Return a confirmed config's test mean and confidence interval."""
        return self._estimates[summary["id"], key]

    def change(self, summary: ConfigSummary, key: str, reference: str) -> float:
        """Return the relative change from one of `references` on `split`. Negative is lower."""
        base = self.references[reference][self.split] if reference in self.references else None
        if not base or not base[key]:
            return np.nan
        return means_on(summary, self.split)[key] / base[key] - 1

    def curves(self, summary: ConfigSummary, keys: Sequence[str]) -> dict[str, pd.Series]:
        """Return each key's mean curve over up to five seeds, at the epochs they all reached."""
        runs = self.runs[(self.runs["config"] == summary["id"]) & (self.runs["state"] == "done")]
        runs = runs[runs["stage"] == ("confirm" if summary["test"] else "search")]
        points = read_curves(self.sources, runs.head(_CURVE_SEEDS), keys)
        return {
            str(key): curve.pivot_table("value", "epoch", "seed").dropna().mean(axis=1)
            for key, curve in points.groupby("key")
        }

    def origin(self, summary: ConfigSummary) -> tuple[Source, str]:
        """Return the sweep that a config is from, and the id that it has there."""
        if len(self.sources) == 1:
            return self.sources[0], summary["id"]
        sweep = self.runs.loc[self.runs["config"] == summary["id"], "sweep"].iloc[0]
        source = next(each for each in self.sources if each.manifest["name"] == sweep)
        return source, summary["id"].removeprefix(f"{sweep}/")
