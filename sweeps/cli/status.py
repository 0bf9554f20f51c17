"""`fairneg status`."""

from sweeps.cli.options import SweepFolder
from sweeps.cli.output import JsonFlag, print_json


def status(folder: SweepFolder, as_json: JsonFlag = False) -> None:
    """Show the progress of a sweep or a study, also while it runs."""
    from sweeps.cli.front import print_failures
    from sweeps.progress.display import describe_data_sets, describe_progress
    from sweeps.state.status import read_status

    snapshot = read_status(folder)
    if as_json:
        return print_json(snapshot)
    data = snapshot["data"]["name"] if "data" in snapshot else ", ".join(snapshot["data_sets"])
    print(f"{snapshot['name']} on {data}: {snapshot['state']}")
    print(describe_progress(snapshot), *describe_data_sets(snapshot), sep="\n")
    print_failures(snapshot["failures"])
    if snapshot["state"] == "interrupted":
        print("To resume, run the sweep's command again.")
