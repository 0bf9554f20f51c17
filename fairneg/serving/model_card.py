"""Write a saved model's card: its data, settings, results and limits, in Markdown."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fairneg.config import TrainConfig
from fairneg.data import Dataset
from fairneg.metrics import MIN_HITS, group_key

MODEL_CARD = "MODEL_CARD.md"


def markdown_text(text: str) -> str:
    """Escape a text, so that Markdown shows it as it is, on one line."""
    return re.sub(r"[\\`*_\[\]<>&|~$!#]", r"\\\g<0>", " ".join(text.split()))


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _results(manifest: Mapping[str, Any], data: Dataset) -> Iterator[str]:
    split = "test" if manifest["test"] else "valid"
    metrics, intervals, k = manifest[split], manifest["test_interval"], manifest["config"]["ks"][0]

    def cell(key: str) -> str:
        low, high = (intervals or {}).get(key, (None, None))
        return f"{metrics[key]:.3f}" + ("" if low is None else f" ({low:.3f} to {high:.3f})")

    text = f"On the {'test' if split == 'test' else 'validation'} split, for lists of {k} items."
    if intervals:
        text += " In brackets: 95% intervals over the sample of users, for this one seed."
    if manifest["refit"]:
        text += " **These are the metrics of the model that was trained on the split.** This one"
        text += " was then trained on all interactions, so nothing is left to measure it on."
    yield text
    names = {"ndcg": "NDCG", "recall": "Recall", "recall_disp": "Recall-Disp"}
    yield _table(list(names.values()), [[cell(f"{name}_at_{k}") for name in names]])
    held_out, rows, small = data.group_counts(data.splits[split]), [], []
    for index, group in enumerate(data.group_names):
        key, name = group_key(f"recall_at_{k}", group), markdown_text(group)
        size = data.group_starts[index + 1] - data.group_starts[index]
        rows.append([name, f"{size:,}", f"{held_out[index]:,}", cell(key)])
        small += [name] if metrics[key] * held_out[index] < MIN_HITS else []
    yield _table(["group", "items", "held out", "recall"], rows)
    if small:
        yield f"With fewer than {MIN_HITS} hits, these recalls are unreliable: {', '.join(small)}."


def model_card(manifest: Mapping[str, Any], data: Dataset) -> str:
    """Return the card of a model with this manifest, which was trained on `data`."""
    config, name = manifest["config"], markdown_text(data.name)
    n_pairs = sum(map(len, data.splits.values()))
    used = "all of them" if manifest["refit"] else f"the {len(data.train):,} of the training split"
    run = {key: manifest[key] for key in ("seed", "best_epoch", "engine", "device")}
    defaults = TrainConfig().model_dump(mode="json")
    changed = {key: value for key, value in config.items() if value != defaults.get(key)}
    shown = {"method": config["method"]} | changed | run
    dropped = "; ".join(
        f"{drop['reason']} ({drop['interactions']:,})" for drop in data.origin.get("dropped", [])
    )
    blocks = [
        f"# {markdown_text(config['method'])} on {name}",
        "## Data",
        f"{data.n_users:,} users, {data.n_items:,} items in {data.n_groups} groups, and "
        f"{n_pairs:,} {'generated ' if data.synthetic else ''}interactions (fingerprint "
        f"{data.fingerprint}). The model was trained on {used}."
        + (f" Interactions that were dropped before: {dropped}." if dropped else ""),
        "## Settings",
        markdown_text(", ".join(f"{key}={value}" for key, value in shown.items()))
        + ". The others are at their defaults; `model.json` has all.",
        "## Results",
        *_results(manifest, data),
        "## Limits",
        "- The metrics are offline. They do not show how users respond to the lists.\n"
        "- Fairness was measured between these item groups, over all users together.\n"
        "- Only the items of the data can be recommended.\n"
        "- Lists for new users come from their histories by fold-in, and were not measured here.\n"
        "- The folder holds each user's interactions. Share it only with those who may see them.",
    ]
    return "\n\n".join(blocks) + "\n"
