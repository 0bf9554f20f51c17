"""The seeds of a sweep's stages."""

from analysis.tracking.records import CONFIRM, FIRST_CONFIRM_SEED, RESPLIT, SEARCH
from search_spaces import Spec


def stage_seeds(spec: Spec, is_deterministic: bool) -> dict[str, list[int]]:
    """Return the seeds on which a config runs in each stage."""
    limit = 1 if is_deterministic else None
    confirm = [FIRST_CONFIRM_SEED + n for n in range(spec.confirm_seeds)[:limit]]
    offsets = (FIRST_CONFIRM_SEED * (split + 1) for split in range(spec.confirm_splits))
    return {
        SEARCH: list(range(spec.seeds)[:limit]),
        CONFIRM: confirm,
        RESPLIT: [offset + seed for offset in offsets for seed in confirm],
    }
