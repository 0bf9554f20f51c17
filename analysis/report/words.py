"""Format metric names, numbers, and the summary that opens a report."""

import math

from analysis.report.findings import Findings
from analysis.statistics import Estimate
from analysis.summaries import ConfigSummary, shown_params
from fairneg.metrics import higher_is_better, parse_metric

_NAMES = {"ndcg": "NDCG", "f1": "F1", "rsp": "RSP"}
SPLITS = {"valid": "validation", "test": "test"}


def metric_name(key: str) -> str:
    """Return a metric's display name: `recall_disp_at_20` becomes `Recall-Disp@20`."""
    name, k = parse_metric(key)
    return f"{_NAMES.get(name, name.title().replace('_', '-'))}@{k}"


def axis_name(key: str) -> str:
    """Return a metric's display name with its direction, as an axis label."""
    return f"{metric_name(key)} ({'higher' if higher_is_better(key) else 'lower'} is better)"


def count(number: int, noun: str) -> str:
    """Return a number with its noun, such as `1 seed` or `2 seeds`."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def plus_minus(value: Estimate, sign: str = "") -> str:
    """Format a mean, with the half-width of its confidence interval if it has one."""
    half = "" if math.isnan(value.high) else f" ± {value.high - value.mean:.4f}"
    return f"{value.mean:{sign}.4f}{half}"


def p_value(p: float) -> str:
    """Format a p-value with three decimals, or as `< 0.001`."""
    return "" if math.isnan(p) else "< 0.001" if p < 0.001 else f"{p:.3f}"


def searched(summary: ConfigSummary) -> list[str]:
    """Return a config's hyperparameters and any bound as `key=value`, which `--set` takes."""
    return [f"{key}={value}" for key, value in shown_params(summary).items()]


def _against_reference(findings: Findings, reference: ConfigSummary, key: str) -> str:
    value, base = (summary[findings.split][key] for summary in (findings.pick, reference))
    size = f"{abs(value / base - 1):.1%}" if base else f"{abs(value):.4f}"
    change = f"{metric_name(key)} is {size} {'higher' if value > base else 'lower'}"
    tests = findings.tests
    for test in tests[
        (tests["baseline"] == reference["id"]) & (tests["metric"] == key)
    ].itertuples():
        if test.verdict != "no test":
            significant = test.verdict in ("better", "worse")
            change += " (significant)" if significant else " (not significant)"
    return change


def answer(findings: Findings) -> str:
    """Return the report's opening summary: the selected config and how it compares with UNS."""
    if not findings.summaries:
        return "No config has finished, so there are no results yet."
    pick, reference = findings.pick, findings.reference
    keys = list(dict.fromkeys([findings.axes.fairness, findings.axes.utility]))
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
    if reference is None:
        return text
    if reference["id"] == pick["id"]:
        return f"{text} It is the tuned UNS itself."
    if not reference[findings.split]:
        return f"{text} The tuned UNS has no test result to compare it with."
    changes = " and ".join(_against_reference(findings, reference, key) for key in keys)
    return f"{text} Against the tuned UNS, {changes}."
