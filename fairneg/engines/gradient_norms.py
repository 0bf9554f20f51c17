"""The paper's gradient analysis: each group's gradient norms as positives and as negatives."""

import torch
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.base import Batch, Penalty
from fairneg.metrics import by_group


class GradientNorms:
    """Records gradient norms through the engine's penalty hook, without affecting training.

    A triple's BPR loss has the gradient -c * user on its positive item's final embedding and
    c * user on its negative's, with c = sigmoid(negative score - positive score). This sums the
    norms of those gradients by the item's group.
    """

    def __init__(self, data: Dataset, item_groups: Tensor, penalty: Penalty | None) -> None:
        self.data, self.item_groups, self.penalty = data, item_groups, penalty
        self.sums = torch.zeros(2, data.n_groups, dtype=torch.float64, device=item_groups.device)

    def observe(self, batch: Batch) -> Tensor | None:
        """Record a batch, and return the method's own penalty."""
        with torch.no_grad():
            margins = (batch.users * (batch.negatives - batch.positives)).sum(1)
            norms = (margins.sigmoid() * batch.users.norm(dim=1)).double()
            groups = self.item_groups[batch.triples[:, 1:].T]
            self.sums.scatter_add_(1, groups, norms.expand(2, -1))
        return self.penalty(batch) if self.penalty else None

    def report(self) -> dict[str, float]:
        """Return each group's summed norms, divided by its number of training interactions."""
        names, counts = self.data.group_names, self.data.group_counts(self.data.train)
        positive, negative = self.sums.cpu().numpy() / counts.clip(1)
        return by_group("grad_pos", names, positive) | by_group("grad_neg", names, negative)
