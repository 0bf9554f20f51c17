"""The paper's gradient analysis: each group's gradient norms as positives and as negatives."""

from dataclasses import replace

import torch
from torch import Tensor

from fairneg.data import Dataset
from fairneg.engines.losses import Batch, Loss, Penalty, bpr_loss
from fairneg.metrics import by_group


class GradientNorms:
    """Records gradient norms through the engine's penalty hook, without affecting training.

    It sums, by the item's group, the norm of the loss's gradient on each triple's positive and
    negative item. For BPR, both are the user's norm times sigmoid(negative score - positive score).
    """

    def __init__(
        self, data: Dataset, item_groups: Tensor, penalty: Penalty | None, loss: Loss = bpr_loss
    ) -> None:
        self.data, self.item_groups, self.penalty, self.loss = data, item_groups, penalty, loss
        self.sums = torch.zeros(
            2, data.membership.n_combinations, dtype=torch.float64, device=item_groups.device
        )

    def observe(self, batch: Batch) -> Tensor | None:
        """Record a batch, and return the method's own penalty."""
        items = [each.detach().requires_grad_() for each in (batch.positives, batch.negatives)]
        loss = self.loss(replace(batch, positives=items[0], negatives=items[1]))
        gradients = torch.autograd.grad(loss * len(batch.triples), items, materialize_grads=True)
        norms = torch.stack(gradients).norm(dim=2).double()
        self.sums.scatter_add_(1, self.item_groups[batch.triples[:, 1:].T], norms)
        return self.penalty(batch) if self.penalty else None

    def report(self) -> dict[str, float]:
        """Return each group's summed norms, divided by its number of training interactions."""
        names, counts = self.data.group_names, self.data.group_counts(self.data.train)
        positive, negative = self.data.membership.by_group(self.sums.cpu().numpy()) / counts.clip(1)
        return by_group("grad_pos", names, positive) | by_group("grad_neg", names, negative)
