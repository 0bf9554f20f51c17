"""The shell commands that mend a sweep's warnings, and the wider ranges that one of them needs."""

import json
import math
import shlex
from collections.abc import Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any

from analysis.report.commands import shown_folder
from analysis.report.findings import Findings
from analysis.report.tables.backtest import stored_manifest
from fairneg.errors import InputError
from fairneg.metrics import metric_of, parse_metric
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingValues

# A value within this share of a range's width from an end lies at that edge.
AT_EDGE = 0.02
_EPOCH_FACTOR, _LOG_FACTOR = 4, 3


def _config(settings: SettingValues) -> TrainConfig | None:
    """Return the settings' config, or None if they are invalid or their method is missing here."""
    from fairneg.training.resolve_config import resolve  # Lazy: it imports torch.

    try:
        return resolve(settings)
    except InputError:
        return None


def _is_worth_widening(config: TrainConfig, key: str) -> bool:
    from fairneg.training.resolve_config import unused_settings

    return key not in config.trade_offs and key not in unused_settings(config)


def position(dimension: Mapping[str, Any], value: Any) -> float | None:
    """Return where a value lies in a stored range or a choice of numbers, from 0 to 1.

    It is None for anything else, and a choice of two numbers has no edges.
    """
    if (values := dimension.get("values")) is not None:
        is_ordered = len(values) > 2 and all(type(each) in (int, float) for each in values)
        has_value = is_ordered and value in values
        return sorted(values).index(value) / (len(values) - 1) if has_value else None
    low, high, step, log = (dimension[name] for name in ("low", "high", "step", "log"))
    if value is None or low == high:
        return None
    top = low + (high - low + 1e-9 * step) // step * step if step else high
    return math.log(value / low, top / low) if log else (value - low) / (top - low or 1)


def _beyond(low: float, high: float, upward: bool, step: float | None, log: bool) -> list[float]:
    """Return new values for one end of a range, the furthest first."""
    end, sign = (high, 1) if upward else (low, -1)
    if log:
        return [float(f"{end * _LOG_FACTOR ** (sign * share):.2g}") for share in (1, 0.5)]
    reaches = [(high - low) * share for share in (0.5, 0.25, 0.1)]
    if step:
        reaches = [step * math.ceil(reach / step) for reach in reaches]
    return [float(f"{end + sign * reach:.10g}") for reach in reaches]


def wider_range(dimension: Mapping[str, Any], key: str, settings: SettingValues) -> Any:
    """Return a wider range in a spec's notation, or None unless `key` is at a movable edge.

    A setting without effect, or one that trades utility for fairness, has no such edge.
    """
    share, values = position(dimension, settings.get(key)), dimension.get("values")
    if share is None or AT_EDGE < share < 1 - AT_EDGE:
        return None
    if (config := _config(settings)) and not _is_worth_widening(config, key):
        return None
    if values is not None:
        dimension = {"low": min(values), "high": max(values), "step": None, "log": False}
        dimension |= {"is_int": all(type(each) is int for each in values)}
    low, high, step, log = (dimension[name] for name in ("low", "high", "step", "log"))
    ends = _beyond(low, high, share > 0.5, step, log)
    ends = [round(end) for end in ends] if dimension["is_int"] else ends
    ends = [end for end in ends if not low <= end <= high]
    # The settings of a method that cannot be imported here cannot be checked.
    allowed = (e for e in ends if (_config({**settings, key: e}) if config else e > 0))
    if (end := next(allowed, None)) is None:
        return None
    if values is not None:
        return sorted([*values, end])
    return _notation({**dimension, "high" if share > 0.5 else "low": end})


def _notation(dimension: Mapping[str, Any]) -> Any:
    if "values" in dimension:
        return list(dimension["values"])
    options = {"log": True} if dimension["log"] else {"step": dimension["step"]}
    options = {name: value for name, value in options.items() if value}
    return {"low": dimension["low"], "high": dimension["high"]} | options


