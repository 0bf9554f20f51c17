"""Learning curves anywhere in the recorded grid's ranges, by multilinear interpolation.

Hundreds of workers would exhaust the grid itself.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from analysis.pareto import as_costs
from benchmarks.search.curves import METRICS, SPEC, curve_file, grid_axes, read_curve
from benchmarks.search.replay import OBJECTIVES


class InterpolatedCurves:
    """The curves of one data set, from `benchmarks.search.curves --coarse`.

    Attributes:
        spec: A spec whose space is the grid's ranges, without their steps.
        mean_epochs: The mean length of a recorded run.
        reference: The costs of the hypervolume's reference point: the grid's median NDCG, and the
            worst disparity among the configs that reach it.
    """

    def __init__(self, folder: Path) -> None:
        self.axes = grid_axes(coarse=True)
        histories = [
            read_curve(
                curve_file(folder.parent, folder.name, dict(zip(self.axes, at, strict=True)), seed)
            )
            for *at, seed in itertools.product(*self.axes.values(), range(SPEC["seeds"]))
        ]
        lengths, longest = np.array(list(map(len, histories))), max(map(len, histories))
        padded = [rows + rows[-1:] * (longest - len(rows)) for rows in histories]
        values = np.array([[[row[key] for key in METRICS] for row in rows] for rows in padded])
        shape, points = (*map(len, self.axes.values()), SPEC["seeds"]), tuple(self.axes.values())
        self.values = RegularGridInterpolator(points, values.reshape(*shape, longest, -1))
        self.lengths = RegularGridInterpolator(points, lengths.reshape(shape).astype(float))
        self.mean_epochs = float(lengths.mean())
        best = values[np.arange(len(values)), values[..., 2].argmax(1), :2]
        costs = as_costs(best.reshape(-1, SPEC["seeds"], 2).mean(1), OBJECTIVES)
        median = np.median(costs[:, 0])
        self.reference = np.array([median, costs[costs[:, 0] <= median, 1].max()])
        space = {key: {"low": axis[0], "high": axis[-1]} for key, axis in self.axes.items()}
        self.spec = SPEC | {"space": {}, "methods": {"fairneg": space}}

    def history(self, point: dict[str, Any], seed: int) -> list[dict[str, float]]:
        """Return the rows of one run."""
        at = [[point[key] for key in self.axes]]
        rows = self.values(at)[0, seed, : round(self.lengths(at)[0, seed])].tolist()
        return [
            {"epoch": n, **dict(zip(METRICS, row, strict=True))} for n, row in enumerate(rows, 1)
        ]
