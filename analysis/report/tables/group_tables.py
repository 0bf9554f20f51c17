"""The report's tables of values per group: of items, of users, and of their cells."""

import pandas as pd

from analysis.report import commands, words
from analysis.report.breakdowns import Breakdown, main_breakdowns
from analysis.report.findings import Findings, verdict_keys
from analysis.report.tables.result_tables import config_cell, estimate_columns, split_note
from analysis.report.tables.table_formats import Cell, Table
from fairneg.metrics import group_key, metric_name


def by_group(findings: Findings, breakdown: Breakdown) -> Table:
    """Tabulate the groups' values under each variant's featured config, where those have them."""
    split, key, rows, data = findings.split, breakdown.key, [], []
    summaries = [s for s in findings.featured if breakdown.is_recorded(s, split)]
    for group in breakdown.groups_in(summaries, split):
        values = [findings.value(summary, group_key(key, group)) for summary in summaries]
        rows.append([Cell(group), *(Cell(words.plus_minus(value), True) for value in values)])
        data += [
            {"group": group, "config": summary["id"], "split": split}
            | estimate_columns(key, value)
            | {"missed_bound": summary["missed_bound"]}
            for summary, value in zip(summaries, values, strict=True)
        ]
    header = ["group", *map(words.config_name, summaries)]
    caption = f"{breakdown.meaning} {split_note(findings)}"
    return Table(breakdown.name, breakdown.title, caption, header, rows, pd.DataFrame(data))


def configs(findings: Findings) -> Table:
    """Tabulate each confirmed config, with its values per group and its export command.

    Until the pick is confirmed, the configs that are due to be are listed too, on validation.
    """
    split, utility = findings.split, findings.axes.utility
    summaries = sorted(
        (s for s in findings.summaries if s["test"] or (split == "valid" and s["on_method_front"])),
        key=lambda s: (s["id"] != findings.pick["id"], not s["on_front"], -s["valid"][utility]),
    )
    columns = {key: metric_name(key) for key in verdict_keys(findings.objectives)}
    columns |= {
        group_key(key, attribute): f"{name}, {attribute}"
        for key, name in columns.items()
        for attribute in findings.data.get("attributes", ())
        if group_key(key, attribute) in findings.pick["valid"]
    }
    for each in main_breakdowns(findings):
        columns |= {
            group_key(each.key, group): f"{each.label}, {group}"
            for group in each.few_groups_in(summaries, findings)
        }
    rows, data = [], []
    for summary in summaries:
        values = {key: findings.value(summary, key) for key in columns}
        role = "on the front" if summary["on_front"] else ""
        role = f"same as {summary['same_as']}" if summary["same_as"] else role
        role = "selected" if summary["id"] == findings.pick["id"] else role
        command = commands.export(findings, summary)
        numbers = (Cell(words.plus_minus(value), True) for value in values.values())
        rows.append([config_cell(summary), Cell(role), *numbers, Cell(command, is_command=True)])
        record: dict[str, object] = {"config": summary["id"], "role": role, "split": split}
        for key, value in values.items():
            record |= estimate_columns(key, value)
        record |= {"missed_bound": summary["missed_bound"], "export": command}
        data.append(record | {"settings": " ".join(words.searched(summary))})
    caption = (
        "The selected config, the rest of the Pareto front, and then the others, by accuracy on "
        f"validation. {split_note(findings)} {commands.where_to_run(findings)}"
    )
    title = "Every confirmed config" if split == "test" else "Each method's best configs"
    header = ["config", "role", *columns.values(), "to save it as a model"]
    return Table("configs", title, caption, header, rows, pd.DataFrame(data), is_typeset=False)
