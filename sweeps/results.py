"""A sweep's results as one object, for scripts and notebooks."""

import math
import os
from collections.abc import Mapping, Sequence
from html import escape
from itertools import product
from typing import TYPE_CHECKING, Any

import pandas as pd

from analysis.pick import Pick, pick_config
from analysis.report.answers import answer
from analysis.report.figures.front_charts import pareto_axes, pareto_panel
from analysis.report.figures.plotly_figures import figure
from analysis.report.findings import Findings
from analysis.report.words import SPLITS, count
from analysis.runs import read_runs
from analysis.summaries import ConfigSummary, Split, distinct, means_on, shown_params
from analysis.tracking.locate import find_folder, find_sweep
from fairneg.errors import FairNegError, InputError, argument, suggest
from fairneg.metrics import higher_is_better
from sweeps.state.status import read_status

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Sweep:
    """What a sweep had recorded when `open_sweep` read it. Open it again to see later results.

    Attributes:
        folder: The sweep's folder, as an absolute path.
        objectives: The keys of the metrics that the sweep optimises.
        status: Its state and progress, as from `read_status`.
        runs: A row per ended run, as from `analysis.load_runs`, but without MLflow's run ids. The
            functions of `analysis` take it.
    """

    def __init__(self, folder: str | os.PathLike[str], data_set: str | None = None) -> None:
        folder = find_folder(folder, data_set)
        source = find_sweep(folder.resolve())
        self.folder, self.status = folder.resolve(), read_status(folder)
        self.runs = read_runs(source)
        self._findings = Findings([source], self.runs)
        self.objectives = self._findings.objectives

    def _table(self, summaries: Sequence[ConfigSummary], keys: Sequence[str]) -> pd.DataFrame:
        columns: dict[str, list[Any]] = {"method": [each["method"] for each in summaries]}
        for split, key in product(SPLITS, keys):
            columns[f"{split}_{key}"] = [means_on(s, split).get(key, math.nan) for s in summaries]
        for flag in ("on_front", "missed_bound"):
            columns[flag] = [each[flag] for each in summaries]
        columns["params"] = list(map(shown_params, summaries))
        table = pd.DataFrame(columns, pd.Index([each["id"] for each in summaries], name="config"))
        first = self.objectives[0]
        return table.sort_values(
            f"valid_{first}", ascending=not higher_is_better(first), kind="stable"
        )

    @property
    def configs(self) -> pd.DataFrame:
        """A row per finished config and re-ranked point, as in `front`, with every metric."""
        summaries = self._findings.summaries
        keys = [*self.objectives, *(key for each in summaries for key in each["valid"])]
        return self._table(summaries, list(dict.fromkeys(keys)))

    @property
    def front(self) -> pd.DataFrame:
        """The validation Pareto front over all methods, by config id, best first objective first.

        The columns are `method`, the objectives' means as `valid_<metric>` and `test_<metric>` (NaN
        until confirmed), `missed_bound`, and the hyperparameters as `params`. Identical re-ranked
        points are listed once.
        """
        on_front = distinct([each for each in self._findings.summaries if each["on_front"]])
        return self._table(on_front, self.objectives).drop(columns="on_front")

    def pick(
        self,
        max_utility_loss: float | None = None,
        max_disparity: float | None = None,
        objectives: Sequence[str] | None = None,
        *,
        reference: str = "uns",
        limits: Mapping[str, float] | None = None,
        confidence: float | None = None,
    ) -> Pick:
        """Select one config by its validation metrics, as `analysis.pick_config` does."""
        bounds = max_utility_loss, max_disparity
        return pick_config(
            self.runs,
            *bounds,
            objectives,
            reference=reference,
            limits=limits,
            confidence=confidence,
        )

    def plot(self, split: str = "valid", against: str | None = None) -> "Figure":
        """Return the report's plot of the trade-off, as a plotly figure.

        Args:
            split: `"valid"` for every finished config, or `"test"` for the confirmed ones.
            against: The objective on the x axis. Defaults to the first that is not on the y axis.

        Raises:
            InputError: `split` or `against` is none of those.
            FairNegError: No config has results on that split yet.
        """
        y, others = pareto_axes(self._findings)
        for name, value, known in (("split", split, SPLITS), ("against", against, others)):
            if value is not None and value not in known:
                raise InputError(f"{argument(name)} cannot be {value!r}. {suggest(value, known)}")
        part: Split = "test" if split == "test" else "valid"
        if not any(each[part] for each in self._findings.summaries):
            raise FairNegError(f"No config has {SPLITS[part]} results yet.")
        return figure(pareto_panel(self._findings, part, against or others[0], y))

    def export(
        self, out: str | os.PathLike[str], config: str | Pick | None = None, **options: Any
    ) -> dict[str, Any]:
        """Retrain a config and save it as a model, as `export_model` does.

        Args:
            out: A new or empty folder for the model.
            config: A config's id, or a result of `pick`. Defaults to the pick within the limits
                in `options`.
            **options: The keyword arguments of `export_model`, such as `max_disparity` or `refit`.
        """
        from sweeps.export.retrain import export_model  # Lazy: it imports torch.

        name = config["id"] if isinstance(config, dict) else config
        return export_model(self.folder, out, name, **options)

    def __repr__(self) -> str:
        data, state = self._findings.data["name"], self.status["state"]
        counts = f"{count(len(self.configs), 'config')}, {len(self.front)} on the front"
        return f"<Sweep {self.folder.name!r} on {data}: {state}, {counts}>"

    def _repr_html_(self) -> str:
        heading = f"<p><b>{escape(repr(self)[1:-1])}</b></p><p>{escape(answer(self._findings))}</p>"
        table = self.front.to_html(max_rows=20, float_format="{:.4f}".format, na_rep="")
        return heading + (table if self._findings.summaries else "")


def open_sweep(folder: str | os.PathLike[str], data_set: str | None = None) -> Sweep:
    """Read a sweep from its folder, whether it is finished or not. This needs no Ray or MLflow.

    Args:
        folder: The folder of a sweep or a study.
        data_set: In a study, the name of the data set.

    Returns:
        The sweep, with its front, pick, plot and export.

    Raises:
        InputError: `folder` does not hold a sweep.
        FairNegError: A record is damaged.
    """
    return Sweep(folder, data_set)
