"""Write a saved model's card: its data, settings, results and limits, in Markdown."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fairneg.data import Dataset
from fairneg.metrics import (
    MIN_HITS,
    cell_name,
    group_key,
    higher_is_better,
    metric_name,
    metric_of,
    parse_metric,
)
from fairneg.metrics.group_values import GroupValues
from fairneg.reranking.policies import bound_in_words, policy_of
from fairneg.settings.config import TrainConfig
from fairneg.settings.group_limits import FEW_GROUPS
from fairneg.settings.protocols import protocol_sentence

MODEL_CARD = "MODEL_CARD.md"
_UNKNOWN = "not measured"


def markdown_text(text: str) -> str:
    """Escape a text, so that Markdown shows it as it is, on one line."""
    return re.sub(r"[\\`*_\[\]<>&|~$!#]", r"\\\g<0>", " ".join(text.split()))


def model_name(config: Mapping[str, Any]) -> str:
    """Name a model by its method, and by its backbone unless that is the default."""
    backbone = "" if config["backbone"] == "mf" else f" with the backbone {config['backbone']}"
    return f"{config['method']}{backbone}"


def leading_metrics(manifest: Mapping[str, Any]) -> list[str]:
    """Return what a model was chosen for: its sweep's objectives and limits, and any bound."""
    config, k = manifest["config"], manifest["config"]["ks"][0]
    bounded = f"{policy_of(config if manifest['reranking'] else {}).metric}_at_{k}"
    keys = list(manifest["origin"].get("chosen_by") or [f"ndcg_at_{k}", bounded])
    keys += [bounded] if manifest["reranking"] else []
    return [key for key in dict.fromkeys(keys) if key in manifest["valid"]]


def _table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


