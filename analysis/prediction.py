"""Predict a config's disparity on unseen data, from its validation results alone.

A disparity is a function of one rate per group. Each rate gets a Jeffreys posterior from its
validation counts, and an unseen split of the same size is drawn from that. So both splits' noise
counts, as it must for weights that were fitted to validation. Drift over time does not count.
"""

from collections.abc import Iterator, Mapping
from itertools import product, starmap
from typing import TypedDict

import numpy as np
from numpy.typing import NDArray

from analysis.summaries import ConfigSummary
from analysis.tracking.sweep_format import SweepManifest, attribute_groups
from fairneg.errors import InputError, argument
from fairneg.metrics import cell_name, disparity, group_key, parse_metric
from fairneg.settings.group_limits import MAX_NAMED_GROUPS

DRAWS = 4000
Values = NDArray[np.float64]


def _unseen(rates: Values, trials: Values, random: np.random.RandomState) -> Values:
    """Return (draws, groups) rates on a new sample of as many trials."""
    shape = DRAWS, len(rates)
    truth = random.beta(rates * trials + 0.5, (1 - rates) * trials + 0.5, shape)
    return random.binomial(trials.astype(np.int64), truth) / trials


def _measured(
    valid: Mapping[str, float], key: str, names: list[str], sizes: Mapping[str, float]
) -> tuple[Values, Values]:
    """Return the values of one series, and the sizes, of the groups that have both."""
    pairs = [
        (valid[group_key(key, name)], sizes[name])
        for name in names
        if sizes.get(name) and group_key(key, name) in valid
    ]
    values, counts = np.array(pairs, np.float64).reshape(-1, 2).T
    return values, counts


def _by_attribute(
    valid: Mapping[str, float], key: str, manifest: SweepManifest, random: np.random.RandomState
) -> Iterator[Values | None]:
    """Yield the draws for each attribute, or None where the sweep did not record enough."""
    (name, k), data, facts = parse_metric(key), manifest["data"], manifest["validation"]
    users = data.get("user_groups", [])
    if name == "user_gap":  # A user's NDCG is in [0, 1], so it varies at most as a trial does.
        rates, trials = _measured(valid, f"ndcg_at_{k}", users, facts.get("user_groups", {}))
        yield np.ptp(_unseen(rates, trials, random), axis=1) if len(rates) else None
        return
    for groups in attribute_groups(manifest):
        if name == "exposure_disp":  # The same holds for a group's share of one user's list.
            relative, items = _measured(valid, f"exposure_at_{k}", groups, facts.get("items", {}))
            if not len(items):
                yield None
                continue
            trials = np.full(len(items), facts["split"]["users"], np.float64)
            shares = np.minimum(relative * items / items.sum(), 1)
            yield disparity(_unseen(shares, trials, random) / items)
            continue
        series, part, names = f"recall_at_{k}", "groups", groups
        if name == "intersection_disp":
            series, part = f"cell_recall_at_{k}", "cells"
            names = list(starmap(cell_name, product(users, groups)))
        rates, trials = _measured(valid, series, names, facts.get(part, {}))
        yield disparity(_unseen(rates, trials, random)) if len(rates) else None


def predicted_disparities(
    summary: ConfigSummary, key: str, manifest: SweepManifest
) -> Values | None:
    """Draw the values that one model of a config may have on an unseen split.

    Args:
        summary: The config. Only its validation results are read.
        key: A key of `recall_disp`, `exposure_disp`, `intersection_disp` or `user_gap`.
        manifest: The manifest of a sweep on the config's data.

    Returns:
        The draws, or None if the sweep did not record each group's size and value.
    """
    if "validation" not in manifest:
        return None
    random = np.random.RandomState(0)
    parts = list(_by_attribute(summary["valid"], key, manifest, random))
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    # The exported model has another seed than those that the mean is over.
    spread = (summary["valid_std"] or {}).get(key, 0) * np.sqrt(1 + 1 / len(summary["seeds"]))
    return np.abs(np.max(known, axis=0) + spread * random.standard_normal(DRAWS))


class Risk(TypedDict):
    """How the pick's disparity `metric` may turn out on unseen data.

    It exceeds `bound` with that `probability`, and stays within `upper` with that `confidence`.
    """

    metric: str
    bound: float
    probability: float
    confidence: float
    upper: float


def risk_of_bound(
    summary: ConfigSummary,
    key: str,
    bound: float,
    confidence: float,
    manifest: SweepManifest | None,
) -> Risk | None:
    """Return how a config's metric may turn out, or None if its sweep recorded too little."""
    draws = None if manifest is None else predicted_disparities(summary, key, manifest)
    if draws is None:
        return None
    probability, upper = float((draws > bound).mean()), float(np.quantile(draws, confidence))
    return Risk(
        metric=key, bound=bound, probability=probability, confidence=confidence, upper=upper
    )


def at_confidence(summary: ConfigSummary, risk: Risk | None) -> ConfigSummary:
    """Return the summary with the disparity that it can be trusted to stay within."""
    if risk is None:
        raise InputError(
            f"{argument('confidence')} needs each group's size and values, which this sweep did "
            f"not record. Sweep again, with at most {MAX_NAMED_GROUPS:,} groups."
        )
    return summary | {"valid": summary["valid"] | {risk["metric"]: risk["upper"]}}
