"""Check a sweep's spec, data and folder together, before anything starts."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypedDict

from analysis.tracking.records import ConfigRecord, RunRecord
from analysis.tracking.sweep_format import STUDY_FORMAT, SWEEP_FORMAT
from fairneg.data import Dataset
from fairneg.data.load import FRAME_OPTIONS, Source, is_frame
from fairneg.errors import InputError, argument
from fairneg.settings.config_errors import SettingError, SettingValues
from fairneg.training.resolve_config import (
    resolve,
)
from search_spaces import Arm, Spec, plan_arms
from search_spaces.dimensions import from_json, widens
from search_spaces.loading import DEFAULT_PRESET, SpecRequest, SpecSource
from search_spaces.spec import to_json_values
from search_spaces.unused_settings import require_effect, without_unused
from sweeps.data_checks import check_spec_for_data, supported_arms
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


def all_sources(plans: Sequence[Plan]) -> dict[str, str]:
    """Return the plugin sources of all these plans, by module name."""
    return {module: text for plan in plans for module, text in plan.sources.items()}


def _max_epochs(arm: Arm) -> int:
    return 1 if arm.is_closed_form else resolve(arm.settings(arm.start)).epochs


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
    """Return the folder of a sweep or a study, if `source` is its own spec.yaml."""
    file = Path(source).expanduser() if isinstance(source, str | Path) else Path()
    is_stored = SWEEP_FORMAT.holds(file.parent) or STUDY_FORMAT.holds(file.parent)
    return file.parent if file.name == "spec.yaml" and is_stored else None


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


def split_off_objects(values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Source]]:
    """Take the DataFrames and Datasets out of `data` and `prepare`, and return them by key."""
    rest, objects = dict(values), {}
    if is_frame(rest.get("data")) or isinstance(rest.get("data"), Dataset):
        objects["data"] = rest.pop("data")
    if isinstance(given := rest.get("prepare"), Mapping):
        objects |= {key: given[key] for key in FRAME_OPTIONS if is_frame(given.get(key))}
        rest["prepare"] = {key: value for key, value in given.items() if key not in objects}
    return rest, objects


def plan_request(
    request: SpecRequest,
    objects: Mapping[str, Source],
    out: str | os.PathLike[str] | None,
    start_from: str | os.PathLike[str] | None,
) -> Plan:
    """Plan one sweep, with the `objects` of `split_off_objects`."""

    def folder_of(name: str) -> Path:
        return default_out(request.source, name) if out is None else Path(out)

    spec, frames = request.load(), dict(objects)
    if not isinstance(spec.data, str):
        raise InputError("This spec names several data sets. Plan it with `plan_study`.")
    data = load_for_sweep(frames.pop("data", spec.data), spec.prepare, folder_of, frames)
    if data.test is None:
        raise InputError(f"{data.name} has no test split. Pass the whole data set.")
    folder = folder_of(data.name)
    spec = fit_spec(spec, request, data, folder)
    try:
        arms = supported_arms(plan_arms(spec), data)
    except SettingError as error:
        of_methods = [("methods", label, *error.path) for label in spec.methods]
        raise request.locate(error, [*of_methods, ("base", *error.path), ("objectives",)]) from None
    try:
        find_sampler(spec.search.sampler)
        check_lists(spec, arms, data)
        check_spec_for_data(spec, arms, data)
        manifest, inherited = manifest_to_resume(folder, spec, data), []
        # A sweep that began with every setting searched goes on that way.
        if manifest is None or "dropped_settings" in manifest:
            arms = without_unused(spec, arms)
        if manifest is None:
            _require_new_searches_have_effect(spec, arms, _sweep_of(request.source))
    except SettingError as error:
        raise request.locate(error, [error.path]) from None
    if start_from is not None:
        earlier = Path(start_from).expanduser()
        if manifest is None:
            data = measured_as_in(earlier, data)
            inherited = inherited_records(earlier, spec, arms, data)
        elif SWEEP_FORMAT.holds(earlier) and earlier.samefile(folder):
            raise InputError(
                f"{argument('start_from')} names this sweep's own folder, {folder}. Add "
                f"{argument('out', 'DIR')}."
            )
    plan = Plan(spec, arms, data, folder, manifest, sources_of(spec, arms), inherited)
    _require_same_spaces(plan)
    warn_of_changes(folder, plan.sources)
    return plan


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
        start_from: The folder of another sweep, as for `run_sweep`.

    Returns:
        The plan. Its `to_dict()` is the summary that `--dry-run` prints.

    Raises:
        InputError: The spec or the data is invalid, or `out` holds something other than this sweep.
    """
    objects, path = dict[str, Source](), None
    if isinstance(spec, Mapping):
        spec, objects = split_off_objects(spec)
    if isinstance(data, str | os.PathLike):
        path = os.fspath(data)
        objects.pop("data", None)
    elif data is not None:
        objects["data"] = data
    return plan_request(SpecRequest(spec, overrides, path), objects, out, start_from)
