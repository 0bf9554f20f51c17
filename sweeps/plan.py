"""Check a sweep's spec, data and folder together, before anything starts."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypedDict

import torch

from analysis.tracking.records import ConfigRecord, RunRecord
from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg.data import Dataset
from fairneg.data.load import FRAME_OPTIONS, Source, is_frame
from fairneg.data.periods import periods_of
from fairneg.data.preprocessing.backtest import other_split
from fairneg.data.preprocessing.split import is_split_at_random
from fairneg.errors import InputError, argument
from fairneg.evaluation import Evaluator
from fairneg.methods.pair_weights import RecencyConfig
from fairneg.methods.registry import find_method
from fairneg.metrics import metric_of
from fairneg.metrics.registry import needs_user_groups
from fairneg.reranking.policies import bound_problem
from fairneg.settings.config_errors import SettingError, SettingValues
from fairneg.training.resolve_config import (
    check_config_for_data,
    require_times,
    resolve,
    warn_of_unused_weights,
)
from search_spaces import Arm, Spec, load_spec, plan_arms
from search_spaces.dimensions import from_json, widens
from search_spaces.loading import DEFAULT_PRESET, SpecSource, locate
from search_spaces.spec import to_json_values
from search_spaces.unused_settings import require_effect, without_unused
from sweeps.editions import fit_spec
from sweeps.search.proposer import find_sampler
from sweeps.state.folder import manifest_to_resume
from sweeps.state.outside_lists import check_lists
from sweeps.state.plugin_sources import sources_of, warn_of_changes
from sweeps.state.stored_data import load_for_sweep, measured_as_in
from sweeps.state.warm_start import inherited_records

log = logging.getLogger(__name__)


class ArmSummary(TypedDict):
    """A method's number of `configs`, its `fixed` settings, its search `space` and first point."""

    configs: int
    fixed: SettingValues
    space: dict[str, SettingValues]
    start: SettingValues


class PlanSummary(TypedDict):
    """What `Plan.to_dict` returns. The first four keys are those of a sweep's status."""

    state: str
    configs: dict[str, int]
    runs: int
    epochs: int
    folder: str
    resumes: bool
    data: dict[str, str]
    objectives: list[str]
    sampler: str
    seeds: int
    confirm_seeds: int
    confirm_splits: int
    refit_for_test: bool
    rerank_bounds: list[Any]
    methods: dict[str, ArmSummary]
    search_runs: int
    search_epochs: int


@dataclass(frozen=True)
class Plan:
    """A validated sweep that is ready to run.

    Attributes:
        spec: The spec, with overrides applied.
        arms: The search space and the budget of each method that supports the data.
        data: The loaded data set.
        out: The sweep's folder.
        manifest: The manifest of the sweep to resume, or None for a new sweep.
        sources: The source of the user's single-file plugin modules, by module name.
        inherited: The records that a new sweep takes from another one.
    """

    spec: Spec
    arms: list[Arm]
    data: Dataset
    out: Path
    manifest: dict[str, Any] | None
    sources: dict[str, str]
    inherited: Sequence[ConfigRecord | RunRecord] = ()

    @property
    def spaces(self) -> dict[str, dict[str, SettingValues]]:
        """Each method's search space as JSON values, by label."""
        return to_json_values({arm.label: arm.space for arm in self.arms})

    def to_dict(self) -> PlanSummary:
        """Summarise the plan, as `--dry-run` prints it.

        Returns:
            A dict of JSON values: the folder, the data, the objectives, each method's search
            space, and the number of search runs and epochs without pruning or early stopping.
        """
        spec = self.spec
        methods: dict[str, ArmSummary] = {
            arm.label: {
                "configs": arm.budget,
                "fixed": arm.fixed,
                "space": {key: asdict(dimension) for key, dimension in arm.space.items()},
                "start": arm.start,
            }
            for arm in self.arms
        }
        runs = [arm.budget * (1 if arm.is_deterministic else spec.seeds) for arm in self.arms]
        epochs = sum(count * _max_epochs(arm) for count, arm in zip(runs, self.arms, strict=True))
        return {
            "state": "planned",
            "configs": {"done": 0, "pruned": 0, "failed": 0, "running": 0},
            "runs": 0,
            "epochs": 0,
            "folder": str(self.out),
            "resumes": self.manifest is not None,
            "data": {"name": self.data.name, "fingerprint": self.data.fingerprint},
            "objectives": list(spec.objectives),
            "sampler": spec.search.sampler,
            "seeds": spec.seeds,
            "confirm_seeds": spec.confirm_seeds,
            "confirm_splits": spec.confirm_splits,
            "refit_for_test": bool(self.arms[0].fixed.get("refit_for_test")),
            "rerank_bounds": list(spec.rerank_bounds),
            "methods": methods,
            "search_runs": sum(runs),
            "search_epochs": epochs,
        }


