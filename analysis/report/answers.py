"""The sentences that open a report: the pick, the price of fairness, and re-ranking's verdict."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from analysis.pick import Pick
from analysis.report.findings import Findings, verdict_keys
from analysis.report.meanings import method_name, named, reference_names, term
from analysis.report.words import SPLITS, config_name, interval_scope, plus_minus
from analysis.summaries import (
    ConfigMeans,
    ConfigSummary,
    Split,
    bound_metric,
    is_point,
    means_on,
    missed_bound_note,
)
from fairneg.metrics import higher_is_better, metric_name
from fairneg.reranking.policies import FLOOR

QUESTION = "Does fair training beat re-ranking?"
NO_RESULTS = "No config has finished, so there are no results yet."
_SIGNIFICANCE = {
    "better": " (significant)",
    "worse": " (significant)",
    "not shown to differ": " (not significant)",
}


class Change(NamedTuple):
    """How one metric of a pick differs from a reference's, such as `2.0% lower`."""

    text: str
    is_gain: bool | None
    significance: str
    split: str


def change_from(
    reference: ConfigMeans, pick: ConfigMeans, key: str, tests: pd.DataFrame | None
) -> Change:
    """Compare a pick with a reference on test, or on validation until both are confirmed."""
    split: Split = "test" if pick["test"] and reference["test"] else "valid"
    value, base = means_on(pick, split)[key], means_on(reference, split)[key]
    own = () if tests is None else tests[tests["baseline"] == reference["id"]].itertuples()
    note = next((_SIGNIFICANCE.get(test.verdict, "") for test in own if test.metric == key), "")
    if value == base:
        return Change("the same", None, "", SPLITS[split])
    size = f"{abs(value / base - 1):.1%}" if base else f"{abs(value):.4f}"
    text = f"{size} {'higher' if value > base else 'lower'}"
    return Change(text, (value > base) == higher_is_better(key), note, SPLITS[split])


def price_of_fairness(
    pick: Pick, objectives: Sequence[str], tests: pd.DataFrame | None = None
) -> list[str]:
    """Return a sentence per reference of a pick. With its paired `tests`, significance is named."""
    sentences, keys = [], verdict_keys(objectives)
    for role, name in reference_names(pick["references"]).items():
        reference = pick["references"][role]
        if reference["id"] == pick["id"]:
            sentences.append(f"It is itself {name}.")
            continue
        changes = {key: change_from(reference, pick, key, tests) for key in keys}
        parts = " and ".join(f"{named(k)} is {c.text}{c.significance}" for k, c in changes.items())
        split = changes[keys[0]].split
        sentences.append(f"Against {name} ({reference['id']}), {parts}, on {split}.")
    return sentences


def noise_note(pick: ConfigSummary, objectives: Sequence[str]) -> str:
    """State the disparities that a perfectly fair model would show, or return "" if unknown."""
    levels = {key: level for key, level in pick["noise_level"].items() if key in objectives}
    listed = " and ".join(f"{metric_name(key)} {level:.4f}" for key, level in levels.items())
    return listed and f"For these groups, sampling noise alone gives about {listed}."


def risk_note(pick: Pick) -> str:
    """State how likely a pick is to miss its bound on unseen data, or return "" if unknown."""
    if not (risk := pick["risk"]):
        return ""
    chance = min(max(risk["probability"], 0.01), 0.99)
    about = "about" if chance == risk["probability"] else "under" if chance < 0.5 else "over"
    return (
        f"On unseen data like validation's, the chance that its {metric_name(risk['metric'])} "
        f"exceeds {risk['bound']:g} is {about} {chance:.0%}. At {100 * risk['confidence']:g}% "
        f"confidence, it stays within {risk['upper']:.3f}. Drift over time comes on top."
    )


def what_it_is(pick: ConfigSummary) -> str:
    """Say what a config is, and what the bound in its id means, to follow the id and a colon."""
    text = f"a model of the method {method_name(pick)}."
    if not pick["is_reranked"]:
        return text
    bound, gap = pick["settings"]["rerank"], term(bound_metric(pick))
    start = f"“@{pick['id'].rpartition('@')[2]}” means that its" if is_point(pick) else "Its"
    aim = f"keep {gap} within {bound:g}"
    if pick["settings"].get("rerank_for") == FLOOR:
        aim = f"give every group at least {bound:g} of its target share of exposure"
    return f"{text} {start} lists are re-ranked, aiming to {aim}."


def caveats(pick: Pick) -> list[str]:
    """Return what must be said beside a pick: a missed bound, or constraints that it breaks."""
    unmet = "" if pick["qualifies"] else "No config meets the constraints. This is the nearest."
    return [sentence for sentence in (missed_bound_note(pick), unmet) if sentence]


def why(pick: Pick) -> str:
    """Give the reason for a pick, after the terms that it uses."""
    return (
        "The configs that no other beats on every objective form the Pareto front, and the best "
        f"compromise among them is its knee. On validation, {pick['id']} is {pick['reason']}."
    )


def basis(findings: Findings) -> str:
    """Say which split the pick's values are from, and what their intervals cover."""
    pick = findings.pick
    if findings.split == "valid":
        return "on the validation split that selected it (not confirmed on the test split)"
    if not (scope := interval_scope([pick])):
        cause = "the method is deterministic" if pick["is_deterministic"] else "it ran on one seed"
        return f"on the test split (no interval: {cause}, and no per-user results were stored)"
    if len(pick["confirm_seeds"]) == 1 and not pick["is_deterministic"]:
        return f"on the test split (95% intervals {scope}, for one seed)"
    return f"on the test split (95% intervals {scope})"


def answer(findings: Findings) -> str:
    """Return the report's opening as one text: the selected config, and what its fairness costs."""
    if not findings.summaries:
        return NO_RESULTS
    pick, keys = findings.pick, verdict_keys(findings.objectives)
    values = " and ".join(f"{metric_name(k)} {plus_minus(findings.value(pick, k))}" for k in keys)
    sentences = [
        f"The selected config is {pick['id']}: {what_it_is(pick)}",
        *caveats(pick),
        *price_of_fairness(pick, findings.objectives, findings.tests),
        f"It has {values} {basis(findings)}.",
        noise_note(pick, findings.objectives),
        why(pick),
    ]
    return " ".join(filter(None, sentences))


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
        name = method_name(findings.by_id[str(config)])
        rivals.setdefault(_outcome(rows), []).append(name)
        less_fair += [] if rows["as_fair"].all() else [name]
    text = ", and ".join(
        f"{outcome.before} re-ranked {' and '.join(names)}{outcome.after}"
        for outcome, names in rivals.items()
    )
    if less_fair:
        text += f" (re-ranked {' and '.join(less_fair)} cannot get as fair on validation)"
    used = (findings.by_id[config] for config in tests["baseline"].unique())
    if missed := [config_name(rival) for rival in used if rival["missed_bound"]]:
        text += f", represented by {' and '.join(missed)}"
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
