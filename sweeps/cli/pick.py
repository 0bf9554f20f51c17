"""`fairneg pick`."""

import shlex

from fairneg.errors import FairNegError
from sweeps.cli.options import MaxDisparity, MaxUtilityLoss, Reference, Sweeps, TrackingUri
from sweeps.cli.output import JsonFlag, print_json


def pick(
    sweeps: Sweeps,
    max_utility_loss: MaxUtilityLoss = None,
    max_disparity: MaxDisparity = None,
    reference: Reference = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Select one config and explain why. The default is the knee of the Pareto front."""
    from analysis.pick import Axes, pick_config
    from analysis.report.answers import price_of_fairness
    from analysis.runs import load_runs
    from analysis.summaries import objectives_of
    from sweeps.cli.front import format_mean_std
    from sweeps.progress.display import describe_params

    runs = load_runs(sweeps, tracking_uri)
    summary = pick_config(runs, max_utility_loss, max_disparity, reference=reference or "uns")
    if as_json:
        print_json(summary)
    else:
        print(f"{summary['id']}: {summary['reason']}, on validation.")
        print(f"  {describe_params(summary['params'])}\n")
        objectives = objectives_of(runs)
        for key in dict.fromkeys([*objectives, *vars(Axes.of(objectives)).values()]):
            valid, test = (format_mean_std(summary, split, key) for split in ("valid", "test"))
            print(f"  {key:<20} valid {valid}  test {test}")
        if summary["is_deterministic"]:
            print("\nThe method is deterministic, so every seed gives these values.")
        else:
            print("\n± is the standard deviation over seeds.")
        for sentence in price_of_fairness(summary, objectives):
            print(sentence)
    if not summary["qualifies"]:
        raise FairNegError("No config qualifies. Loosen the limit, or search with more trials.")
    if not as_json and len(sweeps) == 1:
        command = ["fairneg", "export", sweeps[0], "--config", summary["id"], "--out", "model"]
        print(f"\nNext:\n  {shlex.join(command)}")