def _max_epochs(arm: Arm) -> int:
    return 1 if arm.is_closed_form else resolve(arm.settings(arm.start)).epochs


def _supported_arms(arms: list[Arm], data: Dataset) -> list[Arm]:
    """Return the arms whose method supports the data, and warn about each of the others."""
    reasons = {arm.label: find_method(arm.method).objection(data) for arm in arms}
    kept = [arm for arm in arms if reasons[arm.label] is None]
    for arm in kept or arms:
        config = resolve(arm.settings(arm.start))
        check_config_for_data(config, data)
        if "recency" in arm.space and isinstance(config, RecencyConfig):
            require_times(data)
        for split in ("valid", "test") if arm is kept[0] else ():
            # Evaluator rejects a split in which some group has no held-out interactions.
            Evaluator(config, data, split, torch.device("cpu"))
    for label, reason in reasons.items():
        if reason is not None:
            log.warning("Leaving out %s: %s", label, reason)
    warn_of_unused_weights((arm.method for arm in kept), data)
    return kept


def _check_spec_for_data(spec: Spec, arms: list[Arm], data: Dataset) -> None:
    """Reject bounds, metrics and fresh splits that the data cannot give."""
    for config, bounds in ((resolve(arm.settings(arm.start)), arm.rerank_bounds) for arm in arms):
        if problem := bound_problem(data, config.rerank_for, bounds, config.ks[0]):
            raise SettingError(("rerank_bounds",), problem)
    for section in ("objectives", "constraints"):
        for key in getattr(spec, section):
            if needs_user_groups(metric_of(key)) and not data.user_group_names:
                problem = (
                    f"{key} needs user groups, and {data.name} has none. Add "
                    f"{argument('users', 'FILE')}."
                )
                raise SettingError((section,), problem)
    if not spec.confirm_splits:
        return
    if not spec.confirm_seeds:
        problem = "it repeats the confirm stage, which `confirm_seeds: 0` turns off. Raise that."
        raise SettingError(("confirm_splits",), problem)
    if not (periods_of(data) or is_split_at_random(data)):
        problem = (
            f"{data.name} is split by each user's time or as given, and not at random or by date. "
            "Remove this key."
        )
        raise SettingError(("confirm_splits",), problem)
    config = resolve(arms[0].settings(arms[0].start))
    for number in range(1, spec.confirm_splits + 1):
        try:
            fresh = other_split(data, number)
            for split in ("valid", "test"):
                Evaluator(config, fresh, split, torch.device("cpu"))
        except InputError as error:
            what = "earlier period" if periods_of(data) else "fresh split"
            raise SettingError(("confirm_splits",), f"{what} {number}: {error}") from None


def _require_same_spaces(plan: Plan) -> None:
    """Refuse to resume with narrower search spaces, which can change while the spec does not."""
    before = (plan.manifest or {}).get("spaces", {})
    dropped = (plan.manifest or {}).get("dropped_settings", {})
    if missing := [label for label in before if label not in plan.spaces]:
        raise InputError(
            f"{plan.out} includes {missing[0]}, which cannot run on this machine. Resume it on one "
            f"where it can, or choose another {argument('out')}."
        )
    for arm in (arm for arm in plan.arms if arm.label in before):
        earlier = {key: from_json(each) for key, each in before[arm.label].items()}
        # A wider range of one setting can give another an effect.
        revived = set(dropped.get(arm.label, ())) - earlier.keys()
        if not widens({k: each for k, each in arm.space.items() if k not in revived}, earlier):
            raise InputError(
                f"{plan.out} holds a different sweep: the `space` in the class of {arm.label} has "
                f"changed. Undo the change, or choose another {argument('out')}."
            )


def _sweep_of(source: SpecSource) -> Path | None:
    """Return the sweep's folder if `source` is a sweep's own spec.yaml."""
    file = Path(source).expanduser() if isinstance(source, str | Path) else Path()
    return file.parent if file.name == "spec.yaml" and SWEEP_FORMAT.holds(file.parent) else None