def _union(first: Any, second: Any) -> Any:
    if isinstance(first, list):
        return sorted({*first, *second})
    low, high = min(first["low"], second["low"]), max(first["high"], second["high"])
    return first | {"low": low, "high": high}


def _as_text(value: Any) -> str:
    if isinstance(value, dict) and "low" in value:
        return "{" + ", ".join(f"{key}: {json.dumps(each)}" for key, each in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False)


class Remedies:
    """Builds commands for one sweep. A sweep that was found by name gets `FOLDER` in them."""

    def __init__(self, findings: Findings, relative: bool) -> None:
        (source,) = findings.sources
        self.findings, self.manifest, self.spec = findings, source.manifest, source.manifest["spec"]
        self.actual_folder = source.folder
        self.folder = source.folder or Path("FOLDER")
        if relative:
            self.folder = Path(shown_folder(source))
        elif source.folder is not None and not source.folder.name.strip("."):
            self.folder = source.folder.resolve()

    def judged_by(self, *breakdowns: str) -> list[str]:
        """Return the names of the objectives and constraints that are made of these breakdowns."""
        keys = (*self.findings.objectives, *self.spec.get("constraints", {}))
        return [metric_of(key).name for key in keys if metric_of(key).breakdown in breakdowns]

    @staticmethod
    def size_of(space: Mapping[str, Mapping[str, Any]]) -> float:
        """Return the number of configs in a stored search space."""

        def size(each: Mapping[str, Any]) -> float:
            if "values" in each:
                return len(each["values"])
            step, width = each["step"] or each["is_int"], each["high"] - each["low"]
            return math.floor(width / step + 1e-9) + 1 if step else (math.inf if width else 1)

        return math.prod(map(size, space.values()))

    def _path(self, *parts: str) -> str:
        text = str(self.folder.joinpath(*parts))
        return f"./{text}" if text.startswith("-") else text

    def _sweep(self, changes: SettingValues, *flags: str) -> str:
        sets = [part for k, v in changes.items() for part in ("--set", f"{k}={_as_text(v)}")]
        return shlex.join(["fairneg", "sweep", self._path("spec.yaml"), *sets, *flags])

    def _new_out(self) -> list[str]:
        actual = self.actual_folder and self.actual_folder.resolve()
        free = (n for n in count(2) if not (actual and Path(f"{actual}-{n}").exists()))
        return ["--out", f"{self._path()}-{next(free)}"]

    def _continued(self, changes: SettingValues) -> str:
        return self._sweep(changes, *self._new_out(), "--start-from", self._path())

    def _own_entry(self, label: str) -> SettingValues:
        """Return the changes that write out a default space, which a first own key would end."""
        if self.spec["methods"][label]:
            return {}
        return {
            f"methods.{label}.{key}": _notation(dimension)
            for key, dimension in self.manifest.get("spaces", {}).get(label, {}).items()
            if not (key in self.spec["space"] and self._takes_shared(label, key))
        }

    def _takes_shared(self, label: str, key: str) -> bool:
        """Return whether the spec's `base` and `space` can set this setting of a method."""
        from fairneg.methods.registry import builtin_methods  # Lazy: it imports torch.

        entry = self.spec["methods"][label]
        method = builtin_methods().get(entry.get("method", label))
        return key not in entry and not (method and key in method.unshared_settings)

    def without_failures(self) -> str:
        """Start from this sweep, which repeats its failed runs and no others."""
        return self._continued({})

    def with_trials(self, trials: int) -> str:
        """Go on in the same folder with more trials."""
        return self._sweep({"trials": trials})

    def with_more_epochs(self, limits: Mapping[str, int]) -> str:
        """Start from this sweep with more epochs than these methods' `limits`."""
        changes: SettingValues = {}
        for label, limit in limits.items():
            if self._takes_shared(label, "epochs"):
                key = "base.epochs"
            else:
                changes |= self._own_entry(label)
                key = f"methods.{label}.epochs"
            changes[key] = max(_EPOCH_FACTOR * limit, changes.get(key, 0))
        return self._continued(changes)

    def with_wider_ranges(self, wider: Mapping[tuple[str, str], Any]) -> str:
        """Go on in the same folder with new ranges, given by method and hyperparameter."""
        changes: SettingValues = {}
        for (label, key), dimension in wider.items():
            path = f"space.{key}"
            if not (key in self.spec["space"] and self._takes_shared(label, key)):
                changes, path = self._own_entry(label) | changes, f"methods.{label}.{key}"
            changes[path] = _union(dimension, changes.get(path, dimension))
        return self._sweep(changes | {"trials": 2 * self.spec["trials"]})

    def _regrouped(self, changes: SettingValues, users: str | None = None) -> str:
        """Sweep again on the same split, with other groups."""
        flags = ["--data", self._path("data", "train.parquet")]
        for name in ("valid", "test", "items"):
            flags += [f"--{name}", self._path("data", f"{name}.parquet")]
        flags += ["--several-groups", "all"] if self.manifest["data"].get("overlaps") else []
        if "user_groups" in self.manifest["data"]:
            flags += ["--users", users or self._path("data", "users.parquet")]
        if "weight" in stored_manifest(self.findings).get("values", ()):
            flags += ["--weight-col", "weight"]
        # Given splits can be neither repeated nor dated.
        fixed_split = {"confirm_splits": 0} if self.spec.get("confirm_splits") else {}
        sections = {f"methods.{label}": each for label, each in self.spec["methods"].items()}
        for path, section in (
            sections | {key: self.spec[key] for key in ("base", "space")}
        ).items():
            fixed_split |= {f"{path}.recency": 0} if "recency" in section else {}
        return self._sweep(fixed_split | changes, *flags, *self._new_out())

    def with_merged_groups(self, kept: Sequence[str]) -> str:
        """Sweep again with all item groups but `kept` merged into one."""
        names, taken = (f"Other {n}" for n in count(2)), {name.casefold() for name in kept}
        pool = next(name for name in chain(["Other"], names) if name.casefold() not in taken)
        return self._regrouped({"prepare.groups": list(kept), "prepare.other_group": pool})

    def with_users(self, file: str) -> str:
        """Sweep again with the user groups of another file."""
        return self._regrouped({}, file)

    def with_metrics(self, others: Mapping[str, str]) -> str:
        """Sweep again with other metrics in place of some, given by name, which lose any bound."""

        def replaced(key: str) -> str:
            name, k = parse_metric(key)
            return f"{others.get(name, name)}_at_{k}"

        bounds = self.spec.get("constraints", {})
        kept = {key: bound for key, bound in bounds.items() if replaced(key) == key}
        keys = [*self.spec["objectives"], *(key for key in bounds if key not in kept)]
        changes: SettingValues = {"objectives": list(dict.fromkeys(map(replaced, keys)))}
        changes |= {} if kept == bounds else {"constraints": kept}
        if "exposure_disp" not in others.values() or not self.spec.get("rerank_bounds"):
            return self._continued(changes)
        # Every model has to be re-ranked for exposure, so no run can be reused.
        changes |= {"base.rerank_for": "exposure"} if "rerank_for" in self.spec["base"] else {}
        return self._sweep(changes, *self._new_out())

    def with_baselines(self) -> str:
        """Start from this sweep with `pop` and `ease` added, and more trials."""
        added = [name for name in ("pop", "ease") if name not in self.spec["methods"]]
        changes: SettingValues = {f"methods.{name}": {} for name in added}
        return self._continued(changes | {"trials": 2 * self.spec["trials"]})

    def pick_above(self, key: str, floor: float) -> str:
        """Select the fairest config whose utility is at least `floor`."""
        top = self.findings.references.get("best", self.findings.pick)["valid"][key]
        if top <= floor:
            return shlex.join(["fairneg", "pick", self._path(), "--limit", f"{key}={floor:.6f}"])
        loss = f"{math.floor(1e4 * (1 - floor / top)) / 1e4:g}"
        flags = ["--max-utility-loss", loss, "--reference", "best"]
        return shlex.join(["fairneg", "pick", self._path(), *flags])
