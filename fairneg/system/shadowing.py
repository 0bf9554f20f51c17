"""Notice a user's file that Python imports in place of a package of ours, such as analysis.py."""

import importlib.util
import logging
import sys
from pathlib import Path


def check_for_shadowing() -> None:
    """Warn of such a file, or raise an ImportError if `sweeps`, which needs them all, is in use."""
    for name in ("sweeps", "analysis", "search_spaces"):
        loaded = sys.modules.get(name)
        if not (spec := loaded.__spec__ if loaded else importlib.util.find_spec(name)):
            continue
        place = Path(next(iter(spec.submodule_search_locations or [spec.origin or name])))
        if not (spec.origin and place.is_dir() and (place.parent / "fairneg").is_dir()):
            message = f"{place} hides fairneg's package `{name}`, which sweeps need. Rename it."
            if name != "sweeps" and "sweeps" in sys.modules:
                raise ImportError(message)
            return logging.getLogger(__name__).warning(message)
