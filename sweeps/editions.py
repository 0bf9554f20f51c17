"""Fit a spec to its data, or find the edition of a preset that a stored sweep began with."""

import logging
from contextlib import suppress
from pathlib import Path

from analysis.tracking.sweep_format import SWEEP_FORMAT
from fairneg.data import Dataset
from fairneg.errors import InputError
from fairneg.metrics import parse_metric
from fairneg.reranking.policies import FLOOR
from search_spaces import Spec
from search_spaces.loading import DEFAULT_PRESET, SpecRequest, earlier_editions
from search_spaces.rerank_bounds import automatic_bounds, implied_policy, why_floors
from search_spaces.sizing import other_default_specs, sized_default_spec
from sweeps.state.folder import differences

log = logging.getLogger(__name__)


def _with_bounds(spec: Spec, data: Dataset) -> Spec:
    if spec.rerank_bounds != "auto":
        return spec
    policy = spec.base.get("rerank_for") or implied_policy(spec.objectives)
    bounds = automatic_bounds(data, policy, parse_metric(spec.objectives[0])[1])
    return spec.model_copy(update={"rerank_bounds": bounds})


def fit_spec(spec: Spec, request: SpecRequest, data: Dataset, folder: Path) -> Spec:
    """Make the choices that depend on the data: the default preset's, and `auto` bounds.

    If the sweep in `folder` began with another edition of the same preset, that one is returned.
    """
    is_default = request.source is None or request.source == DEFAULT_PRESET
    if is_default:
        spec = request.variant(sized_default_spec(data))
    spec = _with_bounds(spec, data)
    manifest = SWEEP_FORMAT.read(folder) if SWEEP_FORMAT.holds(folder) else None
    if manifest and differences(manifest, spec, data):
        for edition in (
            *(other_default_specs(data) if is_default else ()),
            *earlier_editions(request.source),
        ):
            with suppress(InputError):
                earlier = _with_bounds(request.variant(edition), data)
                if not differences(manifest, earlier, data):
                    return earlier
    if is_default and implied_policy(spec.objectives) == FLOOR and (reason := why_floors(data)):
        log.warning("%s, so this sweep gives each a floor of exposure instead.", reason)
    return spec
