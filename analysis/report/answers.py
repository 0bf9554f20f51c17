"""The sentences that open a report: the pick, the price of fairness, and re-ranking's verdict."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from analysis.pick import Axes
from analysis.report.findings import Findings
from analysis.report.words import SPLITS, metric_name, plus_minus
from analysis.summaries import ConfigSummary

QUESTION = "Does fair training beat re-ranking?"
_BEST = "the best unfair model found"
_SIGNIFICANCE = {
    "better": " (significant)",
    "worse": " (significant)",
    "not shown to differ": " (not significant)",
}


def _axes(objectives: Sequence[str]) -> list[str]:
    axes = Axes.of(objectives)
    return [axes.fairness, axes.utility]


def _change(key: str, value: float, base: float) -> str:
    if value == base:
        return f"{metric_name(key)} is the same"
    size = f"{abs(value / base - 1):.1%}" if base else f"{abs(value):.4f}"
    return f"{metric_name(key)} is {size} {'higher' if value > base else 'lower'}"


def _against(
    pick: ConfigSummary, reference: dict[str, Any], keys: list[str], tests: pd.DataFrame | None
) -> str:
    split = "test" if pick["test"] and reference["test"] else "valid"
    own = () if tests is None else tests[tests["baseline"] == reference["id"]].itertuples()
    notes = {test.metric: _SIGNIFICANCE.get(test.verdict, "") for test in own}
    changes = (_change(k, pick[split][k], reference[split][k]) + notes.get(k, "") for k in keys)
    return f"{' and '.join(changes)}, on {SPLITS[split]}"


def price_of_fairness(
    pick: ConfigSummary, objectives: Sequence[str], tests: pd.DataFrame | None = None
) -> list[str]:
    """Return a sentence per reference of a pick. With its paired `tests`, significance is named."""
    best, uns = (pick["references"].get(name) for name in ("best", "uns"))
    if best and uns and best["id"] == uns["id"]:
        named = [(f"the tuned UNS, which is also {_BEST}", uns)]
    else:
        named = [(_BEST, best), ("the tuned UNS", uns)]
    sentences = []
    for name, reference in named:
        if reference is None:
            continue
        if reference["id"] != pick["id"]:
            changes = _against(pick, reference, _axes(objectives), tests)
            sentences.append(f"Against {name} ({reference['id']}), {changes}.")
        elif reference is uns:
            sentences.append("It is the tuned UNS itself.")
        else:
            sentences.append("No config has a higher validation utility without re-ranking.")
    return sentences


def answer(findings: Findings) -> str:
    """Return the report's opening summary: the selected config, and what its fairness costs."""
    if not findings.summaries:
        return "No config has finished, so there are no results yet."
    pick, keys = findings.pick, _axes(findings.objectives)
    values = " and ".join(f"{metric_name(k)} {plus_minus(findings.value(pick, k))}" for k in keys)
    seeds = len(pick["confirm_seeds"])
    if findings.split == "valid":
        basis = "on the validation split that selected it (not confirmed on the test split)"
    elif pick["is_deterministic"]:
        basis = "on the test split (the method is deterministic, so seeds give no interval)"
    elif seeds == 1:
        basis = "on the test split (one seed, so there is no interval)"
    else:
        basis = f"on the test split (95% intervals over {seeds} fresh seeds)"
    text = f"The selected config is {pick['id']}, {pick['reason']}, with {values} {basis}."
    return " ".join([text, *price_of_fairness(pick, findings.objectives, findings.tests)])


def _outcome(rows: pd.DataFrame, rival: str) -> tuple[str, str]:
    """Return the kind of outcome of one config's tests against a rival, and its wording.

    The first row is the test of utility.
    """
    better, worse = (
        " and ".join(map(metric_name, rows.loc[rows["verdict"] == verdict, "metric"]))
        for verdict in ("better", "worse")
    )
    if not rows["as_fair"].all():
        rival += " (which cannot get as fair on validation)"
    if better and worse:
        return "mixed", f"is better than {rival} on {better} but worse on {worse}"
    # Being fairer at a lower utility is no win, even if the loss is not significant.
    utility, side = rows.iloc[0], 1 if better else -1
    if (better or worse) and side * utility["difference"] < 0:
        fairer, mean = ("fairer", "lower") if better else ("less fair", "higher")
        return (
            "mixed",
            f"is {fairer} than {rival}, at a {mean} mean {metric_name(utility['metric'])}",
        )
    if better:
        return "win", f"beats {rival} on {better}"
    if worse:
        return "loss", f"loses to {rival} on {worse}"
    if (rows["verdict"] == "no test").all():
        return "untested", f"has no test against {rival}"
    return "open", f"is not shown to differ from {rival}"


def reranking_answer(findings: Findings) -> str | None:
    """Answer `QUESTION` in one sentence, or return None if the sweep cannot address it."""
    if not findings.summaries or findings.reranking_tests.empty:
        return None
    clauses, against_best = [], set()
    for method, tests in findings.reranking_tests.groupby("method", sort=False):
        outcomes = {}
        for config, rows in tests.groupby("baseline", sort=False):
            outcomes[config] = _outcome(
                rows.drop_duplicates("metric"), f"re-ranked {findings.by_id[str(config)]['method']}"
            )
        against_best.add(outcomes[tests.loc[tests["against"] == "best", "baseline"].iloc[0]][0])
        clauses.append(f"{method} {', and '.join(text for _, text in outcomes.values())}")
    if "win" in against_best:
        lead = "Yes"
    elif against_best == {"loss"}:
        lead = "No"
    elif "mixed" in against_best:
        lead = "In part"
    else:
        lead = "Not tested" if against_best == {"untested"} else "Not shown"
    return f"{QUESTION} {lead}: {'; '.join(clauses)}."
