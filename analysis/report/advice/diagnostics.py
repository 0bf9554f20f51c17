"""Warnings that a sweep's conclusions may not hold, each with the command that mends it."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TypedDict

import numpy as np

from analysis.report import words
from analysis.report.advice.edges import Edge, judged_metric, narrow_ranges
from analysis.report.advice.remedies import Remedies
from analysis.report.findings import Findings
from analysis.runs import read_runs
from analysis.summaries import ConfigSummary
from analysis.tracking.locate import Names, find_sweeps
from analysis.tracking.records import RecordStore, is_divergence
from fairneg.metrics import MIN_HITS, cell_name, metric_name

# A run is still improving if its last quarter of epochs is this much above the quarter before.
_MIN_GAIN = 0.002
# A method is tuned once it has this many trials more than hyperparameters.
_SPARE_TRIALS = 3
_MANY_FAILED = 0.2
_NAMED = 3

_SUMMARY_WIDTH = 76

Problem = tuple[str, str, str]
"""A warning's summary, message and command."""


class SweepWarning(TypedDict):
    """A result of `read_warnings`, which describes its keys."""

    kind: str
    message: str
    command: str
    summary: str


def _listed(names: Sequence[str], separator: str = ", ") -> str:
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return separator.join(names[:_NAMED]) + more


def _failures(findings: Findings, remedies: Remedies) -> Iterator[Problem]:
    runs = findings.trained_runs
    failed = runs[(runs["state"] == "failed") & (runs["stage"] == "search")]
    folder = findings.sources[0].folder
    records = RecordStore(folder).runs(history=False) if folder and len(failed) else ()
    kinds = {run.error: run.error_kind for run in records}
    failed = failed.loc[[not is_divergence(error, kinds.get(error)) for error in failed["error"]]]
    lost, total = failed["config"].nunique(), runs["config"].nunique()
    if lost >= _MANY_FAILED * total:
        message = (
            f"{lost} OF {total} CONFIGS FAILED, so these results rest on a part of the search. The "
            f"most common error: {failed['error'].mode()[0][:300]}. Fix that, and repeat the "
            "failed runs:"
        )
        summary = f"{lost} of {total} configs failed, so the search is incomplete."
        yield summary, message, remedies.without_failures()


