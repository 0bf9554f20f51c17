"""What a trained model is, and the built-in kinds. A new kind is one module in this package.

Such a module has a named tuple of tensors, which training evaluates, and a `StoredScorer`, which
serves them. It imports torch only inside functions, since its source is copied into MLflow models.
"""

import importlib
import pkgutil
from typing import Any

from fairneg.scorers.base import Scorer, SizedScorer, StoredScorer
from fairneg.scorers.blend import BlendedModel
from fairneg.scorers.embeddings import Embeddings
from fairneg.scorers.item_similarity import ItemSimilarity

__all__ = ["BlendedModel", "Embeddings", "ItemSimilarity", "Scorer", "SizedScorer", "StoredScorer"]

SCORERS: dict[str, type[Any]] = {
    name: kind
    for module in pkgutil.iter_modules(__path__, f"{__name__}.")
    for name, kind in vars(importlib.import_module(module.name)).items()
    if isinstance(kind, type) and issubclass(kind, tuple) and hasattr(kind, "scores")
}


def as_builtin(scorer: Any) -> Any:
    """Return a scorer as the built-in kind whose scores it has, or None if it has its own."""
    for kind in SCORERS.values():
        if isinstance(scorer, kind) and getattr(scorer.scores, "__func__", None) is kind.scores:
            return kind._make(scorer)
    return None
