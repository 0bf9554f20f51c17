"""Read the tags and latest metrics of an experiment's runs."""

from typing import NamedTuple

from analysis.tracking.client import all_runs
from analysis.tracking.experiment import find_experiment
from analysis.tracking.locate import Source
from analysis.tracking.sweep_format import runs_filter


class Record(NamedTuple):
    """The tags and latest metrics of one MLflow run."""

    tags: dict[str, str]
    metrics: dict[str, float]


def read_experiment(source: Source) -> dict[str, Record]:
    """Return the active runs of a sweep, by run id."""
    # A folder has the results itself, so it does not wait for a server that is down.
    with source.client(patient=source.folder is None) as client:
        experiment = find_experiment(client, name := source.manifest["name"])
        runs = all_runs(client, experiment.experiment_id, runs_filter(name)) if experiment else []
    return {run.info.run_id: Record(run.data.tags, run.data.metrics) for run in runs}
