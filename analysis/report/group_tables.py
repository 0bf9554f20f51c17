"""The report's tables with a row per group: of items, of users, and of their cells."""

from collections.abc import Sequence

import pandas as pd

from analysis.report import words
from analysis.report.findings import Findings
from analysis.report.table_formats import Cell, Table
from analysis.report.tables import estimate_columns, split_note
from fairneg.metrics import cell_name, group_key


def _table(
    findings: Findings, name: str, title: str, key: str, groups: Sequence[str], meaning: str
) -> Table:
    """Tabulate the groups' values under each variant's featured config, where those have them."""
    split, rows, data = findings.split, [], []
    summaries = [
        s for s in findings.featured if any(k.startswith(f"{key}/") for k in s[split] or ())
    ]
    for group in groups:
        if not summaries or any(group_key(key, group) not in s[split] for s in summaries):
            continue
        values = {s["id"]: findings.value(s, group_key(key, group)) for s in summaries}
        rows.append([Cell(group), *(Cell(words.plus_minus(v), True) for v in values.values())])
        data += [
            {"group": group, "config": config, "split": split} | estimate_columns(key, value)
            for config, value in values.items()
        ]
    header = ["group", *(summary["id"] for summary in summaries)]
    return Table(name, title, f"{meaning} {split_note(findings)}", header, rows, pd.DataFrame(data))


def by_group(findings: Findings) -> list[Table]:
    """Return a table for each fairness metric. One that the sweep lacks has no rows."""
    k, items, users = findings.k, findings.data["groups"], findings.data.get("user_groups", [])
    cells = [cell_name(user, item) for user in users for item in items]
    exposure = (
        f"Rank-discounted exposure per item in the top {k}. With equal exposure, each group has 1."
    )
    ungrouped = words.count(findings.data.get("users_without_group", 0), "user")
    ndcg = f"NDCG@{k}. Without a group, and so in no row: {ungrouped}."
    cell = f"Recall@{k} of each user group on each item group."
    return [
        _table(findings, "groups", "Each group's recall", f"recall_at_{k}", items, f"Recall@{k}."),
        _table(findings, "exposure", "Each group's exposure", f"exposure_at_{k}", items, exposure),
        _table(findings, "user_groups", "Each user group's NDCG", f"ndcg_at_{k}", users, ndcg),
        _table(
            findings, "cells", "Recall by user and item group", f"cell_recall_at_{k}", cells, cell
        ),
    ]
