"""`fairneg status`."""

from sweeps.cli.options import SweepFolder
from sweeps.cli.output import JsonFlag, print_json


def status(folder: SweepFolder, as_json: JsonFlag = False) -> None:
    """Show a sweep's progress, also while it runs."""
    from sweeps.cli.front import print_failures
    from sweeps.progress.display import describe_progress
    from sweeps.state.status import read_status

    snapshot = read_status(folder)
    if as_json:
        return print_json(snapshot)
    print(f"{snapshot['name']} on {snapshot['data']['name']}: {snapshot['state']}")
    print(describe_progress(snapshot))
    print_failures(snapshot["failures"])
    if snapshot["state"] == "interrupted":
        print("To resume, run the sweep's command again.")
