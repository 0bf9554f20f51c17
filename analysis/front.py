"""Read a sweep's finished configs and its Pareto front."""

from typing import Any

from analysis.runs import recorded_runs, trained_runs
from analysis.summaries import objectives_of, summarise_configs
from analysis.tracking.locate import Names


def read_front(sweeps: Names, tracking_uri: str | None = None) -> dict[str, Any]:
    """Read the finished configs of one or several sweeps, with their Pareto fronts marked.

    Args:
        sweeps: One or several sweeps, each given by its folder or by the name of its MLflow
            experiment.
        tracking_uri: The MLflow tracking store. Defaults to the one that a sweep's folder records,
            and to `MLFLOW_TRACKING_URI` for a sweep given by name.

    Returns:
        What `fairneg front --json` prints: the first sweep's `objectives` and `data`, the `configs`
        from `summarise_configs`, and the runs that `failed` (config, stage, seed and error).

    Raises:
        InputError: A sweep is not found, or the sweeps cannot be compared.
        FairNegError: A record is damaged, or the store of a named sweep cannot be reached.
    """
    runs = recorded_runs(sweeps, tracking_uri)
    trained = trained_runs(runs)
    failed = trained.loc[trained["state"] == "failed", ["config", "stage", "seed", "error"]]
    return {
        "objectives": objectives_of(runs),
        "data": next(iter(runs.attrs["sweeps"].values()))["data"],
        "configs": summarise_configs(runs),
        "failed": failed.to_dict("records"),
    }
