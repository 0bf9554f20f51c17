"""The published results of Chen et al. (WWW 2023), from `paper.csv`."""

from functools import cache
from importlib import resources

import pandas as pd

CITATION = 'Chen et al., "Fairly Adaptive Negative Sampling for Recommendations", WWW 2023'
# In the order of the paper's tables.
METHODS = ("uns", "nncf", "dns", "fairstatic", "reg", "dpr", "fairgan", "fairneg")


@cache
def _rows() -> dict[tuple[str, str, str, int], dict[str, float]]:
    with resources.files(__package__).joinpath("paper.csv").open() as file:
        table = pd.read_csv(file, index_col=["dataset", "backbone", "method", "k"])
    return dict(table.to_dict("index"))


def published(data: str, backbone: str, method: str, k: int) -> dict[str, float]:
    """Return a row of the paper's tables by metric name, or nothing if it has no such row."""
    return _rows().get((data, backbone, method, k), {})
