"""Check that the default sweep's ranges do not cut off the best configs of a data set.

It runs the search stage through the real coordinator, in this process and without Ray, and prints
each sweep's warnings. It exits with 1 if one is about an edge. The same command resumes.
With --probe, it also trains past the edges, which shows whether a warning was missed.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from analysis import read_warnings
from analysis.report.advice.edges import winners
from analysis.report.advice.remedies import position, wider_range
from analysis.report.findings import Findings
from analysis.runs import read_runs
from analysis.tracking.locate import find_sweeps
from analysis.tracking.records import RecordStore
from benchmarks.search.in_process import run_search
from benchmarks.tables import print_table
from fairneg import train
from sweeps.plan import Plan, plan_sweep


def probes(plan: Plan) -> Iterator[tuple[float, str]]:
    """Move each setting of the front's winners past its nearer edge; yield the NDCG's change."""
    (source,) = find_sweeps(plan.out, None)
    findings, data = Findings([source], read_runs(source)), plan.data.without_test()
    on_front = {summary["method"] for summary in findings.summaries if summary["on_front"]}
    metric = findings.axes.utility
    models = dict.fromkeys(each["trained_config"] for each in winners(findings))
    for model in (findings.by_id[name] for name in models):
        label, settings = model["method"], model["settings"]
        for key, stored in plan.spaces[label].items() if label in on_front else ():
            if (share := position(stored, settings[key])) is None:
                continue
            side = "high" if share > 0.5 else "low"
            if wider := wider_range(stored, key, settings | {key: stored[side]}):
                old, new = stored[side], wider[side]
                value = (old * new) ** 0.5 if stored["log"] else (old + new) / 2
                value = round(value) if stored["is_int"] else round(value, 5)
                moved = train(data, settings | {key: value}).valid[metric]
                yield moved / model["valid"][metric] - 1, f"{model['id']} with {key}={value}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="built-in names, prepared folders or files")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the search")
    parser.add_argument("--out", type=Path, default=Path("runs/default-ranges"))
    parser.add_argument("--probe", action="store_true", help="also train past the edges")
    options = parser.parse_args()
    overrides = ["confirm_seeds=0", f"search.seed={options.seed}"]
    rows, edges = [], []
    for source in options.data:
        name = Path(source).stem
        out = options.out / f"{name}.{options.seed}"
        run_search(plan := plan_sweep(data=source, out=out, overrides=overrides))
        warnings = read_warnings(out)
        edges += [f"{name}: {each['message']}" for each in warnings if each["kind"] == "edge"]
        kinds = ", ".join(each["kind"] for each in warnings) or "none"
        seconds = sum(run.seconds for run in RecordStore(out).runs(history=False))
        rows.append({"data": name, "CPU seconds": f"{seconds:.0f}", "warnings": kinds})
        if options.probe:
            changes = [f"{change:+.1%} {what}" for change, what in sorted(probes(plan))[::-1]]
            rows[-1]["largest gain past an edge"] = changes[0]
            kinds = "\n  ".join([kinds, *changes])
        print(f"{name}: {kinds}", file=sys.stderr, flush=True)
    print_table(rows)
    sys.exit("\n".join(edges) or None)


if __name__ == "__main__":
    main()
