"""The pydantic models of a spec. Checks that need the method classes are in `planning`."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, ValidationInfo, field_validator
from pydantic_core import to_jsonable_python

from fairneg.data import DataOptions
from fairneg.errors import InputError, suggest
from fairneg.metrics import higher_is_better, parse_metric
from fairneg.metrics.registry import load_metrics
from fairneg.settings.config_errors import Settings, SettingValues, split_at_commas
from fairneg.settings.plugins import reference_to

# The validation context of a spec from a manifest, which itself describes any metrics.
STORED = "stored"
DEFAULT_METHODS = ("uns", "fairstatic", "fairneg")
_Sampler = Literal["auto", "ehvi", "tpe", "gp", "nsga2", "random", "grid"]
_DataSets = dict[str, str | SettingValues | None]
_MAX_BOUNDS = 64
_DURATION = r"(\d+(?:\.\d+)?) ?(d|h|min|m|s)"
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def to_json_values(value: Any) -> Any:
    """Return a deep copy made of JSON values, so that a spec equals its saved form."""

    def convert(other: Any) -> Any:
        if isinstance(other, Mapping):
            return dict(other)
        if isinstance(other, type):
            return reference_to(other)
        if isinstance(other, range):
            return list(other)
        if hasattr(other, "tolist"):
            return other.tolist()
        raise InputError(f"A spec holds text, numbers, lists and mappings only, not {other!r:.80}.")

    return to_jsonable_python(value, fallback=convert)


def method_entries(value: Any) -> Any:
    """Expand the short forms of `methods`: a list of names, and entries left blank."""
    value = split_at_commas(value)
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: {} for name in value}
    if isinstance(value, dict):
        return {label: {} if entry is None else entry for label, entry in value.items()}
    return value


class Search(Settings):
    """The sampler and pruning options of the hyperparameter search."""

    sampler: _Sampler | Annotated[str, Field(pattern=":")] = "auto"
    """The search algorithm, or an Optuna sampler as `module:Class`. `grid` enumerates the values
    that the spec writes out."""
    prune: bool = True
    """Stop unpromising runs early, and skip the remaining seeds of a clearly dominated config."""
    seed: int = Field(0, ge=0, lt=2**32)
    """The seed of the search."""
    asynchronous: Literal["auto"] | bool = "auto"
    """Never wait for a result, and so give up repeating the search exactly. `auto` does so with
    more than 2 workers, unless `resources.concurrency` is a number."""

    @field_validator("sampler", mode="before")
    @classmethod
    def _known_sampler(cls, name: Any) -> Any:
        if ":" not in str(name := to_json_values(name)) and name not in get_args(_Sampler):
            raise InputError(f"unknown sampler {name!r}. {suggest(name, get_args(_Sampler))}")
        return name


class Tracking(Settings):
    """What a sweep logs to MLflow. Its folder always holds everything."""

    curves: Literal["all", "main"] = "all"
    """The curves of search runs. `main` is the objectives, your `metrics`, the loss and p."""


class Resources(Settings):
    """The CPUs and GPUs of each run, and the number of concurrent runs."""

    cpus: float = Field(1.0, ge=0.001)
    """CPUs per run."""
    gpus: Literal["auto"] | Annotated[float, Field(ge=0)] = "auto"
    """GPUs per run; a fraction shares one. `auto` uses GPUs and CPUs at once, by their speed."""
    concurrency: Literal["auto"] | Annotated[int, Field(ge=1)] = "auto"
    """The maximum number of concurrent runs. `auto` is as many as the resources allow."""

    @field_validator("gpus")
    @classmethod
    def _whole_above_one(cls, gpus: str | float) -> str | float:
        if isinstance(gpus, float) and gpus > 1 and not gpus.is_integer():
            raise ValueError("should be a fraction of one GPU, or a whole number")
        return gpus


class Spec(Settings):
    """What a sweep searches, on which data, and with what budget."""

    data: Annotated[str, Field(min_length=1, coerce_numbers_to_str=True)] | _DataSets = "demo"
    """A built-in data set, a prepared folder, a MovieLens folder or an interactions file. A mapping
    of names to those is a study."""
    prepare: DataOptions = DataOptions()
    """How `data` is read, filtered and split."""
    metrics: tuple[str, ...] = ()
    """Metrics of your own, each as `module:Class`. Every run computes them."""
    objectives: tuple[str, ...] = ("ndcg_at_20", "recall_disp_at_20")
    """The validation metrics to optimise. Each metric's name determines its direction."""
    constraints: dict[str, float] = Field(default_factory=dict)
    """A bound per validation metric: a maximum if lower is better, and otherwise a minimum."""
    trials: int = Field(40, ge=1, le=1_000_000)
    """The maximum number of configs to try per method."""
    time_budget: float | None = Field(None, gt=0)
    """End the search after this wall time, in seconds or as `1h30m`. The confirm stage follows."""
    seeds: int = Field(2, ge=1, le=1000)
    """Runs per config in the search. Every config gets the same seeds."""
    confirm_seeds: int = Field(5, ge=0, le=1000)
    """Runs with new seeds per confirmed config. Only these score the test split; 0 skips them."""
    confirm_splits: int = Field(0, ge=0, le=1000)
    """Repeat the confirm stage on this many fresh random splits, or for dates, earlier periods."""
    refit_for_test: bool = False
    """Test a second fit of each confirm run, on the training and validation splits."""
    rerank_bounds: Literal["auto"] | tuple[Annotated[float, Field(ge=0)], ...] = ()
    """Disparity bounds or floors, or `auto`. Each model also gives a re-ranked point for each."""
    search: Search = Search()
    """The sampler and pruning options of the hyperparameter search."""
    resources: Resources = Resources()
    """The CPUs and GPUs of each run, and the number of concurrent runs."""
    tracking: Tracking = Tracking()
    """What the sweep logs to MLflow."""
    storage_path: str | None = Field(None, min_length=1)
    """A folder or bucket that all nodes share, for the checkpoints of unfinished runs."""
    checkpoint_seconds: float = Field(60, gt=0)
    """Seconds between a run's checkpoints."""
    base: SettingValues = Field(default_factory=dict)
    """Fixed training settings, for every method that has them."""
    space: SettingValues = Field(default_factory=dict)
    """The hyperparameters to search, for every method that has them."""
    methods: dict[str, SettingValues] = Field(
        default_factory=lambda: method_entries(list(DEFAULT_METHODS))
    )
    """The methods to compare, each with its own fixed settings and hyperparameters."""

    @field_validator("prepare", "search", "resources", "tracking", "base", "space", mode="before")
    @classmethod
    def _blank_is_empty(cls, section: Any) -> Any:
        return {} if section is None else to_json_values(section)

    @field_validator("metrics", mode="before")
    @classmethod
    def _one_metric_or_several(cls, value: Any) -> Any:
        return split_at_commas(to_json_values(value or ()))

    @field_validator("metrics")
    @classmethod
    def _loaded(cls, references: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        if info.context != STORED:
            load_metrics(references)
        return references

    @field_validator("objectives", mode="before")
    @classmethod
    def _one_objective_or_several(cls, value: Any) -> Any:
        if not isinstance(value := split_at_commas(value), list | tuple):
            raise ValueError("should be a list of metrics, such as [ndcg_at_20, recall_disp_at_20]")
        return value

    @field_validator("objectives")
    @classmethod
    def _distinct_metrics(cls, keys: tuple[str, ...]) -> tuple[str, ...]:
        if not keys:
            raise InputError("name at least one metric, such as ndcg_at_20.")
        for key in keys:
            parse_metric(key)
            if keys.count(key) > 1:
                raise InputError(f"{key} is listed twice. Remove one.")
        return keys

    @field_validator("constraints", mode="before")
    @classmethod
    def _bounds_on_metrics(cls, value: Any) -> Any:
        if value is None:
            return {}
        if not isinstance(value, Mapping):
            raise ValueError("should map metrics to bounds, as in {recall_disp_at_20: 0.05}")
        bounds = {}
        for key, bound in to_json_values(value).items():
            side = "min" if higher_is_better(key) else "max"
            if isinstance(bound, Mapping) and list(bound) != [side]:
                raise InputError(f"{key} takes a number, or {{{side}: number}}.")
            bounds[key] = bound[side] if isinstance(bound, Mapping) else bound
        return bounds

    @field_validator("rerank_bounds", mode="before")
    @classmethod
    def _auto_or_numbers(cls, value: Any) -> Any:
        if value is None or value == "auto":
            return value or ()
        listed = split_at_commas(value)
        listed = listed if isinstance(listed, list | tuple) else [listed]
        try:
            bounds = sorted({float(str(each)) + 0.0 for each in listed})
        except ValueError:
            bounds = [math.nan]
        if not all(0 <= bound < math.inf for bound in bounds):
            raise ValueError("should be auto, or a list of bounds of 0 or more, such as [0, 0.05]")
        if len(bounds) > _MAX_BOUNDS:
            raise ValueError(f"should have at most {_MAX_BOUNDS} bounds")
        return bounds

    @field_validator("time_budget", mode="before")
    @classmethod
    def _in_seconds(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if not re.fullmatch(rf"(\s*{_DURATION})+\s*", value):
            raise ValueError("should be a number of seconds, or a time such as 45m, 8h or 1h30m")
        return sum(float(n) * _SECONDS[unit[0]] for n, unit in re.findall(_DURATION, value))

    @field_validator("methods", mode="before")
    @classmethod
    def _at_least_one_method(cls, value: Any) -> Any:
        if not (entries := method_entries(to_json_values(value))):
            raise InputError("name at least one method, as in {uns: {}, fairneg: {}}.")
        return entries
