"""Select configs by their validation metrics. Test metrics are never used here."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from analysis.constraints import in_words, total_violation
from analysis.pareto import costs_of, knee, on_front
from analysis.prediction import Risk, at_confidence, risk_of_bound
from analysis.summaries import (
    REFERENCE,
    ConfigMeans,
    ConfigSummary,
    Split,
    distinct,
    grouped_by,
    objectives_of,
    summarise_configs,
)
from analysis.tracking.sweep_format import SweepManifest
from fairneg.errors import FairNegError, InputError, argument, suggest
from fairneg.metrics import higher_is_better, metric_of, parse_metric
from fairneg.metrics.registry import needs_user_groups

# A value of the `role` column of `paired_tests` and of the report's CSV files.
HIGHEST_UTILITY = "most useful"
REFERENCES = ("uns", "best")
_OTHER_GAPS = ("exposure_disp", "user_gap", "intersection_disp")
_USUAL_CONFIDENCE = 0.9


class Reference(ConfigMeans):
    """A config that a pick is compared with, and the relative `change` from it, by split."""

    change: dict[str, dict[str, float | None] | None]


class Pick(ConfigSummary):
    """The result of `pick_config`, which describes its keys."""

    reason: str
    qualifies: bool
    references: dict[str, Reference]
    risk: Risk | None


@dataclass(frozen=True)
class Axes:
    """The metric keys that measure utility and fairness, and the one `max_disparity` limits."""

    utility: str
    fairness: str
    disparity: str

    @classmethod
    def of(cls, objectives: Sequence[str]) -> "Axes":
        """Take the first objective of each kind, with NDCG and Recall-Disp as the defaults."""
        k = parse_metric(objectives[0])[1]
        utilities = [key for key in objectives if metric_of(key).is_utility]
        others = [key for key in objectives if key not in utilities]
        # The metrics that `max_disparity` may limit, with Recall-Disp first.
        gaps = [key for key in others if parse_metric(key)[0] == "recall_disp"]
        gaps += [key for key in others if parse_metric(key)[0] in _OTHER_GAPS]
        disparity = next(iter(gaps), f"recall_disp_at_{k}")
        return cls(next(iter(utilities), f"ndcg_at_{k}"), next(iter(others), disparity), disparity)


def best(summaries: Sequence[ConfigSummary], *keys: str) -> ConfigSummary:
    """Return the config with the best first metric in `keys`. Later metrics break ties."""
    return min(summaries, key=lambda summary: costs_of([summary["valid"]], keys)[0].tolist())


def knee_of(summaries: Sequence[ConfigSummary], objectives: Sequence[str]) -> ConfigSummary:
    """Return the knee of these configs' Pareto front."""
    return summaries[knee(costs_of([summary["valid"] for summary in summaries], objectives))]


def highest_utility(summaries: Sequence[ConfigSummary], objectives: Sequence[str]) -> ConfigSummary:
    """Return the highest-utility config among those on their variant's Pareto front, if any is.

    Only configs on such a front are run in the confirm stage.
    """
    front = [summary for summary in summaries if summary["on_method_front"]]
    return best(distinct(front or summaries), Axes.of(objectives).utility, *objectives)


def references(
    summaries: Sequence[ConfigSummary], objectives: Sequence[str]
) -> dict[str, ConfigSummary]:
    """Return the references `uns` and `best`, if the sweep has them.

    Each has the highest utility without re-ranking: one among UNS's configs, one among all.
    """
    pools = {
        "uns": [summary for summary in summaries if summary["is_reference"]],
        "best": [summary for summary in summaries if not summary["is_reranked"]],
    }
    return {name: highest_utility(pool, objectives) for name, pool in pools.items() if pool}


def _relative_to(summary: ConfigSummary, reference: ConfigSummary) -> Reference:
    """Return a reference's id and means, and the relative `change` from it to `summary`."""

    def changes(split: Split) -> dict[str, float | None] | None:
        ours, theirs = summary[split], reference[split]
        if not (ours and theirs):
            return None
        return {k: ours[k] / theirs[k] - 1 if theirs[k] else None for k in ours if k in theirs}

    return Reference(
        id=reference["id"],
        method=reference["method"],
        settings=reference["settings"],
        valid=reference["valid"],
        test=reference["test"],
        change={"valid": changes("valid"), "test": changes("test")},
    )


def tuned_configs(summaries: Sequence[ConfigSummary], objectives: Sequence[str]) -> dict[str, str]:
    """Return each variant's highest-utility config and its knee, as roles by config id.

    Either alone could be a weak baseline: the first on fairness, the second on utility.
    """
    roles: dict[str, str] = {}
    for configs in grouped_by(summaries, "variant").values():
        top, bend = highest_utility(configs, objectives), knee_of(configs, objectives)
        roles[top["same_as"] or top["id"]] = HIGHEST_UTILITY
        roles.setdefault(bend["same_as"] or bend["id"], "knee")
    return roles


