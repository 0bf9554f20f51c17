"""Scale the default sweep's choices to the size of the data."""

import math

from fairneg.data import Dataset
from search_spaces.loading import DEFAULT_PRESET, preset_values
from search_spaces.yaml_text import Document

_USUAL_BATCH, _MIN_BATCH, _MAX_BATCH = 1024, 64, 8192
_MIN_STEPS, _MAX_STEPS = 32, 512
_MAX_VALIDATION_USERS = 20_000
# Scoring this many pairs takes about as long as training on one interaction.
_SCORES_PER_INTERACTION = 100
_MAX_EVAL_EVERY = 3
# EASE's best l2 is near this number over the density of the training matrix.
_EASE_L2_TIMES_DENSITY, _EASE_L2_SPAN = 0.1, 4


def _batch_size(n_train: int) -> int:
    """Return the usual size, unless that would give an epoch too few or too many steps."""
    size = min(max(_USUAL_BATCH, n_train / _MAX_STEPS), n_train / _MIN_STEPS)
    return min(max(2 ** math.floor(math.log2(size)), _MIN_BATCH), _MAX_BATCH)


def _validation(data: Dataset) -> dict[str, int]:
    """Return the settings that keep validation from taking much longer than training."""
    n_users = min(data.n_users, _MAX_VALIDATION_USERS)
    cost = n_users * data.n_items / (_SCORES_PER_INTERACTION * len(data.train))
    settings = {"eval_every": min(int(cost**0.5) + 1, _MAX_EVAL_EVERY)}
    return settings | ({"eval_users": n_users} if n_users < data.n_users else {})


def sized_default_spec(data: Dataset) -> Document:
    """Return the keys of the default preset, adapted to `data`."""
    values = preset_values(DEFAULT_PRESET)
    values["base"] |= {"batch_size": _batch_size(len(data.train))} | _validation(data)
    centre = _EASE_L2_TIMES_DENSITY * data.n_users * data.n_items / len(data.train)
    low, high = (float(f"{end:.2g}") for end in (centre / _EASE_L2_SPAN, centre * _EASE_L2_SPAN))
    values["methods"]["ease"]["l2"] |= {"low": low, "high": high}
    return values
