"""The report's table of the searched settings."""

from typing import Any

import pandas as pd

from analysis.importance import is_number
from analysis.report import descriptions
from analysis.report.findings import Findings
from analysis.report.tables.table_formats import Cell, Table
from analysis.summaries import grouped_by, shown_params


def _tried(values: list[Any]) -> str:
    if all(map(is_number, values)) and len(set(values)) > 2:
        return f"{min(values):g} to {max(values):g}"
    return ", ".join(sorted(set(map(str, values))))


def searched_settings(findings: Findings) -> Table:
    """Say what each searched setting does. Methods in which it does the same share a row."""
    users: dict[tuple[str, str], dict[str, list[Any]]] = {}
    for method, summaries in grouped_by(findings.summaries, "method").items():
        for key in dict.fromkeys(key for summary in summaries for key in shown_params(summary)):
            own = [summary for summary in summaries if key in shown_params(summary)]
            text = descriptions.of_setting(findings, own[0], key)
            users.setdefault((key, text), {})[method] = [each["params"][key] for each in own]
    picked, data = shown_params(findings.pick), []
    for (key, text), by_method in sorted(users.items()):
        tried = _tried([value for values in by_method.values() for value in values])
        selected = picked.get(key, "") if findings.pick["method"] in by_method else ""
        data.append([key, text, ", ".join(by_method), tried, str(selected)])
    header = ["setting", "what it does", "methods", "values tried", "selected config"]
    return Table(
        name="settings",
        title="What each searched setting does",
        caption="The values are those of the finished configs.",
        header=header,
        rows=[list(map(Cell, row)) for row in data],
        data=pd.DataFrame(data, columns=header),
        is_typeset=False,
    )
