"""Create an experiment's runs and log to them, through MLflow's client or its SQLite tables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from analysis.tracking.mlflow_internals import Point, RunTables
from analysis.tracking.uris import sqlite_file

if TYPE_CHECKING:
    from mlflow import MlflowClient

# MLflow takes 1,000 entries in a request, of which at most 100 are params and 100 are tags.
MAX_METRICS, _MAX_TEXTS = 900, 100


class ClientRunWriter:
    """Does what `RunTables` does, through MLflow's public API."""

    def __init__(self, client: "MlflowClient", experiment_id: str) -> None:
        self.client, self.experiment_id = client, experiment_id

    def create(self, name: str, started: int, tags: Mapping[str, str]) -> str:
        """Create a run, and return its id."""
        return str(
            self.client.create_run(self.experiment_id, started, dict(tags), name).info.run_id
        )

    def log(
        self,
        run_id: str,
        metrics: Sequence[Point] = (),
        params: Mapping[str, str] | None = None,
        tags: Mapping[str, str] | None = None,
        dataset: Mapping[str, str] | None = None,
    ) -> None:
        """Add to a run, in as few requests as fit. The last tag arrives last."""
        from mlflow.entities import Dataset, DatasetInput, Metric, Param, RunTag

        if dataset:
            self.client.log_inputs(run_id, [DatasetInput(Dataset(**dataset))])
        settings = [Param(*pair) for pair in (params or {}).items()]
        for first in range(0, len(settings), _MAX_TEXTS):
            self.client.log_batch(run_id, params=settings[first : first + _MAX_TEXTS])
        points = [Metric(*point) for point in metrics]
        labels = [RunTag(*pair) for pair in (tags or {}).items()]
        while points or labels:
            batch, points = points[:MAX_METRICS], points[MAX_METRICS:]
            n_tags = 0 if points else _MAX_TEXTS
            self.client.log_batch(run_id, batch, tags=labels[:n_tags])
            del labels[:n_tags]

    def set_status(self, run_id: str, status: str, ended: int | None) -> None:
        """Set a run's status, and its end time if one is given."""
        if ended is None:
            self.client.update_run(run_id, status)
        else:
            self.client.set_terminated(run_id, status, ended)


def run_writer(client: "MlflowClient", uri: str, experiment_id: str) -> RunTables | ClientRunWriter:
    """Return the writer that goes straight to SQLite's tables where that is safe."""
    if (file := sqlite_file(uri)) and (tables := RunTables(file, experiment_id)).is_usable():
        return tables
    return ClientRunWriter(client, experiment_id)
