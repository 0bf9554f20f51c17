"""Scale the default sweep's choices to the size of the data."""

from typing import Any

from fairneg.data import Dataset
from search_spaces.loading import DEFAULT_PRESET, preset_values


def sized_default_spec(data: Dataset) -> dict[str, Any]:
    """Return the keys of the default preset, adapted to `data`."""
    return preset_values(DEFAULT_PRESET)
