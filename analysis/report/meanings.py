"""Plain words for the metrics, references and terms that a report uses."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from analysis.report.words import metric_name
from analysis.summaries import REFERENCE
from fairneg.metrics import higher_is_better, parse_metric

BEST_NAME = "the most accurate trained model"
# What `uns` is when nothing else is said.
_PLAIN_UNS = {"backbone": "mf", "loss": "bpr"}


class Meaning(NamedTuple):
    """A metric's everyday name, its definition, and what a model that does well on it does."""

    name: str
    definition: str
    goal: str = "is accurate"


_SPREAD = "(standard deviation over mean; 0 is equal)"
_MEANINGS = {
    "ndcg": Meaning("accuracy", "how high a user's held-out items rank in their top {k}"),
    "precision": Meaning("accuracy", "the share of a user's top {k} that are held-out items"),
    "recall": Meaning("accuracy", "the share of a user's held-out items that are in their top {k}"),
    "f1": Meaning("accuracy", "the harmonic mean of precision and recall in the top {k}"),
    "recall_avg": Meaning(
        "accuracy", "the item groups' mean share of held-out items that reach the top {k}"
    ),
    "recall_disp": Meaning(
        "the recall gap",
        "how much the item groups differ in recall, the share of their held-out items that reach "
        f"the top {{k}} {_SPREAD}",
        "finds what users like equally well in {items}",
    ),
    "recall_min": Meaning(
        "the lowest group recall",
        "the share of held-out items that reach the top {k}, in the item group where it is lowest",
        "finds what users like even in the worst served of {items}",
    ),
    "exposure_disp": Meaning(
        "the exposure gap",
        "how much the item groups differ in how often and how high their items are shown in the "
        f"top {{k}} {_SPREAD}",
        "gives equal exposure to the items of {items}",
    ),
    "rsp": Meaning(
        "the listing gap",
        f"how much the item groups differ in an item's chance of being in a top {{k}} {_SPREAD}",
        "is equally likely to list the items of {items}",
    ),
    "user_gap": Meaning(
        "the gap between user groups",
        "the accuracy (NDCG@{k}) of the best served user group minus that of the worst served",
        "serves {users} equally well",
    ),
    "intersection_disp": Meaning(
        "the gap across user and item groups",
        "how much the share of held-out items that reach the top {k} differs over all pairs of a "
        f"user group and an item group {_SPREAD}",
        "finds what {users} like equally well in {items}",
    ),
    "gini": Meaning(
        "item concentration",
        "how unevenly the top-{k} lists are spread over the catalogue (0 is even)",
        "spreads its recommendations over the catalogue",
    ),
    "coverage": Meaning(
        "catalogue coverage",
        "the share of the catalogue that is in some user's top {k}",
        "recommends much of the catalogue",
    ),
}


def meaning(key: str) -> Meaning:
    """Return what a metric means. One without an entry here goes by its own name."""
    name, k = parse_metric(key)
    found = _MEANINGS.get(name) or Meaning(name, "a metric of the top {k}", f"does well on {name}")
    return found._replace(definition=found.definition.format(k=k))


def named(key: str) -> str:
    """Return a metric's everyday name and its own, such as `accuracy (NDCG@20)`."""
    return f"{meaning(key).name} ({metric_name(key)})"


def defined(key: str) -> str:
    """Return a sentence that defines a metric, and one that gives its direction."""
    direction = "Higher" if higher_is_better(key) else "Lower"
    return f"{metric_name(key)} is {meaning(key).definition}. {direction} is better."


def _groups(names: Sequence[str], kind: str) -> str:
    if not 1 < len(names) <= 4:
        return f"the {len(names)} {kind} groups"
    return f"the {kind} groups {', '.join(names[:-1])} and {names[-1]}"


def goal(objectives: Sequence[str], data: Mapping[str, Any]) -> str:
    """Say what a sweep with these objectives looked for."""
    items, users = _groups(data["groups"], "item"), _groups(data.get("user_groups", []), "user")
    goals = dict.fromkeys(meaning(key).goal.format(items=items, users=users) for key in objectives)
    return f"This sweep looked for a recommender that {', and '.join(goals)}."


def _departures(settings: Mapping[str, Any]) -> str:
    """Return ` with backbone ...` for a config of `uns` that is not plain BPR, or else ""."""
    own = [key for key, plain in _PLAIN_UNS.items() if settings.get(key, plain) != plain]
    return " with " + " and ".join(f"{key} {settings[key]}" for key in own) if own else ""


def uns_name(config: Mapping[str, Any]) -> str:
    """Name a config of `uns` by what it is, given its `method` (the label) and its `settings`."""
    own, label = _departures(config["settings"]), config["method"]
    if label == REFERENCE:
        return f"uniform sampling{own}" if own else "plain BPR"
    return f"uniform sampling{own}, labelled {label}"


def method_name(config: Mapping[str, Any]) -> str:
    """Return a config's label. If that is `uns`, add how it differs from plain BPR."""
    label = str(config["method"])
    return label + _departures(config["settings"]) if label == REFERENCE else label


def reference_names(references: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """Name each of a pick's references, the most accurate first. A config is named only once."""
    best, uns = references.get("best"), references.get("uns")
    if best and uns and best["id"] == uns["id"]:
        return {"uns": f"{BEST_NAME}, {uns_name(uns)}"}
    return ({"best": BEST_NAME} if best else {}) | ({"uns": uns_name(uns)} if uns else {})
