"""Plain words for the metrics, references and terms that a report uses."""

from collections.abc import Mapping, Sequence

from analysis.summaries import REFERENCE, ConfigMeans
from analysis.tracking.sweep_format import DataFacts
from fairneg.metrics import higher_is_better, metric_name, metric_of, parse_metric
from fairneg.settings.config_errors import SettingValues

BEST_NAME = "the most accurate trained model"
# What `uns` is when nothing else is said.
_PLAIN_UNS = {"backbone": "mf", "loss": "bpr"}


def term(key: str) -> str:
    """Return a metric's everyday name."""
    return metric_of(key).term or parse_metric(key)[0].replace("_", " ")


def definition(key: str) -> str:
    """Return what a metric is, as a phrase."""
    return metric_of(key).definition.replace("{k}", str(parse_metric(key)[1]))


def named(key: str) -> str:
    """Return a metric's everyday name and its own, such as `accuracy (NDCG@20)`."""
    return f"{term(key)} ({metric_name(key)})"


def defined(key: str) -> str:
    """Return a sentence that defines a metric, and one that gives its direction."""
    direction = "Higher" if higher_is_better(key) else "Lower"
    return f"{metric_name(key)} is {definition(key)}. {direction} is better."


def _groups(names: Sequence[str], kind: str) -> str:
    if not 1 < len(names) <= 4:
        return f"the {len(names)} {kind} groups"
    return f"the {kind} groups {', '.join(names[:-1])} and {names[-1]}"


def goal(objectives: Sequence[str], data: DataFacts) -> str:
    """Say what a sweep with these objectives looked for."""
    items, users = _groups(data["groups"], "item"), _groups(data.get("user_groups", []), "user")
    written = (metric_of(key).goal or f"does well on {term(key)}" for key in objectives)
    goals = dict.fromkeys(g.replace("{users}", users).replace("{items}", items) for g in written)
    return f"This sweep looked for a recommender that {', and '.join(goals)}."


def _departures(settings: SettingValues) -> str:
    """Return ` with backbone ...` for a config of `uns` that is not plain BPR, or else ""."""
    own = [key for key, plain in _PLAIN_UNS.items() if settings.get(key, plain) != plain]
    return " with " + " and ".join(f"{key} {settings[key]}" for key in own) if own else ""


def uns_name(config: ConfigMeans) -> str:
    """Name a config of `uns` by what it is, given its `method` (the label) and its `settings`."""
    own, label = _departures(config["settings"]), config["method"]
    if label == REFERENCE:
        return f"uniform sampling{own}" if own else "plain BPR"
    return f"uniform sampling{own}, labelled {label}"


def method_name(config: ConfigMeans) -> str:
    """Return a config's label. If that is `uns`, add how it differs from plain BPR."""
    label = config["method"]
    return label + _departures(config["settings"]) if label == REFERENCE else label


def reference_names(references: Mapping[str, ConfigMeans]) -> dict[str, str]:
    """Name each of a pick's references, the most accurate first. A config is named only once."""
    best, uns = references.get("best"), references.get("uns")
    if best and uns and best["id"] == uns["id"]:
        return {"uns": f"{BEST_NAME}, {uns_name(uns)}"}
    return ({"best": BEST_NAME} if best else {}) | ({"uns": uns_name(uns)} if uns else {})
