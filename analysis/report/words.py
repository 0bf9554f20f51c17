"""Names, numbers, and the answer that opens a report."""

import math

from analysis.report.findings import Findings
from analysis.statistics import Estimate
from analysis.summaries import Entry
from fairneg.metrics import higher_is_better, parse_metric

_NAMES = {"ndcg": "NDCG", "f1": "F1", "rsp": "RSP"}
SPLITS = {"valid": "validation", "test": "test"}


def metric_name(key: str) -> str:
    """`recall_disp_at_20` as `Recall-Disp@20`."""
    name, k = parse_metric(key)
    return f"{_NAMES.get(name, name.title().replace('_', '-'))}@{k}"


def axis_name(key: str) -> str:
    """A metric's name with its direction."""
    return f"{metric_name(key)} ({'higher' if higher_is_better(key) else 'lower'} is better)"


def count(number: int, noun: str) -> str:
    """`1 seed`, `2 seeds`."""
    return f"{number:,} {noun}{'s' * (number != 1)}"


def plus_minus(value: Estimate, sign: str = "") -> str:
    """A mean, and half of its interval if it has one."""
    half = "" if math.isnan(value.high) else f" ± {value.high - value.mean:.4f}"
    return f"{value.mean:{sign}.4f}{half}"


def p_value(p: float) -> str:
    """Three decimals, which never round to zero."""
    return "" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def searched(entry: Entry) -> list[str]:
    """A config's searched settings, as they would be typed after `--set`."""
    return [f"{key}={entry['params'][key]}" for key in entry["searched"]]


def _against_reference(found: Findings, reference: Entry, key: str) -> str:
    ours, theirs = (entry[found.split][key] for entry in (found.pick, reference))
    size = f"{abs(ours / theirs - 1):.1%}" if theirs else f"{abs(ours):.4f}"
    change = f"{metric_name(key)} is {size} {'higher' if ours > theirs else 'lower'}"
    tests = found.tests
    for test in tests[
        (tests["baseline"] == reference["id"]) & (tests["metric"] == key)
    ].itertuples():
        if test.verdict != "no test":
            significant = test.verdict in ("better", "worse")
            change += " (significant)" if significant else " (not significant)"
    return change


def answer(found: Findings) -> str:
    """What to ship, and what it gains, in two sentences."""
    if not found.entries:
        return "No config has finished, so there is no answer yet."
    pick, reference = found.pick, found.reference
    keys = list(dict.fromkeys([found.axes.fairness, found.axes.utility]))
    values = " and ".join(f"{metric_name(k)} {plus_minus(found.value(pick, k))}" for k in keys)
    seeds = len(pick["confirm_seeds"])
    if found.split == "valid":
        basis = "on validation, which chose it: no confirm stage backs this"
    elif seeds == 1:
        basis = "on the test split (one seed, so there is no interval)"
    else:
        basis = f"on the test split (95% intervals over {seeds} fresh seeds)"
    text = f"The pick is {pick['id']}, {pick['reason']}, with {values} {basis}."
    if reference is None:
        return text
    if reference["id"] == pick["id"]:
        return f"{text} It is the tuned UNS itself."
    if not reference[found.split]:
        return f"{text} The tuned UNS has no test result to compare it with."
    changes = " and ".join(_against_reference(found, reference, key) for key in keys)
    return f"{text} Against the tuned UNS, {changes}."