class _Results:
    """The blocks of a card's results, with the metrics that the model was chosen for first."""

    def __init__(
        self, manifest: Mapping[str, Any], data: Dataset, by_group: GroupValues | None
    ) -> None:
        self.by_group = by_group
        self.manifest, self.data, self.leading = manifest, data, leading_metrics(manifest)
        self.split = "test" if manifest["test"] else "valid"
        self.metrics, self.intervals = manifest[self.split], manifest["test_interval"] or {}

    def _cell(self, key: str, group: str | None = None) -> str:
        key = key if group is None else group_key(key, group)
        if key not in self.metrics:
            return _UNKNOWN
        low, high = self.intervals.get(key, (None, None))
        return f"{self.metrics[key]:.3f}" + ("" if low is None else f" ({low:.3f} to {high:.3f})")

    def _values(self, series: str, k: int) -> NDArray[np.floating]:
        """Return each group's recall, or its exposure per item, and NaN where that is not known."""
        data, key = self.data, f"{series}_at_{k}"
        if self.by_group and k == self.manifest["config"]["ks"][0]:
            catalogue = data.membership.shares(data.membership.sizes)
            return (
                self.by_group.recall if series == "recall" else self.by_group.exposure / catalogue
            )
        return np.array([self.metrics.get(group_key(key, g), np.nan) for g in data.group_names])

    def _worst(self, values: NDArray, key: str) -> list[tuple[int, str, str]]:
        """Return the index, name and cell of each group, or of the lowest if there are many."""
        groups = (
            np.arange(len(values)) if len(values) <= FEW_GROUPS else np.argsort(values)[:FEW_GROUPS]
        )
        names = [self.data.group_names[group] for group in groups]
        return [
            (int(group), markdown_text(name), self._cell(key, name))
            for group, name in zip(groups, names, strict=True)
        ]

    def _group_table(self, header: list[str], rows: list[list[str]]) -> Iterator[str]:
        if len(rows) < self.data.n_groups:
            yield f"The {len(rows)} worst served of {self.data.n_groups:,} groups:"
        yield _table(["group", *header], rows)

    def _recall(self, k: int) -> Iterator[str]:
        data, recalls, rows, small = self.data, self._values("recall", k), [], []
        held_out, sizes = data.group_counts(data.splits[self.split]), data.membership.sizes
        for group, name, cell in self._worst(recalls, f"recall_at_{k}"):
            cell = f"{recalls[group]:.3f}" if cell == _UNKNOWN and held_out[group] else cell
            rows.append([name, f"{sizes[group]:,}", f"{held_out[group]:,}", cell])
            small += [name] * bool(recalls[group] * held_out[group] < MIN_HITS)
        yield from self._group_table(["items", "held out", f"recall@{k}"], rows)
        if small:
            names = ", ".join(small)
            yield f"With fewer than {MIN_HITS} hits, these recalls are unreliable: {names}."

    def _exposure(self, k: int) -> Iterator[str]:
        data, per_item, rows = self.data, self._values("exposure", k), []
        catalogue, targets = data.membership.shares(data.membership.sizes), data.target_shares
        over_target = per_item * catalogue / np.where(targets > 0, targets, np.nan)
        columns = {"share of items": catalogue, "share of exposure": per_item * catalogue}
        columns |= {} if data.targets is None else {"target share": targets}
        digits = 1 if data.n_groups <= FEW_GROUPS else 4
        for group, name, cell in self._worst(over_target, f"exposure_at_{k}"):
            shares = (f"{column[group]:.{digits}%}" for column in columns.values())
            rows.append([name, *shares, f"{per_item[group]:.3f}" if cell == _UNKNOWN else cell])
        yield from self._group_table([*columns, f"exposure@{k}"], rows)
        yield (
            "Exposure counts a group's slots in the lists, with more weight for higher ranks. The "
            "last column is per item, and 1 is the catalogue's mean."
        )

    def _user_groups(self, k: int) -> Iterator[str]:
        data = self.data
        sizes = data.user_group_sizes(np.flatnonzero(data.splits[self.split].counts))
        rows = (
            [markdown_text(group), f"{size:,}", self._cell(f"ndcg_at_{k}", group)]
            for group, size in zip(data.user_group_names, sizes, strict=True)
        )
        yield _table(["user group", "users", f"NDCG@{k}"], rows)

    def _cells(self, k: int) -> Iterator[str]:
        key, data = f"cell_recall_at_{k}", self.data
        cells = (cell_name(u, i) for u in data.user_group_names for i in data.group_names)
        rows = ([markdown_text(cell), self._cell(key, cell)] for cell in cells)
        yield _table(["user group x item group", f"recall@{k}"], rows)

    def blocks(self) -> Iterator[str]:
        """Yield the overall metrics, and then the figures per group that they are made of."""
        k = self.manifest["config"]["ks"][0]
        text = f"On the {'test' if self.split == 'test' else 'validation'} split."
        if self.split == "test":
            text += f" {markdown_text(protocol_sentence(self.manifest['protocol']))}"
        if self.intervals:
            text += " In brackets: 95% intervals over the sample of users, for this one seed."
        if self.manifest["refit"]:
            text += (
                " **These are the metrics of the model that was trained on the split.** This one"
            )
            text += " was then trained on all interactions, so nothing is left to measure it on."
        yield text
        names = ("ndcg", "recall", "recall_disp", *self.manifest["metrics"])
        usual = (f"{name}_at_{k}" for name in names)
        keys = [key for key in dict.fromkeys([*self.leading, *usual]) if key in self.metrics]
        rows = (
            [
                markdown_text(metric_name(key) + (f", {attribute}" if attribute else "")),
                self._cell(key, attribute),
                "higher" if higher_is_better(key) else "lower",
            ]
            for key in keys
            for attribute in (None, *self.data.attributes)
            if attribute is None or group_key(key, attribute) in self.metrics
        )
        yield _table(["metric", "value", "better"], rows)
        by_breakdown = {"groups": self._recall, "exposure": self._exposure}
        by_breakdown |= {"user_groups": self._user_groups, "cells": self._cells}
        behind = ((metric_of(key).breakdown, parse_metric(key)[1]) for key in keys)
        tables = [(by_breakdown[breakdown], at) for breakdown, at in behind if breakdown]
        tables += [(self._exposure, k)] if self.manifest["reranking"] else []
        tables += [(self._user_groups, k)] if self.data.user_group_names else []
        for table, at in dict.fromkeys(tables):
            yield from table(at)


