"""Run the paper's tables, or any part of them."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from analysis.runs import load_runs
from fairneg.data import Dataset, load_data
from fairneg.errors import InputError, suggest
from fairneg.methods.registry import builtin_methods
from fairneg.storage import FolderFormat, require_vacant, write_atomic
from search_spaces import load_spec
from sweeps.driver import run_sweep
from sweeps.reproduction import plan, tables

log = logging.getLogger(__name__)

FORMAT = FolderFormat("fairneg-reproduction", 1, "reproduction.json", "fairneg reproduce")
# As in the paper's tables, and then those that it lacks.
_ORDER = ("uns", "nncf", "dns", "fairstatic", "reg", "dpr", "fairgan", "fairneg")


def _chosen(given: Sequence[str] | str | None, known: Sequence[str], flag: str) -> list[str]:
    listed = [given] if isinstance(given, str) else given or known
    names = [name.strip() for each in listed for name in each.split(",")]
    for name in names:
        if name not in known:
            raise InputError(f"{flag} cannot be {name!r}. {suggest(name, known)}")
    return [name for name in known if name in names]


def _planned(name: str, data: Dataset, backbone: str, methods: list[str]) -> tables.Part:
    classes = {method: builtin_methods()[method] for method in methods}
    refusals = {m: why for m, kind in classes.items() if (why := kind.objection(data))}
    able = {method: kind.has_backbone for method, kind in classes.items() if method not in refusals}
    if backbone != plan.BACKBONES[0]:
        why = f"it has no backbone, and stands under {plan.BACKBONES[0]}."
        refusals |= {method: why for method, has in able.items() if not has}
    settings, tuned = plan.recorded_settings(
        name, backbone, {m: h for m, h in able.items() if m not in refusals}
    )
    found = {
        "settings": settings,
        "tuned": [m for m in settings if m in tuned],
        "not_run": refusals,
    }
    return {
        "data": name,
        "fingerprint": data.fingerprint,
        "backbone": backbone,
        **found,
        "rows": [],
        "gains": [],
    }


def _run(
    part: tables.Part, data: Dataset, out: Path, trials: int | None, seeds: int, **options: Any
) -> None:
    backbone, methods = part["backbone"], list(part["settings"])
    stem = f"{part['data']}-{backbone}"

    def sweep(spec: dict[str, Any], folder: Path) -> Any:
        run_sweep(spec, data=data, out=folder, **options)
        return load_runs(folder, options["tracking_uri"])

    if trials is not None:
        folder = out / f"{stem}-search-{plan.mark([methods, data.fingerprint])}"
        part["settings"] = plan.winners(sweep(plan.search_spec(backbone, methods, trials), folder))
        part |= {"tuned": list(part["settings"]), "search": str(folder)}
    if part["settings"]:
        folder = out / f"{stem}-{plan.mark([part['settings'], data.fingerprint, seeds])}"
        runs = sweep(plan.table_spec(backbone, part["settings"], seeds), folder)
        part |= tables.results(runs, part["data"], backbone, methods) | {"folder": str(folder)}
    failed = set(methods) - {row["method"] for row in part["rows"]}
    part["not_run"] |= dict.fromkeys(sorted(failed), "it failed; see the sweep's report.")


def reproduce(
    data: Sequence[str] | str | None = None,
    backbones: Sequence[str] | str | None = None,
    methods: Sequence[str] | str | None = None,
    *,
    tune: bool = False,
    trials: int = 40,
    seeds: int = 5,
    out: str | os.PathLike[str] = "runs/reproduce",
    dry_run: bool = False,
    address: str | None = None,
    tracking_uri: str | None = None,
) -> dict[str, Any]:
    """Run each data set with each backbone as a sweep in `out`. The same call again resumes.

    Args:
        data, backbones, methods: Which part to run; by default all.
        tune: Search each method for `trials` configs first, in place of the recorded settings.
        seeds: Test runs per method.
        dry_run: Load the data, and return the plan without results.

    Returns:
        `parts`: for each table its `settings`, which methods were `tuned` or `not_run`, and the
        `rows` and `gains`. `out` gets them as `reproduction.json` and `tables.md`, with those of
        earlier calls for other tables.
    """
    names, kinds = (
        _chosen(data, plan.DATA, "--data"),
        _chosen(backbones, plan.BACKBONES, "--backbone"),
    )
    every = [*_ORDER, *(name for name in builtin_methods() if name not in _ORDER)]
    wanted, folder = _chosen(methods, every, "--method"), Path(out).expanduser()
    load_spec({"trials": trials, "confirm_seeds": seeds, "seeds": seeds})
    if not FORMAT.holds(folder):
        require_vacant(folder)
    sets = {name: load_data(name) for name in names}
    parts = [_planned(name, sets[name], kind, wanted) for kind in kinds for name in names]
    if not any(part["settings"] for part in parts):
        method, why = next(iter(parts[0]["not_run"].items()))
        raise InputError(f"There is nothing to run. As for {method}, {why}")
    if dry_run:
        return {"parts": parts}
    if not FORMAT.holds(folder):
        folder.mkdir(parents=True, exist_ok=True)
        FORMAT.write(folder, {"parts": []})
    for part in (part for part in parts if part["settings"]):
        log.info("Table: %s with %s.", part["data"], part["backbone"])
        options = {"address": address, "tracking_uri": tracking_uri}
        _run(part, sets[part["data"]], folder, trials if tune else None, seeds, **options)
        _keep(folder, part)
    return {"parts": parts}


def _keep(folder: Path, part: tables.Part) -> None:
    latest = {
        (each["backbone"], each["data"]): each for each in [*FORMAT.read(folder)["parts"], part]
    }
    parts = [
        latest[key]
        for kind in plan.BACKBONES
        for name in plan.DATA
        if (key := (kind, name)) in latest
    ]
    FORMAT.write(folder, {"parts": parts})
    write_atomic(folder / "tables.md", "\n".join(map(tables.markdown, parts)))
