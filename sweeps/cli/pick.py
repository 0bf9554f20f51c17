"""`fairneg pick`."""

import shlex
from typing import Annotated

import typer

from fairneg.errors import FairNegError
from sweeps.cli.options import Sweeps, TrackingUri
from sweeps.cli.output import JsonFlag, print_json

_LOSS_HELP = (
    "Select the fairest config that loses at most this share of the tuned UNS baseline's utility, "
    "such as 0.02."
)
_DISPARITY_HELP = "Select the config with the highest utility and at most this Recall-Disp."


def pick(
    sweeps: Sweeps,
    max_utility_loss: Annotated[float | None, typer.Option(metavar="X", help=_LOSS_HELP)] = None,
    max_disparity: Annotated[float | None, typer.Option(metavar="X", help=_DISPARITY_HELP)] = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Select one config and explain why. The default is the knee of the Pareto front."""
    from analysis.pick import Axes, pick_config
    from analysis.runs import load_runs
    from analysis.summaries import objectives_of
    from sweeps.cli.front import format_mean_std
    from sweeps.progress.display import describe_params

    runs = load_runs(sweeps, tracking_uri)
    summary = pick_config(runs, max_utility_loss, max_disparity)
    if as_json:
        print_json(summary)
    else:
        print(f"{summary['id']}: {summary['reason']}, on validation.")
        print(f"  {describe_params(summary['params'])}\n")
        objectives = objectives_of(runs)
        for key in dict.fromkeys([*objectives, *vars(Axes.of(objectives)).values()]):
            valid, test = (format_mean_std(summary, split, key) for split in ("valid", "test"))
            print(f"  {key:<20} valid {valid}  test {test}")
        print("\n± is the standard deviation over seeds.")
    if not summary["qualifies"]:
        raise FairNegError("No config qualifies. Loosen the limit, or search with more trials.")
    if not as_json and len(sweeps) == 1:
        command = ["fairneg", "export", sweeps[0], "--config", summary["id"], "--out", "model"]
        print(f"\nNext:\n  {shlex.join(command)}")
