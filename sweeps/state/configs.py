"""The record of a point of a method's search space, whether proposed or from another sweep."""

from contextlib import suppress

from analysis.tracking.records import ConfigRecord
from fairneg.errors import InputError
from fairneg.settings.config_errors import SettingValues
from fairneg.training.resolve_config import resolve
from search_spaces import Arm


def resolved(settings: SettingValues) -> SettingValues | None:
    """Return the settings with all defaults, as JSON values, or None if they are invalid."""
    with suppress(InputError):
        return resolve(settings).model_dump(mode="json")
    return None


def config_record(arm: Arm, number: int, point: SettingValues) -> ConfigRecord:
    """Return the record of the arm's trial `number`, without the settings that have no effect."""
    point = arm.reduced(point)
    written = arm.settings(arm.start | point)
    return ConfigRecord(
        id=f"{arm.slug}-{number:03d}",
        label=arm.label,
        number=number,
        params={key: value for key, value in written.items() if key != "method"},
        searched=list(point),
        # An invalid combination stays unresolved. Its runs then fail and report the error.
        settings=resolved(written) or written,
        is_default=arm.start | point == arm.start and arm.starts_at_defaults,
        is_baseline=arm.is_baseline,
        is_deterministic=arm.is_deterministic,
    )
