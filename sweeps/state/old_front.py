"""Choose the first trials of a sweep from the front that an earlier one found on other data."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

from analysis.hypervolume import reference_point
from analysis.pareto import costs_of, hypervolume
from analysis.runs import recorded_runs
from analysis.summaries import ConfigSummary, grouped_by, objectives_of, summarise_configs
from analysis.tracking.records import OLD_RANK, ConfigRecord
from fairneg.errors import InputError, argument
from fairneg.settings.config_errors import SettingValues
from search_spaces import Arm
from sweeps.state.configs import config_record

log = logging.getLogger(__name__)

# The rest of a method's trials is left to adapt to the new data.
_TRIALS_PER_OLD_CONFIG = 4


def _by_added_volume(
    groups: Mapping[str, list[ConfigSummary]], objectives: Sequence[str], corner: dict[str, float]
) -> Iterator[str]:
    """Yield the names of groups of configs. Each adds the most hypervolume to those before it."""
    left, chosen = dict(groups), list[dict[str, float]]()

    def volumes(name: str) -> list[float]:
        own = [each["valid"] for each in left[name]]
        reference = costs_of([corner], objectives)[0]
        return [hypervolume(costs_of(each, objectives), reference) for each in (chosen + own, own)]

    while left:
        yield (name := max(left, key=volumes))
        chosen += [each["valid"] for each in left.pop(name)]


def _nearest_point(arm: Arm, settings: SettingValues) -> SettingValues:
    known = {key: v for key, v in settings.items() if key in arm.space and v is not None}
    return arm.start | {key: arm.space[key].nearest(value) for key, value in known.items()}


def old_front_configs(folder: Path, arms: list[Arm]) -> list[ConfigRecord]:
    """Return each arm's nearest points to the best of its method's old front.

    Their note `OLD_RANK` orders the methods by what they gave to the old front.
    """
    runs, records = recorded_runs(folder, None), list[ConfigRecord]()
    fronts = [each for each in summarise_configs(runs) if each["on_method_front"]]
    by_method: dict[str, list[ConfigSummary]] = {}
    for each in fronts:
        by_method.setdefault(each["settings"]["method"], []).append(each)
    if not by_method.keys() & {arm.method for arm in arms}:
        raise InputError(
            f"{argument('start_from', str(folder))}: that sweep has finished no config of this "
            f"spec's methods. Leave out {argument('start_from')}."
        )
    objectives = objectives_of(runs)
    order = partial(
        _by_added_volume, objectives=objectives, corner=reference_point(fronts, objectives)
    )
    methods = list(order(by_method))
    for arm in (arm for arm in arms if arm.method in by_method):
        models, notes = (
            grouped_by(by_method[arm.method], "trained_config"),
            {OLD_RANK: methods.index(arm.method)},
        )
        is_on_front = any(each["on_front"] for each in by_method[arm.method])
        best = islice(order(models), max(arm.budget // _TRIALS_PER_OLD_CONFIG * is_on_front, 1))
        points = (_nearest_point(arm, models[name][0]["settings"]) for name in best)
        distinct = {arm.identity(point): point for point in points}.values()
        records += [
            replace(config_record(arm, number, point), sampler_notes=notes)
            for number, point in enumerate(distinct)
        ]
    log.info(
        "%s ran on other data. %d configs of its front come first, and are scored afresh.",
        *(folder, len(records)),
    )
    return records
