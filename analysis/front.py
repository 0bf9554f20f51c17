"""A sweep's front, beside its baselines."""

from typing import Any

from analysis.runs import load_runs
from analysis.summaries import objectives_of, summarise_configs
from analysis.tracking.locate import Names


def read_front(sweeps: Names, tracking_uri: str | None = None) -> dict[str, Any]:
    """The `objectives`, every finished config, and the runs that `failed`."""
    runs = load_runs(sweeps, tracking_uri)
    failed = runs.loc[runs["state"] == "failed", ["config", "stage", "seed", "error"]]
    return {
        "objectives": objectives_of(runs),
        "data": next(iter(runs.attrs["sweeps"].values()))["data"],
        "configs": summarise_configs(runs),
        "failed": failed.to_dict("records"),
    }
