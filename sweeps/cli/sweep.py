"""`fairneg sweep`."""

import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fairneg.errors import FairNegError, InputError
from sweeps.cli.crash_notice import crash_notice
from sweeps.cli.data_options import SOURCES, as_overrides, with_data_options
from sweeps.cli.front import print_front
from sweeps.cli.options import Address, Storage, TrackingUri
from sweeps.cli.output import JsonFlag, print_json, print_warnings
from sweeps.interrupts import interruptible

if TYPE_CHECKING:
    from sweeps.plan import Plan
    from sweeps.state.status import Status
    from sweeps.study_plan import StudyPlan


def _describe_dimension(dimension: dict[str, Any]) -> str:
    if "values" in dimension:
        return "one of " + ", ".join(map(str, dimension["values"]))
    step = f" by {dimension['step']:g}" if dimension["step"] else ""
    scale = ", log" if dimension["log"] else ""
    return f"{dimension['low']:g} to {dimension['high']:g}{step}{scale}"


def _print_plan(planned: "Plan") -> None:
    from analysis.report.words import count
    from sweeps.progress.display import describe_params

    plan = planned.to_dict()
    deterministic = [arm.label for arm in planned.arms if arm.is_deterministic]
    print(f"data        {plan['data']['name']} ({plan['data']['fingerprint']})")
    print(f"folder      {plan['folder']}" + (" (resumes)" if plan["resumes"] else ""))
    print(f"objectives  {', '.join(plan['objectives'])}")
    print(f"sampler     {plan['sampler']}")
    if bounds := ", ".join(f"{bound:g}" for bound in plan["rerank_bounds"]):
        print(f"re-ranking  at the bounds {bounds}, without retraining")
    for label, method in plan["methods"].items():
        configs = count(method["configs"], "config")
        print(f"\n{label}: {configs}  {describe_params(method['fixed'])}")
        for key, dimension in method["space"].items():
            print(f"  {key}: {_describe_dimension(dimension)}")
    per_config, confirm_seeds = f"{count(plan['seeds'], 'seed')} per config", plan["confirm_seeds"]
    if len(deterministic) == len(plan["methods"]):
        per_config, confirm_seeds = "1 seed per config", min(confirm_seeds, 1)
    elif deterministic and plan["seeds"] > 1:
        per_config += f", but 1 for {', '.join(deterministic)}"
    print(
        f"\nsearch      at most {plan['search_runs']} runs ({per_config}), "
        f"{plan['search_epochs']:,} epochs\n"
        f"confirm     each method's Pareto front{'s' if bounds else ''} and defaults, "
        f"on {count(confirm_seeds, 'fresh seed')}"
    )
    if plan["confirm_splits"]:
        print(f"            and again on {count(plan['confirm_splits'], 'other split')}")
    if deterministic:
        print(f"\nDeterministic, so one run per config and stage: {', '.join(deterministic)}")


def _dry_run(plan: "Plan | StudyPlan", address: str | None, as_json: bool) -> None:
    from sweeps.cluster.local_machine import require_local_room
    from sweeps.study_plan import plans_of

    for name, each in plans_of(plan).items():
        if (address or os.environ.get("RAY_ADDRESS") or "local") == "local":
            try:
                require_local_room(each)
            except InputError as error:
                print(f"On this machine the sweep would be refused: {error}", file=sys.stderr)
        if not as_json:
            print(f"\n== {name} ==\n" if name else "", end="")
            _print_plan(each)
    if as_json:
        print_json(plan.to_dict())


def _print_results(
    plan: "Plan | StudyPlan", tracking_uri: str | None, verbose: bool, as_json: bool
) -> None:
    from analysis import read_front, read_warnings
    from sweeps.cli.sweep_summary import study_lines, summary_lines
    from sweeps.study_plan import plans_of

    results = {}
    for name, each in plans_of(plan).items():
        warnings = read_warnings(each.out, tracking_uri)
        if as_json:
            print_warnings(warnings, sys.stderr)
            continue
        results[name] = read_front(each.out, tracking_uri), warnings
        if verbose:
            print_front(results[name][0])
            print_warnings(warnings, sys.stdout)
    if results:
        one = results.get("")
        print(
            "", *summary_lines(plan.out, *one) if one else study_lines(plan.out, results), sep="\n"
        )


def _problem(status: "Status") -> str | None:
    """Return why a sweep that has ended counts as failed, if it does."""
    from analysis.tracking.records import is_divergence

    failures, total = status["failures"], sum(status["configs"].values())
    if status["state"] == "failed":
        return (
            status.get("error") or f"Every config failed. The first error: {failures[0]['error']}"
        )
    lost = {f["config"] for f in failures if not is_divergence(f["error"], f["error_kind"])}
    if 2 * len(lost) > total:
        return f"{len(lost)} of {total} configs failed. The first error: {failures[0]['error']}"
    return None


def how_to_resume(arguments: list[str]) -> str:
    """Return the message that shows the command to resume with, without credentials."""
    from analysis.tracking.credentials import redact

    shown = [redact(argument) for argument in arguments]
    note = "\nCredentials are hidden here: add them again." if shown != arguments else ""
    return f"Stopped. To resume, run the same command:\n  {shlex.join(['fairneg', *shown])}{note}"


@contextmanager
def resumable() -> Iterator[None]:
    """End the command with code 130 on a stop signal, and say how to resume it."""
    try:
        with interruptible():
            yield
    except KeyboardInterrupt:
        print(how_to_resume(sys.argv[1:]), file=sys.stderr)
        raise typer.Exit(130) from None


@with_data_options
def sweep(
    spec: Annotated[
        str | None,
        typer.Argument(metavar="[SPEC]", help="A YAML file or a preset [default: quick]."),
    ] = None,
    data: Annotated[
        list[str] | None,
        typer.Option("--data", metavar="DATA", help=f"{SOURCES} Repeat it for a study of several."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default runs/<spec>-<data>.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the spec."),
    ] = None,
    start_from: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Reuse another sweep's runs, or on other data, try its front first."
        ),
    ] = None,
    address: Address = None,
    tracking_uri: TrackingUri = None,
    storage: Storage = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the plan only.")] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Also print the whole front, and warnings in full.")
    ] = False,
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Search each method's hyperparameters, and confirm the best. Run it again to resume."""
    with resumable():
        from sweeps.study_plan import plan_sweep_or_study

        changes = [*as_overrides(data_options), *(overrides or ())]
        sources = list(dict.fromkeys(data or ()))
        given = sources if len(sources) > 1 else next(iter(sources), None)
        plan = plan_sweep_or_study(
            spec, data=given, overrides=changes, out=out, start_from=start_from
        )
        if dry_run:
            return _dry_run(plan, address, as_json)
        from sweeps.driver import run_plan

        with crash_notice(plan.out / "ray.log", how_to_resume(sys.argv[1:])):
            status = run_plan(plan, address=address, tracking_uri=tracking_uri, storage=storage)
    if as_json:
        print_json(status)
    if status["state"] != "failed" or "data_sets" in status:
        _print_results(plan, tracking_uri, verbose, as_json)
    problems = {
        name: _problem(each) for name, each in status.get("data_sets", {"": status}).items()
    }
    if found := [f"{name}: {text}" if name else text for name, text in problems.items() if text]:
        raise FairNegError("\n".join(found))
