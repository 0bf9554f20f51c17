"""Make any object with `scores` safe to rank with."""

import torch
from torch import Tensor

from fairneg.errors import DivergedError, FairNegError
from fairneg.scorers import Scorer, SizedScorer, as_builtin


class CheckedScorer:
    """Calls a user's scorer as for inference, and returns a checked copy of its scores."""

    def __init__(self, scorer: Scorer, n_items: int, device: torch.device) -> None:
        self.scorer, self.n_items, self.device = scorer, n_items, device
        if not isinstance(scorer, Scorer):
            raise FairNegError(
                f"The method's model is a {type(scorer).__name__}, which has no scores(users). "
                "Return Embeddings, ItemSimilarity, or any object with that method."
            )

    @torch.no_grad()
    def scores(self, users: Tensor) -> Tensor:
        name, expected = f"{type(self.scorer).__name__}.scores", (len(users), self.n_items)
        parts = self.scorer.modules() if isinstance(self.scorer, torch.nn.Module) else ()
        modes = {part: part.training for part in parts}
        try:
            for part in modes:
                part.training = False
            scores = self.scorer.scores(users.clone())
        finally:
            for part, was_training in modes.items():
                part.training = was_training
        if (shape := tuple(getattr(scores, "shape", ()))) != expected:
            found = f"the shape {shape}" if shape else f"a {type(scores).__name__}"
            raise FairNegError(f"{name} returned {found}. Return a tensor of shape {expected}.")
        scores = torch.as_tensor(scores).to(self.device, torch.float32, copy=True).contiguous()
        if len(users) and not scores.max() < torch.inf:
            raise DivergedError(f"{name} returned NaN or infinity. Lower lr, or regularise more.")
        return scores


def checked(scorer: Scorer, n_items: int, device: torch.device) -> SizedScorer:
    """Return a built-in scorer as it is, with its fast paths, and any other one wrapped."""
    return as_builtin(scorer) or CheckedScorer(scorer, n_items, device)
