"""Describe for a paper how sweeps were run: data, protocol, budgets, ranges, seeds and versions."""

from collections.abc import Iterator, Mapping
from typing import Any

from analysis.report import words
from analysis.report.findings import Findings
from analysis.tracking.sweep_format import SweepManifest
from fairneg.metrics import metric_name
from fairneg.settings.protocols import protocol_of, protocol_sentence

_SELECTION = (
    "A method is shown with the knee of its validation Pareto front, within any constraints, and "
    "uns with its most accurate config. The test split steered no choice. Tests are two-sided, and "
    "paired by seed and by user. Intervals do not cover the luck of the search."
)


def _data(name: str, manifest: SweepManifest) -> str:
    data = manifest["data"]
    counts = data["users"], data["items"], data["interactions"], len(data["groups"])
    sizes = ", ".join(map(words.count, counts, ("user", "item", "interaction", "group")))
    split = f", split {manifest['split']}" if "split" in manifest else ""
    return f"{name}{' (synthetic)' * data['synthetic']} has {sizes}{split}."


def _values(dimension: Mapping[str, Any]) -> str:
    if "values" in dimension:
        return "in {" + ", ".join(map(str, dimension["values"])) + "}"
    step = f" by {dimension['step']:g}" if dimension["step"] else ""
    return f"from {dimension['low']:g} to {dimension['high']:g}{step}" + " (log)" * dimension["log"]


def _search(findings: Findings, manifest: SweepManifest) -> Iterator[str]:
    """Yield the sentences on one sweep. Its budget is counted from the runs that it has."""
    spec, runs = manifest["spec"], findings.trained_runs
    runs = runs[runs["sweep"] == manifest["name"]]
    yield protocol_sentence(protocol_of(next(iter(runs["settings"]), {})))
    tried = runs.groupby("method")["config"].nunique()
    others = ", ".join(f"{label} {n}" for label, n in tried.items() if n != tried.max())
    sampler = spec["search"]["sampler"].replace("auto", "ehvi")
    yield (
        f"Each method had {words.count(max(tried, default=0), 'trial')}"
        + (f" (but {others})" if others else "")
        + f" of the sampler {sampler}, with search seed {spec['search']['seed']} and "
        + ("with" if spec["search"]["prune"] else "without")
        + f" pruning, for {' and '.join(map(metric_name, spec['objectives']))} on validation."
    )
    yield (
        f"A trial had {words.count(spec['seeds'], 'seed')}, and selected configs were tested on "
        f"{words.count(spec['confirm_seeds'], 'fresh seed')}; a deterministic method has one."
    )
    if fixed := ", ".join(f"{key} {value}" for key, value in spec["base"].items()):
        yield f"Fixed settings were {fixed}."
    for label, entry in spec["methods"].items():
        space = manifest.get("spaces", {}).get(label, {})
        own = [f"{key} {_values(dimension)}" for key, dimension in space.items()]
        own += [f"{key} {value}" for key, value in entry.items() if key not in space]
        yield from [f"{label} had {', '.join(own)}."] if own else []
    if bounds := ", ".join(f"{bound:g}" for bound in spec.get("rerank_bounds", ())):
        yield f"Each model was also re-ranked to {bounds}."
    versions = manifest.get("versions", {"fairneg": manifest["fairneg"]})
    yield f"Versions: {', '.join(f'{name} {number}' for name, number in versions.items())}."


def methods_paragraph(data_sets: Mapping[str, Findings]) -> str:
    """Return the paragraph. What holds for every data set is said once."""
    said = {
        name: [text for source in each.sources for text in _search(each, source.manifest)]
        for name, each in data_sets.items()
    }
    first, *others = said.values()
    shared = [text for text in first if all(text in each for each in others)]
    sentences = [_data(name, each.sources[0].manifest) for name, each in data_sets.items()]
    sentences += dict.fromkeys(shared)
    for name, texts in said.items():
        if own := [text for text in dict.fromkeys(texts) if text not in shared]:
            sentences += [f"On {name}:", *own]
    return " ".join([*sentences, _SELECTION])