def _is_improving(findings: Findings, summary: ConfigSummary) -> bool:
    runs, limit = findings.runs, summary["settings"]["epochs"]
    own = runs[(runs["config"] == summary["id"]) & (runs["stage"] == "search")]
    if summary["is_deterministic"] or not (own["epochs"] >= limit).any():
        return False
    curve = findings.curves(summary, [findings.axes.utility]).get(findings.axes.utility)
    if curve is None or len(curve) < 2:
        return True
    values, span = curve.to_numpy(), max(len(curve) // 4, 1)
    last, before = values[-span:], values[-2 * span : -span]
    noise = np.diff(values[-2 * span :]).std() / np.sqrt(span)
    gain = last.mean() - before.mean()
    return bool(last.max() == values.max() and gain > max(_MIN_GAIN * before.mean(), noise))


def _unconverged(findings: Findings, remedies: Remedies) -> Iterator[Problem]:
    fronts = (summary for summary in findings.summaries if summary["on_method_front"])
    models = [findings.by_id.get(summary["trained_config"], summary) for summary in fronts]
    late = [each for each in {m["id"]: m for m in models}.values() if _is_improving(findings, each)]
    if late:
        limits = {summary["method"]: summary["settings"]["epochs"] for summary in late}
        message = (
            f"Training stopped too early: {_listed([each['id'] for each in late])}, on a Pareto "
            f"front, {'was' if len(late) == 1 else 'were'} still improving at the last epoch. "
            "Allow more epochs:"
        )
        summary = f"Training stopped too early for {words.count(len(late), 'config')} on a front."
        yield summary, message, remedies.with_more_epochs(limits)


def _at_edges(findings: Findings, remedies: Remedies) -> Iterator[Problem]:
    edges: dict[tuple[str, str], Edge] = {}
    for edge in narrow_ranges(findings, remedies.manifest.get("spaces", {})):
        edges.setdefault((edge.winner["method"], edge.key), edge)
    if edges:
        phrases = [
            f"{edge.winner['id']} gains {edge.gain:.1%} at {key}={edge.winner['settings'][key]}"
            for (_, key), edge in edges.items()
        ]
        message = (
            f"{metric_name(judged_metric(findings))} improves toward an edge of a range, so "
            f"a better config may lie beyond: {_listed(phrases)}. Go on with wider ranges:"
        )
        keys = _listed(list(dict.fromkeys(key for _, key in edges)))
        summary = f"A better config may lie beyond the range of {keys}."
        yield summary, message, remedies.with_wider_ranges({k: e.wider for k, e in edges.items()})


def _too_small(findings: Findings, sizes: Mapping[str, float]) -> list[str]:
    """Return the names whose held-out interactions would give too few hits, smallest first."""
    recall = max(s["valid"][f"recall_avg_at_{findings.k}"] for s in findings.summaries)
    return sorted((n for n in sizes if sizes[n] * recall < MIN_HITS), key=sizes.__getitem__)


def _too_few_hits(findings: Findings, kind: str, sizes: Mapping[str, float]) -> tuple[str, str]:
    small = [f"{name!r} ({sizes[name]:,})" for name in _too_small(findings, sizes)]
    count = f"{len(small)} of {len(sizes)} {kind} {'is' if len(small) == 1 else 'are'} too small"
    return f"{count} to measure.", (
        f"{count} to measure: {_listed(small)}. With so few held-out interactions, each can "
        f"expect fewer than {MIN_HITS} hits."
    )


def _small_item_groups(findings: Findings, remedies: Remedies) -> Iterator[Problem]:
    """Advise merging, or a metric that needs no hits. A group is never dropped."""
    sizes = remedies.manifest.get("validation", {}).get("groups", {})
    if not ((need_hits := remedies.judged_by("groups")) and (small := _too_small(findings, sizes))):
        return
    summary, message = _too_few_hits(findings, "item groups", sizes)
    kept = [name for name in sizes if name not in small]
    is_measurable = not _too_small(findings, {"pool": sum(sizes[name] for name in small)})
    can_merge = kept and is_measurable and not findings.data.get("overlaps")
    if can_merge and not remedies.judged_by("exposure"):
        yield summary, f"{message} Merge them into one group:", remedies.with_merged_groups(kept)
    else:
        others = dict.fromkeys(need_hits, "exposure_disp") | {"recall_avg": "recall"}
        message += " Judge the groups by their exposure, which needs no hits:"
        yield summary, message, remedies.with_metrics(others)


def _small_user_groups(findings: Findings, remedies: Remedies) -> Iterator[Problem]:
    cells, data = remedies.manifest.get("validation", {}).get("cells", {}), findings.data
    users = {
        user: sum(cells.get(cell_name(user, item), 0) for item in data["groups"])
        for user in (data.get("user_groups", []) if cells else [])
    }
    if remedies.judged_by("user_groups", "cells") and _too_small(findings, users):
        summary, message = _too_few_hits(findings, "user groups", users)
        message += " Write coarser groups, with a user and a group per row, to users.csv. Then:"
        yield summary, message, remedies.with_users("users.csv")
    elif remedies.judged_by("cells") and _too_small(findings, cells):
        summary, message = _too_few_hits(findings, "pairs of a user and an item group", cells)
        message += " Give the users coarser groups, or compare the user groups as wholes:"
        yield summary, message, remedies.with_metrics({"intersection_disp": "user_gap"})


def _few_trials(findings: Findings, remedies: Remedies) -> Iterator[Problem]:
    spec, runs = remedies.manifest["spec"], findings.trained_runs
    tried = (
        runs[runs["config_state"].isin(["done", "pruned"])].groupby("method")["config"].nunique()
    )
    needed = {}
    for label, space in remedies.manifest.get("spaces", {}).items():
        count, enough = tried.get(label, 0), len(space) + _SPARE_TRIALS
        # A search that ends short of its trials has tried every distinct config.
        proposed = runs.loc[runs["method"] == label, "config"].nunique()
        is_exhausted = proposed < spec["trials"] and not spec.get("time_budget")
        has_more = count < remedies.size_of(space) and not is_exhausted
        if count < enough and has_more and label in findings.by_method:
            needed[f"{label} had {count} for {words.count(len(space), 'hyperparameter')}"] = enough
    if needed and not findings.is_unfinished:
        message = (
            f"Too few trials to call a method tuned: {_listed(list(needed))}. Go on with more:"
        )
        summary = f"Too few trials to call {words.count(len(needed), 'method')} tuned."
        yield summary, message, remedies.with_trials(2 * max(*needed.values(), spec["trials"]))


def _loses_to_pop(findings: Findings, remedies: Remedies) -> Iterator[Problem]:
    key, pick = findings.axes.utility, findings.pick
    pop = remedies.manifest.get("validation", {}).get("pop", {}).get(key)
    if pop is None or key not in findings.objectives or pick["valid"][key] >= pop - 1e-9:
        return
    summary = "The selected config is less accurate than listing the most popular items."
    message = (
        "The selected config loses to `pop`, which lists the most popular items: its validation "
        f"{metric_name(key)} is {pick['valid'][key]:.4f} against {pop:.4f}. "
    )
    if any(each["valid"][key] > pop for each in findings.summaries):
        yield summary, f"{message}Select a config that does not:", remedies.pick_above(key, pop)
    else:
        message += "So does every other. Add stronger baselines:"
        yield summary, message, remedies.with_baselines()


_CHECKS = (
    ("failures", _failures),
    ("epochs", _unconverged),
    ("edge", _at_edges),
    ("small_groups", _small_item_groups),
    ("small_groups", _small_user_groups),
    ("trials", _few_trials),
    ("pop", _loses_to_pop),
)


def warnings_of(findings: Findings, relative: bool = False) -> list[SweepWarning]:
    """Return one sweep's warnings. With `relative`, their commands hold no absolute path."""
    if not findings.summaries:
        return []
    remedies = Remedies(findings, relative)
    shorten = partial(textwrap.shorten, width=_SUMMARY_WIDTH, placeholder=" ...")
    return [
        SweepWarning(kind=kind, message=message, command=command, summary=shorten(summary))
        for kind, check in _CHECKS
        for summary, message, command in check(findings, remedies)
    ]


def read_warnings(sweeps: Names, tracking_uri: str | None = None) -> list[SweepWarning]:
    """Check whether the conclusions of one or several sweeps can be trusted.

    Only validation metrics are used.

    Args:
        sweeps: One or several sweeps, as for `load_runs`.
        tracking_uri: The MLflow tracking store, as for `load_runs`.

    Returns:
        A dict per warning, with its `message`, a `summary` of at most 76 characters, the shell
        `command` that mends it, and its `kind`: `failures`, `epochs`, `edge`, `small_groups`,
        `trials` or `pop`.

    Raises:
        InputError: A sweep is not found.
        FairNegError: A record is damaged, or the store of a named sweep cannot be reached.
    """
    found = (Findings([each], read_runs(each)) for each in find_sweeps(sweeps, tracking_uri))
    return [warning for findings in found for warning in warnings_of(findings)]
