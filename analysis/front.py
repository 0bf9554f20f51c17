"""Read a sweep's finished configs and its Pareto front."""

from typing import TypedDict

from analysis.runs import failed_runs, recorded_runs
from analysis.summaries import ConfigSummary, objectives_of, summarise_configs
from analysis.tracking.locate import Names
from analysis.tracking.sweep_format import DataFacts


class FailedRun(TypedDict):
    """A run that failed, and why."""

    config: str
    stage: str
    seed: int
    error: str | None


class Front(TypedDict):
    """The result of `read_front`, which describes its keys."""

    objectives: list[str]
    data: DataFacts
    configs: list[ConfigSummary]
    failed: list[FailedRun]


def read_front(
    sweeps: Names, tracking_uri: str | None = None, *, data_set: str | None = None
) -> Front:
    """Read the finished configs of one or several sweeps, with their Pareto fronts marked.

    Args:
        sweeps: One or several sweeps, each given by its folder or by the name of its MLflow
            experiment.
        tracking_uri: The MLflow tracking store. Defaults to the one that a sweep's folder records,
            and to `MLFLOW_TRACKING_URI` for a sweep given by name.
        data_set: In a study, the name of the data set.

    Returns:
        What `fairneg front --json` prints: the first sweep's `objectives` and `data`, the `configs`
        from `summarise_configs`, and the runs that `failed` (config, stage, seed and error).

    Raises:
        InputError: A sweep is not found, or the sweeps cannot be compared.
        FairNegError: A record is damaged, or the store of a named sweep cannot be reached.
    """
    runs = recorded_runs(sweeps, tracking_uri, data_set)
    return {
        "objectives": objectives_of(runs),
        "data": next(iter(runs.attrs["sweeps"].values()))["data"],
        "configs": summarise_configs(runs),
        "failed": failed_runs(runs).to_dict("records"),
    }
