"""`fairneg pick`."""

import shlex
from typing import Annotated

import typer

from fairneg.errors import FairNegError
from sweeps.cli.options import Sweeps, TrackingUri
from sweeps.cli.output import JsonFlag, print_json

_LOSS = "The fairest config that loses at most this share of the tuned UNS's utility, such as 0.02."
_DISPARITY = "The most useful config with at most this Recall-Disp."


def pick(
    sweeps: Sweeps,
    max_utility_loss: Annotated[float | None, typer.Option(metavar="X", help=_LOSS)] = None,
    max_disparity: Annotated[float | None, typer.Option(metavar="X", help=_DISPARITY)] = None,
    tracking_uri: TrackingUri = None,
    as_json: JsonFlag = False,
) -> None:
    """Name one config, and say why. By default it is the knee of the front."""
    from analysis.pick import Axes, pick_config
    from analysis.runs import load_runs
    from analysis.summaries import objectives_of
    from sweeps.cli.front import mean_and_spread
    from sweeps.progress.display import describe_params

    runs = load_runs(sweeps, tracking_uri)
    entry = pick_config(runs, max_utility_loss, max_disparity)
    if as_json:
        print_json(entry)
    else:
        print(f"{entry['id']}: {entry['reason']}, on validation.")
        print(f"  {describe_params(entry['params'])}\n")
        objectives = objectives_of(runs)
        for key in dict.fromkeys([*objectives, *vars(Axes.of(objectives)).values()]):
            valid, test = (mean_and_spread(entry, split, key) for split in ("valid", "test"))
            print(f"  {key:<20} valid {valid}  test {test}")
        print("\n± is the standard deviation over seeds.")
    if not entry["qualifies"]:
        raise FairNegError("No config qualifies. Loosen the limit, or search with more trials.")
    if not as_json and len(sweeps) == 1:
        command = ["fairneg", "export", sweeps[0], "--config", entry["id"], "--out", "model"]
        print(f"\nNext:\n  {shlex.join(command)}")
