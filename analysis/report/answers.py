"""The sentences that open a report: the pick, the price of fairness, and re-ranking's verdict."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from analysis.pick import Axes
from analysis.report.findings import Findings
from analysis.report.words import SPLITS, interval_scope, metric_name, plus_minus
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


def noise_note(pick: ConfigSummary, objectives: Sequence[str]) -> str:
    """State the disparities that a perfectly fair model would show, or return "" if unknown."""
    levels = {key: level for key, level in pick["noise_level"].items() if key in objectives}
    named = " and ".join(f"{metric_name(key)} {level:.4f}" for key, level in levels.items())
    return named and f"For these groups, sampling noise alone gives about {named}."


def answer(findings: Findings) -> str:
    """Return the report's opening summary: the selected config, and what its fairness costs."""
    if not findings.summaries:
        return "No config has finished, so there are no results yet."
    pick, keys = findings.pick, _axes(findings.objectives)
    values = " and ".join(f"{metric_name(k)} {plus_minus(findings.value(pick, k))}" for k in keys)
    seeds = len(pick["confirm_seeds"])
    if findings.split == "valid":
        basis = "on the validation split that selected it (not confirmed on the test split)"
    elif not (scope := interval_scope([pick])):
        why = "the method is deterministic" if pick["is_deterministic"] else "it ran on one seed"
        basis = f"on the test split (no interval: {why}, and no per-user results were stored)"
    elif seeds == 1 and not pick["is_deterministic"]:
        basis = f"on the test split (95% intervals {scope}, for one seed)"
    else:
        basis = f"on the test split (95% intervals {scope})"
    text = f"The selected config is {pick['id']}, {pick['reason']}, with {values} {basis}."
    prices = price_of_fairness(pick, findings.objectives, findings.tests)
    return " ".join(filter(None, [text, *prices, noise_note(pick, findings.objectives)]))


class _Outcome(NamedTuple):
    """How a config fares against a rival, and the words before and after the rival's name."""

    kind: str
    before: str
    after: str = ""


def _outcome(rows: pd.DataFrame) -> _Outcome:
    """Judge one config's tests against one rival. The first row is the test of utility."""
    better, worse = (
        " and ".join(map(metric_name, rows.loc[rows["verdict"] == verdict, "metric"]))
        for verdict in ("better", "worse")
    )
    utility = rows.iloc[0]
    name = metric_name(utility["metric"])
    if better and worse:
        return _Outcome("mixed", "is better than", f" on {better} but worse on {worse}")
    # Being fairer at a lower utility is no win, even if the loss is not significant.
    if better and utility["difference"] < 0:
        return _Outcome("mixed", "is fairer than", f" at a lower mean {name}")
    if worse and utility["difference"] > 0:
        return _Outcome("mixed", "is less fair than", f" at a higher mean {name}")
    if better:
        return _Outcome("win", "beats", f" on {better}")
    if worse:
        return _Outcome("loss", "loses to", f" on {worse}")
    if (rows["verdict"] == "no test").all():
        return _Outcome("untested", "has no test against")
    return _Outcome("open", "is not shown to differ from")


def _clause(findings: Findings, tests: pd.DataFrame) -> str:
    """Say how one method fares against its rivals. Those with the same outcome go together."""
    rivals: dict[_Outcome, list[str]] = {}
    less_fair = []
    for config, rows in tests.groupby("baseline", sort=False):
        name = findings.by_id[str(config)]["method"]
        rivals.setdefault(_outcome(rows), []).append(name)
        less_fair += [] if rows["as_fair"].all() else [name]
    text = ", and ".join(
        f"{outcome.before} re-ranked {' and '.join(names)}{outcome.after}"
        for outcome, names in rivals.items()
    )
    if less_fair:
        text += f" (re-ranked {' and '.join(less_fair)} cannot get as fair on validation)"
    return f"{tests['method'].iloc[0]} {text}"


def reranking_answer(findings: Findings) -> str | None:
    """Answer `QUESTION` in one sentence, or return None if the sweep cannot address it."""
    if not findings.summaries or (tests := findings.reranking_tests).empty:
        return None
    if tests["p"].isna().all():
        needs = "several seeds" if tests["seeds"].any() else "results of the confirm stage"
        return f"{QUESTION} Not tested: that needs {needs}."
    against_best = tests[tests["against"] == "best"].groupby("method")
    kinds = {_outcome(rows).kind for _, rows in against_best}
    if "win" in kinds:
        lead = "Yes"
    elif kinds == {"loss"}:
        lead = "No"
    else:
        lead = "In part" if "mixed" in kinds else "Not shown"
    clauses = (
        _clause(findings, rows.drop_duplicates(["baseline", "metric"]))
        for _, rows in tests.groupby("method", sort=False)
    )
    return f"{QUESTION} {lead}: {'; '.join(clauses)}."
