"""Find a sweep's MLflow experiment, whatever it is called now.

An experiment belongs to the sweep whose manifest is in its tags. Its name is only a hint: users
rename experiments, and another one may take the name.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from analysis.tracking.sweep_format import (
    KEY_TAG,
    SWEEP_TAG,
    experiment_of,
    runs_filter,
    sweep_name_in,
)
from fairneg.errors import FairNegError

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

_HOW_TO_RESTORE = "`fairneg ui` on the sweep's folder, or the sweep's command, restores it."


def is_deleted(experiment: "Experiment") -> bool:
    """Return whether an experiment was deleted. MLflow can still restore it."""
    return bool(experiment.lifecycle_stage == "deleted")


def sweep_experiments(client: "MlflowClient") -> list["Experiment"]:
    """Return the experiments of all sweeps in a store, deleted ones included."""
    from mlflow.entities import ViewType

    found: list[Experiment] = []
    where, token = f"tags.`{SWEEP_TAG}.0` LIKE '%'", None
    while True:
        page = client.search_experiments(ViewType.ALL, filter_string=where, page_token=token)
        found += page
        if not (token := page.token):
            return found


def find_experiment(client: "MlflowClient", sweep: str) -> "Experiment | None":
    """Return the experiment of the sweep whose manifest has the name `sweep`, even if deleted.

    Earlier releases made a second experiment after a rename. Of several, an active one is
    preferred, then the one with the sweep's name, and then the newest.
    """
    named = client.get_experiment_by_name(sweep := experiment_of(sweep))
    if named is not None and not is_deleted(named) and sweep_name_in(named.tags) == sweep:
        return named
    own = (each for each in sweep_experiments(client) if sweep_name_in(each.tags) == sweep)
    return max(own, key=lambda each: (not is_deleted(each), each.creation_time), default=None)


def require_experiment(client: "MlflowClient", sweep: str) -> "Experiment":
    """Return a sweep's active experiment, or raise FairNegError with the way to get it back."""
    experiment = find_experiment(client, sweep)
    if experiment is None or is_deleted(experiment):
        raise FairNegError(f"The MLflow experiment of {sweep} was deleted. {_HOW_TO_RESTORE}")
    return experiment


def require_run(client: "MlflowClient", sweep: str, keys: Iterable[str]) -> str:
    """Return the id of the first of these runs that MLflow has, or raise FairNegError.

    A key is a config's id, or a `run_key`.
    """
    experiment, key = require_experiment(client, sweep), ""
    for key in keys:
        where = runs_filter(sweep, f"tags.`{KEY_TAG}` = '{key}'")
        if runs := client.search_runs([experiment.experiment_id], where, max_results=1):
            return str(runs[0].info.run_id)
    raise FairNegError(f"MLflow lacks the run of {key}. {_HOW_TO_RESTORE}")
