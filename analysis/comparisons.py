"""Compare configs on the test split, using the runs of the confirm stage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from analysis.intervals import sampling_errors
from analysis.pareto import costs_of, dominates
from analysis.pick import Axes, best, choose, closest_to_feasible, knee_of, tuned_configs
from analysis.statistics import LEVEL, Estimate, estimate, holm, paired_p
from analysis.summaries import (
    REFERENCE,
    ConfigSummary,
    Split,
    distinct,
    grouped_by,
    means_on,
    objectives_of,
    seed_values,
    summarise_configs,
)
from fairneg.errors import InputError, suggest
from fairneg.metrics import higher_is_better

_INTERVAL_COLUMNS = ["metric", "seeds", "mean", "low", "high"]
_MEAN_COLUMNS = ["config", "method", *_INTERVAL_COLUMNS, "valid", "gap", "covers"]
_RESULT_COLUMNS = ["metric", "seeds", "difference", "low", "high", "p", "covers"]
_TEST_COLUMNS = ["config", "baseline", "role", *_RESULT_COLUMNS]
_RERANKING_COLUMNS = ["method", "config", "against", "baseline", "as_fair", *_RESULT_COLUMNS]


def confirmed_means(runs: pd.DataFrame, metrics: Sequence[str] | None = None) -> pd.DataFrame:
    """Return the test mean and 95% confidence interval of each confirmed config.

    Args:
        runs: The runs, as `load_runs` returns them.
        metrics: The metrics to include, such as `ndcg_at_20`. Defaults to all of them.

    Returns:
        A row per `config` and `metric`, with the config's `method`. `mean` is the test mean over
        the confirm seeds, and `seeds` is their number. `low` and `high` bound the interval, which
        `covers` `"seeds and users"`, only one of them, or nothing; then they are NaN. `valid` is
        the validation mean over the search seeds, and `gap` is `mean - valid`. A config has no row
        for a metric that one of its confirm runs lacks.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded.
    """
    rows = []
    for summary in summarise_configs(runs):
        test = means_on(summary, "test")
        seeds, covers = len(summary["confirm_seeds"]), " and ".join(summary["interval_covers"])
        for key in (key for key in metrics or test if key in test):
            mean, valid = test[key], summary["valid"].get(key, np.nan)
            low, high = (summary["test_interval"] or {}).get(key, (np.nan, np.nan))
            if covers == "seeds":  # Student's interval is not cut at the metric's limits.
                half = Estimate(mean, low, high).half_width
                low, high = mean - half, mean + half
            names = summary["id"], summary["method"], key
            rows.append((*names, seeds, mean, low, high, valid, mean - valid, covers))
    return pd.DataFrame(rows, columns=_MEAN_COLUMNS)


def find_config(summaries: Sequence[ConfigSummary], config: str) -> ConfigSummary:
    """Return the summary of the finished config with the id `config`, or raise InputError."""
    for summary in summaries:
        if summary["id"] == config:
            return summary
    hint = suggest(config, (s["id"] for s in summaries)) if summaries else "None has finished."
    raise InputError(f"There is no finished config {config!r}. {hint}")


def verdict(metric: str, difference: float, p: float) -> str:
    """Say what a test with this adjusted p-value shows of a difference."""
    if np.isnan(p):
        return "no test"
    if p >= 1 - LEVEL:
        return "not shown to differ"
    return "better" if (difference > 0) == higher_is_better(metric) else "worse"


class PairedTests:
    """Tests differences between configs on the test split, paired by seed and by user."""

    def __init__(self, runs: pd.DataFrame, keys: Sequence[str]) -> None:
        self.values = seed_values(runs, "confirm", [f"test_{key}" for key in keys])
        self.errors = sampling_errors(runs)

    def _by_seed(self, summary: ConfigSummary, key: str) -> pd.Series | float:
        """Return a config's values. A deterministic config's one value faces every seed."""
        by_seed = self.values[summary["id"]][f"test_{key}"]
        return by_seed.iloc[0] if summary["is_deterministic"] else by_seed

    def _user_error(self, pair: Sequence[ConfigSummary], key: str) -> float:
        errors = [self.errors[each["id"]] for each in pair if each["id"] in self.errors]
        deviations = [error.deviations[key] for error in errors if key in error.deviations]
        return float(np.subtract(*deviations).std(ddof=1)) if len(deviations) == 2 else np.nan

    def __call__(self, ours: ConfigSummary, theirs: ConfigSummary, key: str) -> tuple:
        """Return the seeds, the difference and its interval, the p-value, and what they cover."""
        if not (ours["test"] and theirs["test"]):
            return 0, np.nan, np.nan, np.nan, np.nan, ""
        differences = pd.Series(self._by_seed(ours, key) - self._by_seed(theirs, key)).dropna()
        seeds, error = len(differences), self._user_error((ours, theirs), key)
        if seeds < 2 and not (ours["is_deterministic"] and theirs["is_deterministic"]):
            error = np.nan  # The seeds' spread is unknown, and may be most of the error.
        covers = {"seeds": seeds > 1, "users": not np.isnan(error)}
        named = " and ".join(name for name in covers if covers[name])
        return seeds, *estimate(differences, error), paired_p(differences, error), named


def _with_verdicts(table: pd.DataFrame) -> pd.DataFrame:
    """Add `p_holm` and `verdict`. A test that is listed twice counts once."""
    tests = list(zip(table["config"], table["baseline"], table["metric"], strict=True))
    p = dict(zip(tests, table["p"], strict=True))
    adjusted = dict(zip(p, holm(list(p.values())), strict=True))
    table["p_holm"] = np.array([adjusted[test] for test in tests], np.float64)
    table["verdict"] = list(map(verdict, table["metric"], table["difference"], table["p_holm"]))
    return table


def paired_tests(
    runs: pd.DataFrame, config: str | None = None, objectives: Sequence[str] | None = None
) -> pd.DataFrame:
    """Compare one config with each tuned baseline by paired tests on the test split.

    Runs are paired by confirm seed and by user, and a deterministic config's one value stands
    against each seed of the other. A baseline's tuned configs are the one with the highest
    utility and the knee of its Pareto front, and likewise of its re-ranked points. Configs without
    test results are left out.

    Args:
        runs: The runs, as `load_runs` returns them.
        config: The id of the config to test. Defaults to the choice of `pick_config`.
        objectives: The metrics to test. Defaults to the sweep's objectives.

    Returns:
        A row per `baseline` config and `metric`. `role` is `"most useful"` (highest utility) or
        `"knee"`. `difference` is the mean of `config` minus baseline over the paired `seeds`, and
        `low` and `high` bound its unadjusted 95% confidence interval. `p` is two-sided, and
        `p_holm` has Holm's correction over all rows. `verdict` follows from `p_holm` at the 5%
        level: `"better"`, `"worse"`, `"not shown to differ"`, or `"no test"` with one seed of a
        method that is not deterministic. `covers` is as in `confirmed_means`.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded. Also if `config` is not a finished config.
        FairNegError: `config` is None and no config has finished.
    """
    objectives = objectives_of(runs, objectives)
    summaries = summarise_configs(runs, objectives)
    candidate = choose(summaries, objectives) if config is None else find_config(summaries, config)
    test, rows = PairedTests(runs, objectives), []
    baselines = [summary for summary in summaries if summary["is_baseline"]]
    for name, role in tuned_configs(baselines, objectives).items():
        baseline = find_config(summaries, name)
        if baseline["id"] != candidate["id"] and candidate["test"] and baseline["test"]:
            for key in objectives:
                names = candidate["id"], baseline["id"], role, key
                rows.append((*names, *test(candidate, baseline, key)))
    return _with_verdicts(pd.DataFrame(rows, columns=_TEST_COLUMNS))


def reranking_tests(runs: pd.DataFrame, objectives: Sequence[str] | None = None) -> pd.DataFrame:
    """Test whether fair training beats re-ranking, by paired tests on the test split.

    Each method that is not a baseline enters with the knee of its own Pareto front. Its rivals are
    a re-ranked UNS and the best re-ranked baseline of any method. Each is chosen on validation: it
    has the highest utility among those that are at least as fair, or is the fairest if none is.

    Args:
        runs: The runs, as `load_runs` returns them.
        objectives: The metrics that name utility and fairness. Defaults to the sweep's objectives.

    Returns:
        A row per `method`, rival (`against` is `"uns"` or `"best"`) and `metric`, for utility and
        fairness. `config` and `baseline` are the two ids. `as_fair` is false if no such rival is as
        fair on validation. The other columns are those of `paired_tests`, and `seeds` is 0 until
        both are confirmed. Without a re-ranked baseline there are no rows.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded.
    """
    objectives = objectives_of(runs, objectives)
    summaries, axes, rows = summarise_configs(runs, objectives), Axes.of(objectives), []
    keys = [axes.utility, axes.fairness]
    test = PairedTests(runs, keys)
    of_uns = set(runs.loc[[s["method"] == REFERENCE for s in runs["settings"]], "config"])
    reranked = distinct([s for s in summaries if s["is_baseline"] and s["is_reranked"]])
    pools = {"uns": [summary for summary in reranked if summary["id"] in of_uns], "best": reranked}
    trained_fair = (s for s in summaries if not s["is_baseline"] and not s["is_reranked"])
    for method, configs in grouped_by(trained_fair, "method").items():
        ours = knee_of(configs, objectives)
        limit = {axes.fairness: ours["valid"][axes.fairness]}
        for against in (name for name, pool in pools.items() if pool):
            candidates, as_fair = closest_to_feasible(pools[against], limit)
            rival = best(candidates, *keys, *objectives)
            names = method, ours["id"], against, rival["id"], as_fair
            rows += [(*names, key, *test(ours, rival, key)) for key in keys]
    return _with_verdicts(pd.DataFrame(rows, columns=_RERANKING_COLUMNS))


def dominated_baselines(
    runs: pd.DataFrame, objectives: Sequence[str] | None = None
) -> pd.DataFrame:
    """Report which baselines each config on the overall Pareto front dominates.

    This compares means. It is not a significance test.

    Args:
        runs: The runs, as `load_runs` returns them.
        objectives: The metrics to use. Defaults to the sweep's objectives.

    Returns:
        A row per `config` on the front and `baseline` variant other than its own. `valid` is
        whether the config dominates every config on that baseline's front, on validation. `test`
        is the same on the test split, or None until all of those configs are confirmed.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded.
    """
    objectives = objectives_of(runs, objectives)
    summaries, rows = summarise_configs(runs, objectives), []
    baselines = (s for s in summaries if s["is_baseline"] and s["on_method_front"])
    fronts = grouped_by(baselines, "variant")

    def beats(candidate: ConfigSummary, front: list[ConfigSummary], split: Split) -> bool | None:
        means = [means_on(summary, split) for summary in (candidate, *front)]
        if not all(means):
            return None
        costs = costs_of(means, objectives)
        return bool(dominates(costs[:1], costs[1:]).all())

    for candidate in (summary for summary in summaries if summary["on_front"]):
        for variant, front in fronts.items():
            if variant != candidate["variant"]:
                results = beats(candidate, front, "valid"), beats(candidate, front, "test")
                rows.append((candidate["id"], variant, *results))
    return pd.DataFrame(rows, columns=["config", "baseline", "valid", "test"], dtype=object)