def default_out(source: SpecSource, data_name: str) -> Path:
    """Return `runs/<spec>-<data>`, or the sweep's folder if `source` is a sweep's own spec.yaml."""
    if folder := _sweep_of(source):
        return folder
    stem = "sweep" if source else DEFAULT_PRESET
    stem = Path(source).stem if isinstance(source, str | Path) else stem
    return Path("runs") / re.sub(r"[^\w.\-]", "_", f"{stem}-{data_name}")


def _require_new_searches_have_effect(spec: Spec, arms: list[Arm], origin: Path | None) -> None:
    """Refuse a search without effect. In the spec of the stored sweep `origin`, only warn of it."""
    try:
        require_effect(spec, arms)
    except SettingError as error:
        if origin is None:
            raise
        log.warning("%s has no effect, so it is not searched.", ".".join(error.path))


def _without_frames(spec: SpecSource) -> tuple[SpecSource, dict[str, Source]]:
    """Take the DataFrames out of a mapping's `data` and `prepare`, and return them by key."""
    if not isinstance(spec, Mapping):
        return spec, {}
    rest, frames = dict(spec), {}
    if is_frame(rest.get("data")):
        frames["data"] = rest.pop("data")
    if isinstance(given := rest.get("prepare"), Mapping):
        frames |= {key: given[key] for key in FRAME_OPTIONS if is_frame(given.get(key))}
        rest["prepare"] = {key: value for key, value in given.items() if key not in frames}
    return rest, frames


def plan_sweep(
    spec: SpecSource = None,
    *,
    data: Source | None = None,
    out: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    start_from: str | os.PathLike[str] | None = None,
) -> Plan:
    """Load and validate everything that `run_sweep` would use, without writing the sweep.

    Args:
        spec: A preset's name, a YAML file, a mapping or a Spec. None is the preset `quick`. A
            mapping may hold classes, and DataFrames as `data` and in `prepare`.
        data: Data to use in place of the spec's: anything that `load_data` accepts.
        out: The sweep's folder; by default `runs/<spec>-<data>`.
        overrides: `KEY=VALUE` strings with dotted keys, as after `--set`.
        start_from: The folder of a sweep on the same data. A new sweep takes those of its configs
            that fit the spec, with their runs. They count toward `trials`.

    Returns:
        The plan. Its `to_dict()` is the summary that `--dry-run` prints.

    Raises:
        InputError: The spec or the data is invalid, or `out` holds something other than this sweep.
    """
    spec, frames = _without_frames(spec)
    own = frames.pop("data", None)
    data = own if data is None else data
    data_path = os.fspath(data) if isinstance(data, str | os.PathLike) else None
    loaded = load_spec(spec, overrides, data_path)

    def folder_of(name: str) -> Path:
        return default_out(spec, name) if out is None else Path(out)

    source = loaded.data if data is None or data_path else data
    dataset = load_for_sweep(source, loaded.prepare, folder_of, frames)
    if dataset.test is None:
        raise InputError(f"{dataset.name} has no test split. Pass the whole data set.")
    folder = folder_of(dataset.name)
    loaded = fit_spec(loaded, spec, overrides, dataset, folder)
    try:
        arms = _supported_arms(plan_arms(loaded), dataset)
    except SettingError as error:
        method_paths = [("methods", label, *error.path) for label in loaded.methods]
        raise locate(
            error, [*method_paths, ("base", *error.path), ("objectives",)], spec, overrides
        ) from None
    try:
        find_sampler(loaded.search.sampler)
        check_lists(loaded, arms, dataset)
        _check_spec_for_data(loaded, arms, dataset)
        manifest, inherited = manifest_to_resume(folder, loaded, dataset), []
        # A sweep that began with every setting searched goes on that way.
        if manifest is None or "dropped_settings" in manifest:
            arms = without_unused(loaded, arms)
        if manifest is None:
            _require_new_searches_have_effect(loaded, arms, _sweep_of(spec))
    except SettingError as error:
        raise locate(error, [error.path], spec, overrides) from None
    if start_from is not None:
        earlier = Path(start_from).expanduser()
        if manifest is None:
            dataset = measured_as_in(earlier, dataset)
            inherited = inherited_records(earlier, loaded, arms, dataset)
        elif SWEEP_FORMAT.holds(earlier) and earlier.samefile(folder):
            raise InputError(
                f"{argument('start_from')} names this sweep's own folder, {folder}. Add "
                f"{argument('out', 'DIR')}."
            )
    plan = Plan(
        spec=loaded,
        arms=arms,
        data=dataset,
        out=folder,
        manifest=manifest,
        sources=sources_of(loaded, arms),
        inherited=inherited,
    )
    _require_same_spaces(plan)
    warn_of_changes(folder, plan.sources)
    return plan
