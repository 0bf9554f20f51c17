"""`fairneg status`."""

from sweeps.cli.options import SweepFolder
from sweeps.cli.output import JsonFlag, print_json


def status(folder: SweepFolder, as_json: JsonFlag = False) -> None:
    """Show how far a sweep has come, also while it runs."""
    from sweeps.cli.front import print_failures
    from sweeps.progress.display import describe_progress
    from sweeps.state.status import read_status

    found = read_status(folder)
    if as_json:
        return print_json(found)
    print(f"{found['name']} on {found['data']['name']}: {found['state']}")
    print(describe_progress(found))
    print_failures(found["failures"])
    if found["state"] == "interrupted":
        print("The sweep's command, run again, resumes it.")
