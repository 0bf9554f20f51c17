"""The per-group values behind each fairness metric, and which of them a sweep is about."""

from typing import NamedTuple

from analysis.report import words
from analysis.report.findings import Findings
from analysis.summaries import ConfigSummary, Split, means_on
from fairneg.metrics import cell_name, group_key, metric_of
from fairneg.settings.group_limits import FEW_GROUPS

_WORST = 8


class Breakdown(NamedTuple):
    """A metric with a value per group. `name` and `figure` are the stems of its files."""

    name: str
    figure: str
    title: str
    label: str
    key: str
    groups: list[str]
    meaning: str

    def groups_in(self, summaries: list[ConfigSummary], split: Split) -> list[str]:
        """Return the groups that all these configs have a value for."""
        return [
            group
            for group in self.groups
            if summaries
            and all(group_key(self.key, group) in means_on(s, split) for s in summaries)
        ]

    def few_groups_in(self, summaries: list[ConfigSummary], findings: Findings) -> list[str]:
        """Return those groups, or of many, the ones that the selected config serves worst."""
        groups = self.groups_in(summaries, findings.split)
        if len(groups) <= FEW_GROUPS:
            return groups
        values = means_on(findings.pick, findings.split)
        return sorted(groups, key=lambda g: values.get(group_key(self.key, g), 0))[:_WORST]

    def is_recorded(self, summary: ConfigSummary, split: Split) -> bool:
        return any(key.startswith(f"{self.key}/") for key in means_on(summary, split))


def _of_objectives(findings: Findings) -> list[str]:
    return list(dict.fromkeys(filter(None, (metric_of(k).breakdown for k in findings.objectives))))


def breakdowns(findings: Findings) -> list[Breakdown]:
    """Return every breakdown, with those of the objectives first."""
    k, items, users = findings.k, findings.data["groups"], findings.data.get("user_groups", [])
    ungrouped = words.count(findings.data.get("users_without_group", 0), "user")
    found = [
        Breakdown(
            "groups",
            "recall_by_group",
            "Recall by item group",
            f"Recall@{k}",
            f"recall_at_{k}",
            items,
            f"A group's recall is the share of its held-out items that reach the top {k}.",
        ),
        Breakdown(
            "exposure",
            "exposure_by_group",
            "Exposure by item group",
            f"Exposure@{k}",
            f"exposure_at_{k}",
            items,
            f"A group's exposure is how often and how high its items are shown in the top {k}, "
            "per item. With equal exposure, each group has 1.",
        ),
        Breakdown(
            "user_groups",
            "ndcg_by_user_group",
            "Accuracy by user group",
            f"NDCG@{k}",
            f"ndcg_at_{k}",
            users,
            f"Each user group's mean NDCG@{k}. Without a group, and so left out: {ungrouped}.",
        ),
        Breakdown(
            "cells",
            "recall_by_cell",
            "Recall by user and item group",
            f"Recall@{k}",
            f"cell_recall_at_{k}",
            [cell_name(user, item) for user in users for item in items],
            f"Recall@{k} of each user group on each item group.",
        ),
    ]
    first = _of_objectives(findings)
    return sorted(found, key=lambda each: [*first, each.name].index(each.name))


def main_breakdowns(findings: Findings) -> list[Breakdown]:
    """Return the breakdowns of the objectives, and that of recall, which every report has."""
    wanted = {*_of_objectives(findings), "groups"}
    return [each for each in breakdowns(findings) if each.name in wanted]