def _check_limits(
    max_utility_loss: float | None,
    max_disparity: float | None,
    reference: str,
    confidence: float | None,
) -> None:
    if confidence is not None and not 0.5 <= confidence <= 0.999:
        raise InputError(
            f"{argument('confidence')} cannot be {confidence:g}. Give a probability from 0.5 to "
            "0.999, such as 0.9 for 90%."
        )
    if confidence is not None and max_disparity is None:
        raise InputError(
            f"{argument('confidence')} is the probability of meeting a bound. Add "
            f"{argument('max_disparity')}."
        )
    if reference not in REFERENCES:
        hint = suggest(reference, REFERENCES)
        raise InputError(f"{argument('reference')} cannot be {reference!r}. {hint}")
    if max_utility_loss is not None and not 0 <= max_utility_loss < 1:
        raise InputError(
            f"{argument('max_utility_loss')} cannot be {max_utility_loss:g}. Give a fraction of 0 "
            "or more and below 1, such as 0.02 for 2%."
        )
    if max_disparity is not None and not 0 <= max_disparity < math.inf:
        raise InputError(
            f"{argument('max_disparity')} cannot be {max_disparity:g}. Give 0 or more."
        )


def _check_metric_limits(limits: Mapping[str, float], summaries: Sequence[ConfigSummary]) -> None:
    for key, bound in limits.items():
        metric, name = metric_of(key), f"{argument('limits')} {key}"
        if not (math.isfinite(bound) and bound >= metric.range[0]):
            least = f"{metric.range[0]:g} or more" if metric.range[0] > -math.inf else "a number"
            raise InputError(f"{name} cannot be {bound:g}. Give {least}.")
        if not any(key in summary["valid"] for summary in summaries):
            with_users = f"Sweep with {argument('users')}."
            fix = with_users if needs_user_groups(metric) else "Choose a k in its `ks`."
            raise InputError(f"{name}: the sweep did not record this metric. {fix}")


def _unless_noise(
    chosen: ConfigSummary, candidates: Sequence[ConfigSummary], objectives: Sequence[str]
) -> tuple[ConfigSummary, str]:
    """Return `chosen`, or a config with more utility that is less fair only by sampling noise.

    The text says so, to go before the reason for `chosen`.
    """
    utility = Axes.of(objectives).utility
    others = [key for key in objectives if key != utility]
    noise = {key: level for key, level in chosen["noise_level"].items() if key in others}
    if noise and utility in objectives:
        bounds = {key: chosen["valid"][key] + noise.get(key, 0) for key in others}
        as_fair = [each for each in candidates if not total_violation(each["valid"], bounds)]
        top = best(as_fair, utility, *objectives)
        if top["valid"][utility] > chosen["valid"][utility]:
            levels = " and ".join(f"{level:.3f} in {key}" for key, level in noise.items())
            within = f"within sampling noise ({levels}) of {chosen['id']}"
            return top, f"the highest-utility config {within}, "
    return chosen, ""


def closest_to_feasible(
    summaries: Sequence[ConfigSummary], bounds: Mapping[str, float]
) -> tuple[list[ConfigSummary], bool]:
    """Return the configs with the lowest constraint violation, and whether they are feasible."""
    totals = [
        total_violation(s["valid"], bounds) if bounds.keys() <= s["valid"].keys() else math.inf
        for s in summaries
    ]
    lowest = min(totals)
    closest = [summary for summary, total in zip(summaries, totals, strict=True) if total == lowest]
    return closest, lowest == 0


def _loss_reference(found: Mapping[str, ConfigSummary], name: str) -> ConfigSummary:
    if name in found:
        return found[name]
    loss, instead = argument("max_utility_loss"), f"or use {argument('max_disparity')}"
    if "best" in found:
        raise InputError(
            f"{loss} is measured against `{REFERENCE}`, but no config of that method has finished "
            f"without re-ranking. Add {argument('reference', 'best')} to measure it against the "
            f"best unfair model, also name a sweep that includes the method, {instead}."
        )
    raise InputError(
        f"{loss} is measured against a config that is not re-ranked, but none has finished. Also "
        f"name a sweep that includes one, {instead}."
    )


