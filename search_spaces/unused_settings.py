"""Keep a search away from the settings that cannot affect a run."""

import itertools
import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from fairneg.settings.config_errors import SettingError, SettingValues
from search_spaces.arm import Arm
from search_spaces.dimensions import Choice, Dimension
from search_spaces.planning import grid_size
from search_spaces.spec import Spec

_MAX_PROBES, _MAX_PROBED_STEPS, _MAX_COUNTED = 256, 8, 20_000


def _probed_values(dimension: Dimension) -> list[Any]:
    if isinstance(dimension, Choice) or (dimension.size or math.inf) <= _MAX_PROBED_STEPS:
        return dimension.grid()
    low, high = dimension.low, dimension.high
    return [dimension.nearest(value) for value in (low, (low + high) / 2, high)]


def _probes(arm: Arm) -> Iterator[SettingValues]:
    """Yield combinations of the choices and of each range's ends and middle: all, or a sample."""
    axes, rng = [_probed_values(dimension) for dimension in arm.space.values()], random.Random(0)
    rows: Iterable[Iterable[Any]] = itertools.product(*axes)
    if math.prod(map(len, axes)) > _MAX_PROBES:
        rows = (map(rng.choice, axes) for _ in range(_MAX_PROBES))
    return (dict(zip(arm.space, row, strict=True)) for row in rows)


def _distinct_configs(arm: Arm, enough: int) -> int | None:
    """Count a finite space's distinct configs. Beyond `enough`, return its number of points."""
    if (size := grid_size(arm.space)) is None:
        return None
    seen = set()
    for point in itertools.islice(arm.grid(), _MAX_COUNTED):
        seen.add(arm.identity(point))
        if len(seen) > enough:
            return size
    return len(seen) if size <= _MAX_COUNTED else size


def _narrowed(arm: Arm, trials: int) -> Arm:
    """Return the arm without the hyperparameters that none of its configs uses."""
    found = [arm.unused_at(point) for point in _probes(arm)]
    if not any(found):
        return arm
    dropped = {key: why for key, why in found[0].items() if all(key in each for each in found)}
    arm = replace(
        arm,
        fixed=arm.fixed | {key: arm.start[key] for key in dropped},
        space={key: each for key, each in arm.space.items() if key not in dropped},
        start={key: value for key, value in arm.start.items() if key not in dropped},
        is_conditional=any(each.keys() - dropped.keys() for each in found),
        dropped=dropped,
    )
    size = _distinct_configs(arm, trials)
    return replace(arm, size=size, budget=min(trials, size or trials))


def without_unused(spec: Spec, arms: list[Arm]) -> list[Arm]:
    """Return the arms such that each searches a setting only where it has an effect."""
    return [_narrowed(arm, spec.trials) for arm in arms]


def require_effect(spec: Spec, arms: list[Arm]) -> None:
    """Refuse a search that the spec asks for, and that `without_unused` has dropped altogether."""
    for arm in arms:
        for key, reason in arm.dropped.items():
            is_own = key in spec.methods[arm.label]
            is_searched = any(key in a.space and key not in spec.methods[a.label] for a in arms)
            if is_own or (key in spec.space and not is_searched):
                raise SettingError(
                    ("methods", arm.label, key) if is_own else ("space", key),
                    f"searching it would train the same {arm.label} model again and again, since "
                    f"{reason}. Remove it or give it one value, or change what turns it off.",
                )
