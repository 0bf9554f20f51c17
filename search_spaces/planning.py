"""Derive and validate the fixed settings and the search space of each method in a spec."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from fairneg.errors import suggest
from fairneg.metrics import parse_metric
from fairneg.metrics.builtin import BUILTIN_METRICS
from fairneg.metrics.registry import load_metrics
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingError, SettingValues
from search_spaces.arm import Arm
from search_spaces.dimensions import Dimension
from search_spaces.notation import SpecValue
from search_spaces.rerank_bounds import implied_policy
from search_spaces.spec import Spec

if TYPE_CHECKING:
    from search_spaces.arm_builder import ArmBuilder

# These change what the metrics mean, so all runs of a sweep have to agree on them.
_COMPARABLE = ("ks", "mask_valid", "refit_for_test")


def plan_arms(spec: Spec) -> list[Arm]:
    """Derive the fixed settings and the search space of each method in a spec.

    A method's own entry takes precedence over `space`, and `space` over `base`. An empty entry also
    searches the method's default space, unless the sampler is `grid`.

    Args:
        spec: The spec, such as one from `load_spec`.

    Returns:
        One arm per entry under `methods`, in the spec's order.

    Raises:
        InputError: If a method or a setting is unknown or invalid. The message starts with the path
            of the key.
    """
    from search_spaces.arm_builder import ArmBuilder  # It imports torch.

    shared = _spec_values(("base",), spec.base) | _spec_values(("space",), spec.space)
    if spec.refit_for_test:
        key = "refit_for_test"
        if (given := shared.setdefault(key, SpecValue((key,), True))).value is not True:
            raise SettingError(given.path, f"it contradicts the spec's `{key}`. Remove it here.")
    _require_own_metrics(spec)
    automatic_ks = SpecValue(("objectives",), _ks_for((*spec.objectives, *spec.constraints)))
    builders = []
    for label, entry in spec.methods.items():
        own = _spec_values(("methods", label), {k: v for k, v in entry.items() if k != "method"})
        builder = ArmBuilder(label, entry.get("method", label), shared, own, spec.metrics)
        if not entry and spec.search.sampler != "grid":
            builder.add_default_space()
        if spec.rerank_bounds:
            _prepare_for_rerank_bounds(builder, spec.objectives)
        builders.append(builder)

    known = {key for builder in builders for key in builder.fields}
    for key in [key for key in shared if key not in known]:
        owners = ArmBuilder.owners(key)
        raise SettingError(
            shared[key].path,
            f"no method of this spec has it. Remove it, or add one that does: {', '.join(owners)}."
            if owners
            else f"unknown key. {suggest(key, known)}",
        )

    arms, configs = [], []
    for builder in builders:
        fixed, space = builder.validate()
        fixed.setdefault("ks", list(automatic_ks.value))
        start, defaults = builder.start(fixed, space)
        size = grid_size(space)
        if size is None and spec.search.sampler == "grid":
            raise SettingError(
                builder.spec_values[next(key for key in space if space[key].size is None)].path,
                "a grid cannot cover a continuous range. Give it a step, or list its values.",
            )
        arms.append(
            Arm(
                label=builder.label,
                slug=_slug(builder.label),
                method=builder.name,
                fixed=fixed,
                space=space,
                size=size,
                budget=min(spec.trials, size or spec.trials),
                start=start,
                starts_at_defaults=all(start[key] == defaults[key] for key in start),
                is_baseline=builder.method.is_baseline,
                is_deterministic=builder.method.is_deterministic,
                is_closed_form=builder.method.is_closed_form,
                rerank_bounds=() if spec.rerank_bounds == "auto" else spec.rerank_bounds,
            )
        )
        configs.append(defaults)
        _require_objectives(spec, fixed["ks"], builder.spec_values.get("ks", automatic_ks))
    _require_comparable(spec, configs)
    _require_distinct_slugs(arms)
    return arms


def grid_size(space: Mapping[str, Dimension]) -> int | None:
    """Return the number of points in a search space, or None if a range is continuous."""
    sizes = [dimension.size for dimension in space.values()]
    return None if None in sizes else math.prod(filter(None, sizes))


def _spec_values(section: tuple[str, ...], values: Mapping[str, Any]) -> dict[str, SpecValue]:
    """Attach key paths to the values of one section, and reject keys that it cannot hold."""
    found = {key: SpecValue((*section, key), value) for key, value in values.items()}
    for key, each in found.items():
        if key == "method":
            raise SettingError(each.path, "list the methods under `methods` instead.")
        if key == "metrics":
            raise SettingError(each.path, "all runs share them. List them once, under `metrics`.")
        if key in ("seed", "seeds"):
            raise SettingError(
                each.path,
                "the sweep gives each run its seed. Set `seeds` or `search.seed` instead.",
            )
        if each.searched and key in _COMPARABLE:
            raise SettingError(
                each.path, "cannot be searched, as runs must stay comparable. Fix it in `base`."
            )
        if each.searched and section == ("base",):
            raise SettingError(
                each.path, "`base` holds fixed values. To search this one, move it to `space`."
            )
    return found


def _prepare_for_rerank_bounds(builder: "ArmBuilder", objectives: tuple[str, ...]) -> None:
    """Reject settings that conflict with the bounds, and bound the disparity that is optimised."""
    values = builder.spec_values
    if "rerank" in values and values["rerank"].value is not None:
        raise SettingError(
            values["rerank"].path,
            "`rerank_bounds` already re-ranks every model. Add this bound to that list, or set "
            "`rerank_bounds` to [].",
        )
    if "rerank_for" in values and values["rerank_for"].searched:
        raise SettingError(
            values["rerank_for"].path, "cannot be searched with `rerank_bounds`. Fix it in `base`."
        )
    if policy := implied_policy(objectives):
        values.setdefault("rerank_for", SpecValue(("objectives",), policy))


def _ks_for(objectives: tuple[str, ...]) -> list[int]:
    """Return the default `ks`: the cut-offs of these metrics, then the standard cut-offs.

    The first k selects each run's best epoch, so the first objective's cut-off comes first.
    """
    needed = [parse_metric(key)[1] for key in objectives]
    default_ks = TrainConfig.model_fields["ks"].default
    # A small k may mean a small catalogue, which the default cut-offs would exceed.
    return list(dict.fromkeys([*needed, *default_ks] if max(needed) >= min(default_ks) else needed))


def _require_own_metrics(spec: Spec) -> None:
    """Reject a metric that this process knows only from another sweep."""
    known = BUILTIN_METRICS | load_metrics(spec.metrics)
    for section in ("objectives", "constraints"):
        for key in (key for key in getattr(spec, section) if parse_metric(key)[0] not in known):
            raise SettingError((section,), f"Unknown metric {key!r}. Name its class in `metrics`.")


def _require_objectives(spec: Spec, ks: list[int], source: SpecValue) -> None:
    for key in (*spec.objectives, *spec.constraints):
        if (k := parse_metric(key)[1]) not in ks:
            raise SettingError(
                source.path, f"the metric {key} needs k = {k}. Add it, or leave `ks` out."
            )


def _require_comparable(spec: Spec, configs: list[SettingValues]) -> None:
    labels = list(spec.methods)
    for key in _COMPARABLE:
        for label, config in zip(labels, configs, strict=True):
            if config[key] != configs[0][key]:
                error_label = labels[0] if key not in spec.methods[label] else label
                raise SettingError(
                    ("methods", error_label, key),
                    f"{labels[0]} has {configs[0][key]} and {label} has {config[key]}, but runs "
                    "must stay comparable. Set it once, in `base`.",
                )


def _slug(label: str) -> str:
    letters = (c for c in unicodedata.normalize("NFKD", label) if not unicodedata.combining(c))
    return re.sub(r"[^a-z0-9_]+", "-", "".join(letters).lower())[:48].strip("-") or "method"


def _require_distinct_slugs(arms: list[Arm]) -> None:
    labels: dict[str, str] = {}
    for arm in arms:
        if (other := labels.setdefault(arm.slug, arm.label)) != arm.label:
            raise SettingError(
                ("methods", arm.label),
                f"this label and {other!r} both become {arm.slug!r} in ids. Rename one.",
            )