def _reranking(manifest: Mapping[str, Any], unweighted: Mapping[str, float]) -> Iterator[str]:
    if reranking := manifest["reranking"]:
        yield "## Re-ranking"
        goal = bound_in_words(reranking["for"], reranking["bound"])
        if "user_groups" in reranking:
            goal += (
                ". Each user group has its own weights, and a user without a group gets those that "
                "were fitted to all users"
            )
        yield f"Each item group's scores are weighted, for {goal}. On the validation split:"
        rows = (
            [
                markdown_text(metric_name(key)),
                f"{unweighted[key]:.3f}",
                f"{manifest['valid'][key]:.3f}",
            ]
            for key in leading_metrics(manifest)
            if key in unweighted
        )
        yield _table(["metric", "without the weights", "with them"], rows)


def model_card(
    manifest: Mapping[str, Any],
    data: Dataset,
    by_group: GroupValues | None,
    unweighted: Mapping[str, float],
    warning: str | None,
    formula: Iterable[str],
) -> str:
    """Return a model's card.

    Args:
        manifest: The model's manifest.
        data: The data that it was trained on.
        by_group: Its test results by group, if there is a test split.
        unweighted: Its validation metrics without any re-ranking weights.
        warning: What a reader must know before anything else.
        formula: The blocks that say how to apply any re-ranking weights.
    """
    config, origin = manifest["config"], manifest["origin"]
    n_pairs = sum(map(len, data.splits.values()))
    used = f"the {len(data.train):,} of the training split"
    if manifest["protocol"] == "refit_for_test" and manifest["test"]:
        used += f" and the {len(data.valid):,} of the validation split"
    used = "all of them" if manifest["refit"] else used
    run = {key: manifest[key] for key in ("seed", "best_epoch", "engine", "device")}
    defaults = TrainConfig().model_dump(mode="json")
    changed = {key: value for key, value in config.items() if value != defaults.get(key)}
    shown = {"method": config["method"]} | changed | run
    dropped = "; ".join(
        f"{drop['reason']} ({drop['interactions']:,})" for drop in data.origin.get("dropped", [])
    )
    source = ""
    if chosen_by := ", ".join(map(metric_name, origin.get("chosen_by", ()))):
        source = f"The config {origin['config']} of the sweep {origin['sweep']}, for {chosen_by}."
    new_users = "Lists for new users come from their histories, and were not measured here."
    if max_k := manifest["max_k"]:
        new_users = f"It holds each user's {max_k:,} best scores, and so cannot serve new users."
    kind = "overlapping " if data.combinations else ""
    blocks = [
        f"# {markdown_text(f'{model_name(config)} on {data.name}')}",
        warning and f"> **Warning: {markdown_text(warning)}**",
        markdown_text(source),
        "## Results",
        *_Results(manifest, data, by_group).blocks(),
        *_reranking(manifest, unweighted),
        *formula,
        "## Data",
        f"{data.n_users:,} users, {data.n_items:,} items in {data.n_groups:,} {kind}groups, and "
        f"{n_pairs:,} {'generated ' if data.synthetic else ''}interactions (fingerprint "
        f"{data.fingerprint}). The model was trained on {used}."
        + (f" Interactions that were dropped before: {dropped}." if dropped else ""),
        "## Settings",
        markdown_text(", ".join(f"{key}={value}" for key, value in shown.items()))
        + ". The others are at their defaults; `model.json` has all.",
        "## Limits",
        "- The metrics are offline. They do not show how users respond to the lists.\n"
        "- Fairness was measured between the groups above, and not for single users or items.\n"
        "- Only the items of the data can be recommended.\n"
        f"- {new_users}\n"
        "- The folder holds each user's interactions. Share it only with those who may see them.",
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"
