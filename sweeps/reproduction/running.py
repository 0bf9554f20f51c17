"""Run the paper's tables, or any part of them."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

from analysis.runs import load_runs
from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg.data import Dataset, load_data
from fairneg.errors import InputError, argument, suggest
from fairneg.settings.config_errors import SettingValues
from fairneg.system.storage import FolderFormat, require_vacant, write_atomic
from search_spaces import load_spec
from sweeps.driver import run_sweep
from sweeps.reproduction import paper, plan, tables
from sweeps.reproduction.plan import Part

log = logging.getLogger(__name__)

FORMAT = FolderFormat("fairneg-reproduction", 1, "reproduction.json", "fairneg reproduce")


def _select(given: Sequence[str] | str | None, known: Sequence[str], option: str) -> list[str]:
    """Return the given names in the order of `known`, or all of `known` if none is given."""
    listed = [given] if isinstance(given, str) else given or known
    names = [name.strip() for each in listed for name in each.split(",")]
    for name in names:
        if name not in known:
            raise InputError(f"{argument(option)} cannot be {name!r}. {suggest(name, known)}")
    return [name for name in known if name in names]


def _sweep(
    spec: SettingValues, folder: Path, data: Dataset, address: str | None, tracking_uri: str | None
) -> pd.DataFrame:
    """Run or resume a sweep, and return its runs."""
    if SWEEP_FORMAT.holds(folder):  # It may be from a release whose recipe differed in these.
        stored = SWEEP_FORMAT.read(folder)["spec"]
        spec = spec | {key: stored.get(key) for key in ("base", "space", "rerank_bounds")}
    run_sweep(spec, data=data, out=folder, address=address, tracking_uri=tracking_uri)
    return load_runs(folder, tracking_uri)


def _run_table(
    part: Part,
    sweep: Callable[..., pd.DataFrame],
    out: Path,
    trials: int | None,
    seeds: int,
    search_seeds: int,
) -> None:
    """Run the sweeps for one table, and add the results to `part`. `trials` enables tuning."""
    backbone, methods, fingerprint = part["backbone"], list(part["settings"]), part["fingerprint"]
    stem = f"{part['data']}-{backbone}"
    if trials is not None:
        folder = out / f"{stem}-search-{plan.short_hash([methods, fingerprint])}"
        runs = sweep(plan.search_spec(backbone, methods, trials, search_seeds), folder)
        part["settings"] = plan.best_hyperparameters(runs)
        part |= {"tuned": list(part["settings"]), "search": str(folder), "trials": trials}
    if part["settings"]:
        folder = out / f"{stem}-{plan.short_hash([part['settings'], fingerprint, seeds])}"
        runs = sweep(plan.table_spec(backbone, part["settings"], seeds, part["data"]), folder)
        tables.add_results(part, runs, methods)
        (manifest,) = runs.attrs["sweeps"].values()
        part["folder"] = str(folder)
        part["rerank"] = next(iter(manifest["spec"].get("rerank_bounds", ())), None)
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
    search_seeds: int = 2,
) -> dict[str, list[Part]]:
    """Reproduce the paper's tables, with one sweep for each data set and backbone.

    Repeating a call resumes it. The tables are also written to `reproduction.json` and `tables.md`
    in `out`, beside other tables from earlier calls.

    Args:
        data: Any of `ml1m-2`, `ml1m-4`, `amazon-2` and `amazon-4`, as a list or a
            comma-separated string; by default all.
        backbones: Any of `mf` and `lightgcn`; by default both.
        methods: Names of built-in methods; by default all.
        tune: Whether to search each method's hyperparameters first, instead of using the
            recorded ones.
        trials: The number of trials per method, with `tune`.
        seeds: The number of test runs per method.
        out: The folder for the sweeps and the tables.
        dry_run: Whether to only load the data and return the plan, without results.
        address: The address of a Ray cluster, as for `run_sweep`.
        tracking_uri: An MLflow tracking URI, as for `run_sweep`.
        search_seeds: The number of runs per trial, with `tune`.

    Returns:
        A dict whose `parts` lists the tables. Each has its `data` and `backbone`, each method's
            `settings`, the methods that were `tuned` or `not_run`, the test metrics in `rows`, and
            the NDCG differences from UNS in `gains`. Rows such as `uns + rerank` are re-ranked to
            the bound `rerank`.

    Raises:
        InputError: A name or count is invalid, `out` holds something else, or none of the
            methods can run on the chosen data and backbones.
    """
    names = _select(data, plan.DATA, "data")
    backbone_names = _select(backbones, plan.BACKBONES, "backbones")
    all_methods = list(dict.fromkeys([*paper.METHODS, *plan.METHODS]))
    method_names, folder = _select(methods, all_methods, "methods"), Path(out).expanduser()
    if seeds == 0:
        raise InputError("seeds cannot be 0. Give 1 or more.")
    load_spec({"trials": trials, "confirm_seeds": seeds, "seeds": search_seeds})
    if not FORMAT.holds(folder):
        require_vacant(folder)
    datasets = {name: load_data(name) for name in names}
    parts = [
        plan.plan_table(name, datasets[name], backbone, method_names)
        for backbone in backbone_names
        for name in names
    ]
    if not any(part["settings"] for part in parts):
        method, reason = next(iter(parts[0]["not_run"].items()))
        raise InputError(f"There is nothing to run. {method} cannot run: {reason}")
    if dry_run:
        return {"parts": parts}
    if not FORMAT.holds(folder):
        folder.mkdir(parents=True, exist_ok=True)
        FORMAT.write(folder, {"parts": []})
    for part in (part for part in parts if part["settings"]):
        log.info("Table: %s with %s.", part["data"], part["backbone"])
        dataset = datasets[part["data"]]
        sweep = partial(_sweep, data=dataset, address=address, tracking_uri=tracking_uri)
        _run_table(part, sweep, folder, trials if tune else None, seeds, search_seeds)
        _save_table(folder, part)
    return {"parts": parts}


def _save_table(folder: Path, part: Part) -> None:
    """Add a table to `reproduction.json` and `tables.md`, replacing an earlier version of it."""
    known = [*FORMAT.read(folder)["parts"], part]
    latest = {(each["backbone"], each["data"]): each for each in known}
    parts = [latest[key] for key in product(plan.BACKBONES, plan.DATA) if key in latest]
    FORMAT.write(folder, {"parts": parts})
    write_atomic(folder / "tables.md", "\n".join(map(tables.markdown, parts)))
