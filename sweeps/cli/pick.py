"""`fairneg pick`."""

import shlex

from fairneg.errors import FairNegError
from sweeps.cli.options import (
    Confidence,
    DataSet,
    Limits,
    MaxDisparity,
    MaxUtilityLoss,
    Reference,
    Sweeps,
    TrackingUri,
    parse_limits,
)
from sweeps.cli.output import JsonFlag, print_json, wrapped


def pick(
    sweeps: Sweeps,
    max_utility_loss: MaxUtilityLoss = None,
    max_disparity: MaxDisparity = None,
    confidence: Confidence = None,
    limits: Limits = None,
    reference: Reference = None,
    data_set: DataSet = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Select one config and explain why. The default is the knee of the Pareto front."""
    from analysis.pick import Axes, pick_config
    from analysis.report.answers import noise_note, price_of_fairness, risk_note
    from analysis.runs import recorded_runs
    from analysis.summaries import missed_bound_note, objectives_of
    from sweeps.cli.front import format_mean, format_test_mean, spread_note
    from sweeps.progress.display import describe_params

    bounds = parse_limits(limits)
    runs = recorded_runs(sweeps, tracking_uri, data_set)
    summary = pick_config(
        runs,
        max_utility_loss,
        max_disparity,
        reference=reference or "uns",
        limits=bounds,
        confidence=confidence,
    )
    if as_json:
        print_json(summary)
    else:
        verdict = f"{summary['id']}: {summary['reason']}, on validation."
        print(*wrapped(verdict, missed_bound_note(summary)), sep="\n")
        print(*wrapped(describe_params(summary["params"])), "", sep="\n")
        objectives = objectives_of(runs)
        keys = [*objectives, *vars(Axes.of(objectives)).values(), *(bounds or ())]
        for key in dict.fromkeys(keys):
            valid, test = format_mean(summary, "valid", key), format_mean(summary, "test", key)
            fresh = summary["fresh_splits"] and format_test_mean(summary["fresh_splits"], key)
            on_fresh = f"  other splits {fresh}" if fresh else ""
            print(f"  {key:<24} valid {valid}  test {test}{on_fresh}")
        notes = [spread_note([summary]), noise_note(summary, objectives), risk_note(summary)]
        print("", *wrapped(*notes, *price_of_fairness(summary, objectives)), sep="\n")
    if not summary["qualifies"]:
        fix = "lower --confidence, or add data" if confidence else "or search with more trials"
        raise FairNegError(f"No config qualifies. Loosen the limit, {fix}.")
    if not as_json and len(sweeps) == 1:
        sweep = [sweeps[0], *(["--data-set", data_set] if data_set else [])]
        command = ["fairneg", "export", *sweep, "--config", summary["id"], "--out", "model"]
        print(f"\nNext:\n  {shlex.join(command)}")