def choose(
    summaries: Sequence[ConfigSummary],
    objectives: Sequence[str],
    max_utility_loss: float | None = None,
    max_disparity: float | None = None,
    reference: str = "uns",
    limits: Mapping[str, float] | None = None,
    confidence: float | None = None,
    manifest: SweepManifest | None = None,
) -> Pick:
    """Select a config as `pick_config` does, from configs that are already summarised.

    Without the `manifest` of their sweep, the pick has no `risk`.
    """
    _check_limits(max_utility_loss, max_disparity, reference, confidence)
    if not summaries:
        raise FairNegError("No config has finished yet. `fairneg status` shows the progress.")
    summaries, limits = distinct(summaries), limits or {}
    _check_metric_limits(limits, summaries)
    axes, found, bounds, phrases = Axes.of(objectives), references(summaries, objectives), {}, []
    if max_utility_loss is not None:
        base = _loss_reference(found, reference)
        floor = bounds[axes.utility] = base["valid"][axes.utility] * (1 - max_utility_loss)
        loss = f"{100 * max_utility_loss:g}% below {base['id']}"
        phrases.append(f"{axes.utility} of at least {floor:.4f} ({loss})")
    if max_disparity is not None:
        bounds[axes.disparity] = max_disparity
        sure = f" at {100 * confidence:g}% confidence" if confidence else ""
        phrases.append(f"{axes.disparity} of at most {max_disparity:g}{sure}")
    for key, bound in limits.items():
        bounds[key] = (max if higher_is_better(key) else min)(bound, bounds.get(key, bound))
        phrases.append(in_words({key: bound}))
    bounds = bounds or {key: b for each in summaries for key, b in each["constraints"].items()}
    wanted = " and ".join(phrases) or in_words(bounds)

    def risk_of(summary: ConfigSummary) -> Risk | None:
        if max_disparity is None:
            return None
        level = confidence or _USUAL_CONFIDENCE
        return risk_of_bound(summary, axes.disparity, max_disparity, level, manifest)

    by_id = {summary["id"]: summary for summary in summaries}
    if confidence is not None:
        summaries = [at_confidence(summary, risk_of(summary)) for summary in summaries]
    candidates, qualifies = closest_to_feasible(summaries, bounds)
    if max_utility_loss is not None:
        chosen = best(candidates, axes.fairness, axes.utility, *objectives)
        kind = "the fairest config"
    elif phrases:
        chosen = best(candidates, axes.utility, axes.fairness, *objectives)
        kind = "the highest-utility config"
    else:
        chosen = knee_of(candidates, objectives)
        count = on_front(costs_of([each["valid"] for each in candidates], objectives)).sum()
        knee_name = f"the knee of a Pareto front of {count} configs"
        kind = knee_name if count > 1 else "the only config on the Pareto front"
    reason = f"the nearest, as no config has {wanted}"
    if qualifies:
        chosen, lead = _unless_noise(chosen, candidates, objectives)
        reason = lead + (f"{kind} with {wanted}" if wanted else kind)
    elif confidence is not None and bounds.keys() == {axes.disparity}:
        chosen, lead = _unless_noise(chosen, summaries, objectives)
        reason = lead + reason
    chosen = by_id[chosen["id"]]
    return {
        **chosen,
        "reason": reason,
        "qualifies": qualifies,
        "references": {name: _relative_to(chosen, each) for name, each in found.items()},
        "risk": risk_of(chosen),
    }


def pick_config(
    runs: pd.DataFrame,
    max_utility_loss: float | None = None,
    max_disparity: float | None = None,
    objectives: Sequence[str] | None = None,
    *,
    reference: str = "uns",
    limits: Mapping[str, float] | None = None,
    confidence: float | None = None,
) -> Pick:
    """Select one config by its validation metrics.

    Without limits, select the knee of the Pareto front of the configs that meet the spec's
    constraints. With `max_utility_loss`, select the fairest config that meets all the limits.
    Either way, no utility is given up for a difference in disparity below its `noise_level`.

    Args:
        runs: The runs, as `load_runs` returns them.
        max_utility_loss: Select the fairest config that loses at most this fraction of the
            `reference`'s utility, such as 0.02 for 2%.
        max_disparity: Select the highest-utility config with at most this Recall-Disp. If that is
            no objective but another disparity or `user_gap` is, this limits that one.
        objectives: The metrics to use. Defaults to the sweep's objectives.
        reference: What `max_utility_loss` is measured against: the highest-utility config
            without re-ranking, of the method `uns` (`"uns"`) or of all methods (`"best"`).
        limits: Select the highest-utility config within these bounds on any metrics: a maximum
            where lower is better, and otherwise a minimum.
        confidence: The probability, such as 0.9, with which `max_disparity` must hold on unseen
            data. It is estimated from validation, and does not allow for drift over time.

    Returns:
        The config's summary from `summarise_configs`, plus `reason` and `qualifies`. If no config
        meets the limits, the one that violates them least is returned, and `qualifies` is false.
        `references` holds `uns` and `best`, if the sweep has them. Each has an `id`, `method`,
        `settings`, `valid` and `test` means, and by split and metric the `change`: the pick's
        value over its own, minus 1. With `max_disparity`, `risk` has the `probability` that the
        disparity `metric` exceeds that `bound` on unseen data, and the `upper` value that it stays
        within at the `confidence`, which is 0.9 by default. It is None if it cannot be estimated.

    Raises:
        InputError: The runs differ in their data or protocol, or an objective is unknown or was
            not recorded. Also if a limit is out of range, or if `max_utility_loss` is given and the
            sweep lacks the `reference`.
        FairNegError: No config has finished.
    """
    objectives = objectives_of(runs, objectives)
    summaries = summarise_configs(runs, objectives)
    bounds, manifest = (max_utility_loss, max_disparity), next(iter(runs.attrs["sweeps"].values()))
    return choose(summaries, objectives, *bounds, reference, limits, confidence, manifest)
