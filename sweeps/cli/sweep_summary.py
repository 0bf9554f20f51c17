"""The screen that ends a sweep: the pick, its cost and gain, its neighbours, and the next step."""

import shlex
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

from analysis.front import Front
from analysis.pick import Axes, Pick, choose
from analysis.report.advice.diagnostics import SweepWarning
from analysis.report.answers import price_of_fairness
from analysis.report.words import SPLITS, count
from analysis.summaries import ConfigSummary, Split, distinct, missed_bound_note
from fairneg.metrics import higher_is_better, metric_name
from fairneg.reranking.policies import bound_in_words
from fairneg.settings.protocols import protocol_of
from sweeps.cli.front import MISSED_MARK, format_mean, marked_id
from sweeps.cli.output import SCREEN_LINES, SCREEN_WIDTH, aligned, wrapped

_WARNINGS_SHOWN = 2


def _verdict(pick: Pick, objectives: Sequence[str]) -> list[str]:
    text = f"The pick is {pick['id']}"
    if pick["is_reranked"]:
        parity, bound = pick["settings"].get("rerank_for", "recall"), pick["settings"]["rerank"]
        text += f": {pick['method']}, re-ranked for {bound_in_words(parity, bound)}"
    sentences = [f"{text}. It is {pick['reason']}.", missed_bound_note(pick)]
    return wrapped(*sentences, *price_of_fairness(pick, objectives))


def _neighbours(
    pick: ConfigSummary, configs: Sequence[ConfigSummary], objectives: Sequence[str], per_side: int
) -> list[ConfigSummary]:
    """Return the pick and evenly spaced configs of the front on both sides, best utility first."""
    axes = Axes.of(objectives)
    front = {each["id"]: each for each in distinct(configs) if each["on_front"]}
    values = {name: each["valid"][axes.fairness] for name, each in front.items()}
    own, shown = pick["valid"][axes.fairness], {}
    for end, step in product((min(values.values()), max(values.values())), range(per_side)):
        target = end + (own - end) * step / per_side
        nearest = min(values, key=lambda name: abs(values[name] - target))
        shown[nearest] = front[nearest]
    shown[pick["id"]] = pick
    return sorted(shown.values(), key=lambda each: -each["valid"][axes.utility])


def _table(rows: Sequence[ConfigSummary], pick: ConfigSummary, keys: Sequence[str]) -> list[str]:
    split: Split = "test" if all(row["test"] for row in rows) else "valid"
    cells = [
        [f"  {SPLITS[split]} split", *map(metric_name, keys)],
        ["", *(f"{'higher' if higher_is_better(key) else 'lower'} is better" for key in keys)],
    ]
    for row in rows:
        name = f"{'>' if row is pick else ' '} {marked_id(row)}"
        cells.append([name, *(format_mean(row, split, key) for key in keys)])
    lines, notes = aligned(cells), []
    if any("±" in line for line in lines):
        notes.append("± 95% interval" if split == "test" else "± deviation over seeds")
    if split == "test":
        notes.append(f"protocol: {protocol_of(pick['settings'])}")
    if any(row["missed_bound"] for row in rows):
        notes.append(f"{MISSED_MARK} misses its bound")
    return ["", *lines, *([f"  ({'; '.join(notes)})"] if notes else [])]


def _cautions(front: Front, warnings: Sequence[SweepWarning]) -> list[str]:
    texts = [warning["summary"] for warning in warnings]
    if front["failed"]:
        texts.append(f"{count(len(front['failed']), 'run')} failed; `fairneg status` says why.")
    if not texts:
        return []
    more = f", and {len(texts) - _WARNINGS_SHOWN} more" if len(texts) > _WARNINGS_SHOWN else ""
    heading = f"Warnings{more}; the report explains them:"
    return ["", heading, *(f"  {text}" for text in texts[:_WARNINGS_SHOWN])]


def _next_steps(folder: Path, data_set: str = "") -> list[str]:
    quoted = shlex.quote(str(folder))
    sweep = f"{quoted} --data-set {shlex.quote(data_set)}" if data_set else quoted
    steps = {
        f"fairneg export {sweep} --out model": "save the pick",
        f"fairneg front {sweep}": "every trade-off",
        f"fairneg ui {quoted}": "every run, in MLflow",
    }
    width = max(map(len, steps))
    explained = [f"  {command:<{width}}  # {purpose}" for command, purpose in steps.items()]
    fits = max(map(len, explained)) <= SCREEN_WIDTH
    commands = explained if fits else [f"  {command}" for command in steps]
    return ["", f"Next, open {folder / 'report.html'}, or run:", *commands]


def summary_lines(folder: Path, front: Front, warnings: Sequence[SweepWarning]) -> list[str]:
    """Return the screen's lines. Neighbours of the pick are left out until they fit."""
    after = [*_cautions(front, warnings), *_next_steps(folder)]
    if not front["configs"]:
        return after
    configs, objectives = front["configs"], front["objectives"]
    pick = choose(configs, objectives)
    for per_side in (2, 1, 0):
        table = _table(_neighbours(pick, configs, objectives, per_side), pick, objectives)
        if len(lines := [*_verdict(pick, objectives), *table, *after]) <= SCREEN_LINES:
            break
    return lines


def study_lines(
    folder: Path, results: Mapping[str, tuple[Front, Sequence[SweepWarning]]]
) -> list[str]:
    """Return the screen that ends a study: each data set's pick, from its front and warnings."""
    cells, heading = [], list[str]()
    for name, (front, _) in results.items():
        keys = front["objectives"]
        pick = choose(front["configs"], keys) if front["configs"] else None
        split: Split = "valid" if pick and not pick["test"] else "test"
        wanted = ["data set", "pick", *(f"{SPLITS[split]} {metric_name(key)}" for key in keys)]
        if wanted != heading:
            cells.append(heading := wanted)
        values = [marked_id(pick), *(format_mean(pick, split, key) for key in keys)] if pick else []
        cells.append([name, *(values or ["no config finished"])])
    notes = [f"{MISSED_MARK} misses its bound."] * any(MISSED_MARK in row[1] for row in cells)
    if warned := [name for name, (_, warnings) in results.items() if warnings]:
        notes.append(f"The report has warnings for {', '.join(warned)}.")
    notes.append(f"The table of all methods is also in {folder / 'report'}, as CSV and LaTeX.")
    return [*aligned(cells), "", *wrapped(*notes), *_next_steps(folder, next(iter(results)))]
