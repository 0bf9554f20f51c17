"""Plan a study: a sweep for each of several data sets, all checked before any starts."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypedDict

from analysis.tracking.sweep_format import STUDY_FORMAT, SWEEP_FORMAT
from fairneg.data.load import Source
from fairneg.errors import InputError, argument
from fairneg.system.storage import require_vacant, require_writable
from search_spaces.loading import SpecRequest, SpecSource
from sweeps.plan import Plan, PlanSummary, default_out, plan_request, plan_sweep, split_off_objects

DataSets = Mapping[str, Source | Mapping[str, Any]] | Sequence[str]
Objects = dict[str, dict[str, Source]]


class StudySummary(TypedDict):
    """What `StudyPlan.to_dict` returns. The first four keys are those of a study's status."""

    state: str
    configs: dict[str, int]
    runs: int
    epochs: int
    folder: str
    resumes: bool
    data_sets: dict[str, PlanSummary]


@dataclass(frozen=True)
class StudyPlan:
    """A validated study that is ready to run.

    Attributes:
        plans: Each data set's sweep, by name. Its folder is `out / name`.
        out: The study's folder.
        manifest: The manifest of the study to resume, or None for a new study.
    """

    plans: dict[str, Plan]
    out: Path
    manifest: dict[str, Any] | None

    def to_dict(self) -> StudySummary:
        """Summarise the plan, as `--dry-run` prints it.

        Returns:
            A dict of JSON values, with each sweep's summary under `data_sets`.
        """
        return {
            "state": "planned",
            "configs": {"done": 0, "pruned": 0, "failed": 0, "running": 0},
            "runs": 0,
            "epochs": 0,
            "folder": str(self.out),
            "resumes": self.manifest is not None,
            "data_sets": {name: plan.to_dict() for name, plan in self.plans.items()},
        }


def plans_of(plan: Plan | StudyPlan) -> dict[str, Plan]:
    """Return a study's plans by name, or a single sweep's under an empty one."""
    return plan.plans if isinstance(plan, StudyPlan) else {"": plan}


@contextmanager
def _naming_data_set(name: str) -> Iterator[None]:
    """Put a data set's name in front of the block's log messages and its InputError."""
    make_record = logging.getLogRecordFactory()

    def named(*arguments: Any, **options: Any) -> logging.LogRecord:
        record = make_record(*arguments, **options)
        record.msg = f"{name}: {record.msg}"
        return record

    logging.setLogRecordFactory(named)
    try:
        yield
    except InputError as error:
        raise InputError(f"Data set {name}: {error}") from None
    finally:
        logging.setLogRecordFactory(make_record)


def _entries_and_objects(data_sets: Mapping[str, Any]) -> tuple[dict[str, Any], Objects]:
    entries, objects = {}, Objects()
    for name, each in data_sets.items():
        entry = each if isinstance(each, Mapping) else {"data": name if each is None else each}
        entries[name], objects[str(name)] = split_off_objects(entry)
    return entries, objects


def _requests(
    spec: SpecSource, data: DataSets | None, overrides: Sequence[str]
) -> dict[str, tuple[SpecRequest, dict[str, Source]]]:
    """Return each data set's request and its objects, or nothing for a single sweep."""
    shared, own = dict[str, Source](), Objects()
    if isinstance(spec, Mapping):
        spec, shared = split_off_objects(spec)
        shared.pop("data", None)
        if isinstance(spec.get("data"), Mapping):
            spec["data"], own = _entries_and_objects(spec["data"])
    if data is not None:
        data, own = _entries_and_objects(data) if isinstance(data, Mapping) else (data, {})
    requests = SpecRequest(spec, overrides, data).data_sets()
    return {name: (each, shared | own.get(name, {})) for name, each in requests.items()}


def _earlier_sweep(start_from: str | os.PathLike[str] | None, name: str) -> Path | None:
    """Return the sweep to start from: that one, or a study's of the same name if it has any."""
    if start_from is None:
        return None
    if not STUDY_FORMAT.holds(folder := Path(start_from).expanduser()):
        return folder
    return folder / name if SWEEP_FORMAT.holds(folder / name) else None


def plan_study(
    spec: SpecSource = None,
    *,
    data: DataSets | None = None,
    out: str | os.PathLike[str] | None = None,
    overrides: Sequence[str] = (),
    start_from: str | os.PathLike[str] | None = None,
) -> StudyPlan:
    """Load and validate a study, as `plan_sweep` does a sweep.

    Args:
        spec: As for `plan_sweep`. Its `data` maps names to data sets, unless `data` does.
        data: Such a mapping, or a list of files and built-in names, in place of the spec's.
        out: The study's folder; by default `runs/<spec>-study`.
        overrides: `KEY=VALUE` strings with dotted keys, as after `--set`.
        start_from: The folder of a sweep, or of a study with data sets of the same names.

    Returns:
        The plan. Its `to_dict()` is the summary that `--dry-run` prints.

    Raises:
        InputError: The spec or a data set is invalid, or `out` holds something else.
    """
    if not (requests := _requests(spec, data, overrides)):
        raise InputError("This spec names one data set. Plan it with `plan_sweep`.")
    folder = default_out(spec, "study") if out is None else Path(out)
    manifest = STUDY_FORMAT.read(folder) if STUDY_FORMAT.holds(folder) else None
    require_vacant(folder) if manifest is None else require_writable(folder)
    plans = {}
    for name, (request, objects) in requests.items():
        with _naming_data_set(name):
            earlier = _earlier_sweep(start_from, name)
            plans[name] = plan_request(request, objects, folder / name, earlier)
    if len({plan.spec.resources.model_dump_json() for plan in plans.values()}) > 1:
        raise InputError(
            "The data sets differ in `resources`, but share their workers. Set that key once, for "
            f"all, as in {argument('overrides', ['resources.cpus=1'])}."
        )
    return StudyPlan(plans, folder, manifest)


def plan_sweep_or_study(
    spec: SpecSource, *, data: Any, overrides: Sequence[str], **options: Any
) -> Plan | StudyPlan:
    """Call `plan_study` if the data sets have names, and otherwise `plan_sweep`."""
    is_study = (data is None or isinstance(data, Mapping | list | tuple)) and _requests(
        spec, data, overrides
    )
    return (plan_study if is_study else plan_sweep)(spec, data=data, overrides=overrides, **options)
