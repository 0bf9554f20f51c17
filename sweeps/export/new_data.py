"""Choose the data that an export trains on, and compare a model on new data with its sweep."""

import logging
from collections.abc import Mapping
from pathlib import Path

from analysis.constraints import in_words, total_violation
from analysis.summaries import ConfigSummary
from analysis.tracking.sweep_format import SweepManifest
from fairneg.data import DataOptions, Dataset, load_data
from fairneg.data.load import Source, is_raw
from fairneg.data.options import PATHS, needs_option
from fairneg.errors import InputError, argument, listed
from sweeps.state.folder import DATA

log = logging.getLogger(__name__)

# These options name rows of the sweep's own data.
_OF_OLD_ROWS = ("valid", "test", "valid_from", "test_from")


def _carried_options(own: Dataset, manifest: SweepManifest) -> dict[str, object]:
    """Return how the sweep's data were prepared. Only the files that its spec names carry over."""
    names = DataOptions.model_fields.keys() - set(PATHS)
    options = {key: value for key, value in own.origin.items() if key in names}
    options |= {
        key: value for key, value in manifest["spec"]["prepare"].items() if value is not None
    }
    return {key: value for key, value in options.items() if key not in _OF_OLD_ROWS}


def data_to_train_on(
    folder: Path, manifest: SweepManifest, new: Source | None, prepare: Mapping[str, object]
) -> Dataset:
    """Return the `new` data, prepared as the sweep's in `folder` were, or else the sweep's own."""
    own = load_data(folder / DATA)
    if new is None:
        if prepare:
            raise needs_option(next(iter(prepare)), argument("data", "NEW"))
        if own.fingerprint != manifest["data"]["fingerprint"]:
            raise InputError(f"{folder / DATA} is not the data that the sweep ran on. Restore it.")
        return own
    carried = _carried_options(own, manifest) if is_raw(new) else {}
    data = load_data(new, None, **carried | dict(prepare))
    for verb, ours, theirs in (("lack", own, data), ("add", data, own)):
        if names := sorted(set(ours.group_names) - set(theirs.group_names)):
            log.warning("The new data %s the groups %s.", verb, listed(names))
    return data


def means_in_sweep(summary: ConfigSummary, manifest: SweepManifest) -> dict[str, object]:
    """Return the sweep's data, and a config's overall means there, for a model's `origin`."""
    data = {"name": manifest["data"]["name"], "fingerprint": manifest["data"]["fingerprint"]}
    means = {"valid": summary["valid"], "test": summary["test"]}
    return {"data": data} | {
        split: values and {key: value for key, value in values.items() if "/" not in key}
        for split, values in means.items()
    }


def warn_of_broken_limits(valid: Mapping[str, float], limits: Mapping[str, float]) -> None:
    """Warn of each limit that the config was picked for, and that it misses on the new data."""
    for key, bound in limits.items():
        if key in valid and total_violation(valid, {key: bound}):
            log.warning(
                "The config was picked for %s, but has %.4f on the new data's validation split. "
                "Sweep them, with %s.",
                *(in_words({key: bound}), valid[key], argument("start_from", "DIR")),
            )
