"""`fairneg doctor`."""

from collections import Counter
from typing import TYPE_CHECKING, Annotated

import typer

from sweeps.cli.options import Address, Storage, TrackingUri
from sweeps.cli.output import JsonFlag, aligned, print_json

if TYPE_CHECKING:
    from sweeps.doctor import Diagnosis, NodeFacts, Timing


def _print_line(label: str, text: str) -> None:
    print(f"{label:<10}{text}")


def _print_node(node: "NodeFacts") -> None:
    kinds = Counter(f"{d['name']}, {d['memory'] / 2**30:.1f} GiB" for d in node["devices"])
    devices = "".join(f" ({count} x {kind})" for kind, count in kinds.items())
    _print_line("node", f"{node['name']}: {node['cpus']:g} CPU, {node['gpus']:g} GPU{devices}")
    for message in (*node["faults"], *node["notes"]):
        _print_line("", f"  {message}")


def _print_benchmark(rows: list["Timing"]) -> None:
    lines = [["node", "device", "engine", "backbone", "ms an epoch", "check"]]
    for row in rows:
        passed = "is the reference" if row["engine"] == "torch" else "equals torch"
        check = f"failed: {row['error']}" if row["error"] else passed
        time = f"{1000 * row['seconds']:,.1f}" if row["seconds"] else ""
        lines.append([*(str(row.get(key) or "") for key in lines[0][:4]), time, check])
    print("\nFairNeg, on generated data of the size of ml1m-2:", *aligned(lines), sep="\n")


def _print_diagnosis(diagnosis: "Diagnosis") -> None:
    _print_line(
        "versions", ", ".join(f"{name} {number}" for name, number in diagnosis["versions"].items())
    )
    if cluster := diagnosis["cluster"]:
        state = "is reachable" if cluster["answers"] else "cannot be joined"
        if cluster["autoscales"]:
            state += ", autoscales"
        _print_line("cluster", f"{cluster['address']} {state}")
    else:
        _print_line("cluster", "none given; a sweep starts Ray on this machine")
    for node in diagnosis["nodes"]:
        _print_node(node)
    for kind, store in (("tracking", diagnosis["tracking"]), ("storage", diagnosis["storage"])):
        if store:
            state = "is reachable" if store["answers"] else "is unreachable"
            _print_line(kind, f"{store['uri']} {state}")
        else:
            _print_line(kind, "none given; a sweep keeps it in its folder")
    if diagnosis["benchmark"]:
        _print_benchmark(diagnosis["benchmark"])
    print("", *diagnosis["problems"] or ["No problem found."], sep="\n")


def doctor(
    address: Address = None,
    tracking_uri: TrackingUri = None,
    storage: Storage = None,
    benchmark: Annotated[
        bool, typer.Option("--benchmark", help="Check and time each engine on each kind of node.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show nodes, GPUs and versions, and check that MLflow and Optuna's storage are reachable."""
    from sweeps.doctor import diagnose

    diagnosis = diagnose(address, tracking_uri, storage, benchmark=benchmark)
    if as_json:
        print_json(diagnosis)
    else:
        _print_diagnosis(diagnosis)
    if not diagnosis["ok"]:
        raise typer.Exit(1)
