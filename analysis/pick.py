"""Choose configs. Everything here reads validation metrics, and nothing else."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from analysis.constraints import in_words, violations
from analysis.pareto import costs_of, knee, on_front
from analysis.summaries import REFERENCE, Entry, objectives_of, summarise_configs
from fairneg.errors import FairNegError, InputError
from fairneg.metrics import UTILITY, parse_metric


@dataclass(frozen=True)
class Axes:
    """The metrics that stand for utility and for fairness, and the one that a disparity bounds."""

    utility: str
    fairness: str
    disparity: str

    @classmethod
    def of(cls, objectives: Sequence[str]) -> "Axes":
        """The first objective of each kind; where there is none, NDCG and Recall-Disp."""
        names, k = [parse_metric(key)[0] for key in objectives], parse_metric(objectives[0])[1]

        def first(kinds: Sequence[str], otherwise: str) -> str:
            pairs = zip(objectives, names, strict=True)
            return next((key for key, name in pairs if name in kinds), otherwise)

        disparity = first(["recall_disp"], f"recall_disp_at_{k}")
        fairness = first([name for name in names if name not in UTILITY], disparity)
        return cls(first(UTILITY, f"ndcg_at_{k}"), fairness, disparity)


def best(entries: Sequence[Entry], *keys: str) -> Entry:
    """The best entry by the first metric; later ones break ties."""
    return min(entries, key=lambda entry: costs_of([entry["valid"]], keys)[0].tolist())


def knee_of(entries: Sequence[Entry], objectives: Sequence[str]) -> Entry:
    """The knee of these entries' front."""
    return entries[knee(costs_of([entry["valid"] for entry in entries], objectives))]


def most_useful(entries: Sequence[Entry], objectives: Sequence[str]) -> Entry:
    """The most useful entry on its method's front, which is what the confirm stage runs."""
    front = [entry for entry in entries if entry["on_method_front"]]
    return best(front, Axes.of(objectives).utility, *objectives)


def tuned_reference(entries: Sequence[Entry], objectives: Sequence[str]) -> Entry | None:
    """The tuned UNS, if the sweep has one."""
    own = [entry for entry in entries if entry["is_reference"]]
    return most_useful(own, objectives) if own else None


def tuned_configs(entries: Sequence[Entry], objectives: Sequence[str]) -> dict[str, str]:
    """The role, by id, of the configs that stand for each method: its most useful, and its knee.

    Either alone could be a straw man: the first on fairness, the second on utility.
    """
    roles: dict[str, str] = {}
    for method in dict.fromkeys(entry["method"] for entry in entries):
        own = [entry for entry in entries if entry["method"] == method]
        roles[most_useful(own, objectives)["id"]] = "most useful"
        roles.setdefault(knee_of(own, objectives)["id"], "knee")
    return roles


def _check_limits(max_utility_loss: float | None, max_disparity: float | None) -> None:
    if max_utility_loss is not None and not 0 <= max_utility_loss < 1:
        raise InputError(
            f"--max-utility-loss cannot be {max_utility_loss:g}. Give a share of 0 or more and "
            "below 1, such as 0.02 for 2%."
        )
    if max_disparity is not None and not 0 <= max_disparity < math.inf:
        raise InputError(f"--max-disparity cannot be {max_disparity:g}. Give 0 or more.")


def _nearest(entries: Sequence[Entry], bounds: Mapping[str, float]) -> tuple[list[Entry], bool]:
    """The entries within the bounds, or else those that miss them least; and which of the two."""
    misses = [violations(entry["valid"], bounds) for entry in entries]
    least = min(misses)
    return [entry for entry, miss in zip(entries, misses, strict=True) if miss == least], least == 0


def _knee_within_constraints(entries: Sequence[Entry], objectives: Sequence[str]) -> Entry:
    bounds = {key: bound for entry in entries for key, bound in entry["constraints"].items()}
    within, qualifies = _nearest(entries, bounds)
    count = on_front(costs_of([entry["valid"] for entry in within], objectives)).sum()
    why = f"the knee of a front of {count}" if count > 1 else "the only config on the front"
    why += f" with {in_words(bounds)}" * bool(bounds)
    if not qualifies:
        why = f"the nearest, as no config has {in_words(bounds)}"
    return knee_of(within, objectives) | {"qualifies": qualifies, "reason": why}


def choose(
    entries: Sequence[Entry],
    objectives: Sequence[str],
    max_utility_loss: float | None = None,
    max_disparity: float | None = None,
) -> Entry:
    """`pick_config`, from configs that are already summarised."""
    _check_limits(max_utility_loss, max_disparity)
    if not entries:
        raise FairNegError("No config has finished yet. `fairneg status` shows the progress.")
    if max_utility_loss is None and max_disparity is None:
        return _knee_within_constraints(entries, objectives)

    axes, bounds, phrases = Axes.of(objectives), {}, []
    if max_utility_loss is not None:
        if (reference := tuned_reference(entries, objectives)) is None:
            raise InputError(
                f"--max-utility-loss is measured against `{REFERENCE}`, and no config of it has "
                "finished here. Name a sweep that has it as well, or use --max-disparity."
            )
        floor = bounds[axes.utility] = reference["valid"][axes.utility] * (1 - max_utility_loss)
        loss = f"{100 * max_utility_loss:g}% below {reference['id']}"
        phrases.append(f"{axes.utility} of at least {floor:.4f} ({loss})")
    if max_disparity is not None:
        bounds[axes.disparity] = max_disparity
        phrases.append(f"{axes.disparity} of at most {max_disparity:g}")
    wanted = " and ".join(phrases)
    order = [axes.utility, axes.fairness][:: 1 if max_utility_loss is None else -1]
    within, qualifies = _nearest(entries, bounds)
    chosen = best(within, *order, *objectives)
    if not qualifies:
        return chosen | {"qualifies": False, "reason": f"the nearest, as no config has {wanted}"}
    kind = "most useful" if max_utility_loss is None else "fairest"
    return chosen | {"qualifies": True, "reason": f"the {kind} config with {wanted}"}


def pick_config(
    runs: pd.DataFrame,
    max_utility_loss: float | None = None,
    max_disparity: float | None = None,
    objectives: Sequence[str] | None = None,
) -> Entry:
    """Name one config by validation: by default the knee, within the spec's constraints.

    Args:
        runs: From `load_runs`.
        max_utility_loss: Take the fairest config that loses at most this share of the tuned UNS's
            utility.
        max_disparity: Take the most useful config with at most this Recall-Disp. With both
            limits, take the fairest that meets both.
        objectives: By default the sweep's.

    Returns:
        Its entry of `summarise_configs`, with a `reason`. If no config meets the limits, it is the
        nearest, and `qualifies` is false.
    """
    objectives = list(objectives or objectives_of(runs))
    return choose(summarise_configs(runs, objectives), objectives, max_utility_loss, max_disparity)
