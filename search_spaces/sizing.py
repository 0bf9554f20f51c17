"""Scale the default sweep's choices to the shape of the data."""

import math

from fairneg.data import Dataset
from fairneg.data.events import TIME
from fairneg.data.preprocessing.split import has_own_test_split
from search_spaces.loading import DEFAULT_PRESET, preset_values
from search_spaces.rerank_bounds import why_floors
from search_spaces.yaml_text import Document

_USUAL_BATCH, _MIN_BATCH, _MAX_BATCH = 1024, 64, 8192
_MIN_STEPS, _MAX_STEPS = 32, 512
_MAX_VALIDATION_USERS = 20_000
# Scoring this many pairs takes about as long as training on one interaction.
_SCORES_PER_INTERACTION = 100
_MAX_EVAL_EVERY = 3
# EASE's best l2 is near this number over the density of the training matrix.
_EASE_L2_TIMES_DENSITY, _EASE_L2_SPAN = 0.1, 4
# iALS's ranges are centred on power laws, each given as (factor, exponent): its confidence on one
# of the inverse density, and its l2 on one of that confidence.
_IALS_CONFIDENCE, _IALS_L2, _IALS_SPAN = (12, 0.17), (40, 0.35), 2
# Below this density, BPR wants about twice the l2.
_SPARSE_DENSITY = 0.01
# A fit of ease is cubic in the items, so a larger catalogue gets sparse_ease.
_MAX_DENSE_ITEMS = 10_000
# A large catalogue is validated on as many users as give about this many scores.
_LARGE_VALIDATION_SCORES, _MIN_VALIDATION_USERS = 300_000_000, 3000
# The best value differs widely between data sets: see benchmarks/recency.py.
_RECENCIES = (0, 2, 4, 8, 16, 32)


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


def _around(centre: float, factor: float) -> dict[str, float | bool]:
    low, high = (float(f"{end:.2g}") for end in (centre / factor, centre * factor))
    return {"low": low, "high": high, "log": True}


def _scaled(values: Document, data: Dataset) -> Document:
    """Size the batches, the validation and the ranges of the methods that a preset has."""
    values["base"] |= {"batch_size": _batch_size(len(data.train))} | _validation(data)
    methods, sparsity = values["methods"], data.n_users * data.n_items / len(data.train)
    if "ease" in methods:
        methods["ease"]["l2"] = _around(_EASE_L2_TIMES_DENSITY * sparsity, _EASE_L2_SPAN)
    if "ials" in methods:
        confidence = _IALS_CONFIDENCE[0] * sparsity ** _IALS_CONFIDENCE[1]
        methods["ials"]["confidence"] = _around(confidence, _IALS_SPAN)
        methods["ials"]["l2"] = _around(_IALS_L2[0] * confidence ** _IALS_L2[1], _IALS_SPAN)
    if data.train.has(TIME):
        for name in methods.keys() & {"ease", "sparse_ease", "ials"}:
            methods[name]["recency"] = list(_RECENCIES)
    return values


def _default_spec(data: Dataset, is_large: bool) -> Document:
    values = _scaled(preset_values("sized/large" if is_large else DEFAULT_PRESET), data)
    if is_large:
        n_users = max(_LARGE_VALIDATION_SCORES // data.n_items, _MIN_VALIDATION_USERS)
        if n_users < min(data.n_users, _MAX_VALIDATION_USERS):
            values["base"]["eval_users"] = n_users
        values["base"]["eval_every"] = 2
    elif len(data.train) < _SPARSE_DENSITY * data.n_users * data.n_items:
        l2 = values["space"]["l2"]
        l2 |= {end: 2 * l2[end] for end in ("low", "high")}
    return values


def _for_floors(values: Document) -> Document:
    """A small group's share of exposure cannot be measured on a sample of the users."""
    base = {key: value for key, value in values["base"].items() if key != "eval_users"}
    return values | {"objectives": ["ndcg_at_20", "exposure_min_at_20"], "base": base}


def _protocol(data: Dataset) -> Document:
    return {"refit_for_test": True} if has_own_test_split(data) else {}


def sized_default_spec(data: Dataset) -> Document:
    """Return the keys of the default preset, adapted to `data` and to this machine's memory."""
    from fairneg.methods.ease import Ease  # It imports torch.

    values = _default_spec(data, data.n_items > _MAX_DENSE_ITEMS or bool(Ease.objection(data)))
    return (_for_floors(values) if why_floors(data) else values) | _protocol(data)


def other_default_specs(data: Dataset) -> list[Document]:
    """Return what another machine, or the previous release, made of the default preset."""
    earlier = _scaled(preset_values(f"v2/{DEFAULT_PRESET}"), data)
    protocol = _protocol(data)
    sized = [_default_spec(data, is_large) | protocol for is_large in (True, False)]
    return [*sized, *map(_for_floors, sized), earlier]
