"""Run the paper's tables as a study, in which each table's sweep is a data set."""

import hashlib
import json
import os
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from analysis.runs import recorded_runs
from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg.data import load_data
from fairneg.errors import InputError, select_names
from fairneg.system.storage import FolderFormat, require_vacant, write_atomic
from search_spaces import load_spec
from sweeps.driver import run_sweep
from sweeps.reproduction import plan, tables
from sweeps.reproduction.plan import RECIPE, Part
from sweeps.state.study_folder import create_study
from sweeps.tracking.uris import choose_stores

FORMAT = FolderFormat("fairneg-reproduction", 1, "reproduction.json", "fairneg reproduce")


def _sweep(parts: list[Part], budget: dict[str, int], out: Path, **options: Any) -> None:
    """Search or test the tables as one study, and note each sweep's folder in its table."""
    entries, is_search = {}, "trials" in budget
    for part in parts:
        spec = plan.sweep_spec(part, is_search) | budget
        identity = [spec["methods"], part["fingerprint"], *([] if is_search else budget.values())]
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:6]
        name = f"{part['data']}-{part['backbone']}{'-search' * is_search}-{digest}"
        part["search" if is_search else "folder"] = str(out / name)
        # The folder may be from a release whose recipe differed in these keys.
        stored = SWEEP_FORMAT.read(out / name)["spec"] if SWEEP_FORMAT.holds(out / name) else spec
        kept = {each: stored.get(each) for each in ("base", "space", "rerank_bounds")}
        entries[name] = spec | kept | {"data": part["data"]}
    run_sweep({"data": entries}, out=out, **options)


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
    """Reproduce the paper's tables. Repeating a call resumes it.

    Args:
        data: Any of `ml1m-2`, `ml1m-4`, `amazon-2` and `amazon-4`, as a list or with commas.
        backbones: Any of `mf` and `lightgcn`.
        methods: Names of built-in methods. Each of these three defaults to all.
        tune: Whether to search the hyperparameters, instead of using the recorded ones.
        trials: The number of trials per method, with `tune`.
        seeds: The number of test runs per method.
        out: The study's folder. Its `reproduction.json` and `tables.md` keep earlier tables too.
        dry_run: Whether to only load the data and return the plan, without results.
        address: The address of a Ray cluster, as for `run_sweep`.
        tracking_uri: An MLflow tracking URI, as for `run_sweep`.
        search_seeds: The number of runs per trial, with `tune`.

    Returns:
        A dict whose `parts` lists the tables, each with its `data`, `backbone` and `settings`, the
            methods that were `tuned` or `not_run`, test metrics in `rows`, and NDCG differences
            from UNS in `gains`. Rows such as `uns + rerank` have the bound `rerank`.

    Raises:
        InputError: A name or count is invalid, `out` holds something else, or nothing can run.
    """
    given = {"data": data, "backbones": backbones, "methods": methods}
    names, kinds, labels = (select_names(given[key], RECIPE[key], key) for key in given)
    if seeds == 0:
        raise InputError("seeds cannot be 0. Give 1 or more.")
    load_spec({"trials": trials, "confirm_seeds": seeds, "seeds": search_seeds})
    if is_new := not FORMAT.holds(folder := Path(out).expanduser()):
        require_vacant(folder)
    loaded = {name: load_data(name) for name in names}
    parts = [plan.plan_table(n, loaded[n], kind, labels) for kind, n in product(kinds, names)]
    if not (runnable := [part for part in parts if part["settings"]]):
        method, reason = next(iter(parts[0]["not_run"].items()))
        raise InputError(f"There is nothing to run. {method} cannot run: {reason}")
    if dry_run:
        return {"parts": parts}
    create_study(folder, choose_stores(folder, None, tracking_uri, None).for_manifest)
    FORMAT.write(folder, {"parts": []} if is_new else FORMAT.read(folder))
    options = {"address": address, "tracking_uri": tracking_uri}
    if tune:
        _sweep(runnable, {"trials": trials, "seeds": search_seeds}, folder, **options)
        for part in runnable:
            best = plan.best_hyperparameters(recorded_runs(part["search"]))
            best = {method: best[method] for method in part["settings"] if method in best}
            part |= {"settings": best, "tuned": list(best), "trials": trials}
    if tested := [part for part in runnable if part["settings"]]:
        _sweep(tested, {"confirm_seeds": seeds}, folder, **options)
    for part in runnable:
        part |= tables.results(part, recorded_runs(part["folder"])) if part["settings"] else {}
        failed = {*labels} - {*part["not_run"], *(row["method"] for row in part["rows"])}
        part["not_run"] |= dict.fromkeys(sorted(failed), "it failed; see the sweep's report.")
    latest = {(p["backbone"], p["data"]): p for p in [*FORMAT.read(folder)["parts"], *runnable]}
    kept = [latest[key] for key in product(RECIPE["backbones"], RECIPE["data"]) if key in latest]
    FORMAT.write(folder, {"parts": kept})
    write_atomic(folder / "tables.md", "\n".join(map(tables.markdown, kept)))
    return {"parts": parts}
