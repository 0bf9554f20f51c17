"""LightGCN (He et al. 2020)."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from fairneg.backbones.base import Backbone
from fairneg.data import Dataset
from fairneg.settings.config import TrainConfig


def normalised_interactions(data: Dataset) -> scipy.sparse.csr_array:
    """Return the (users, items) training matrix, scaled by 1 / sqrt(user degree * item degree)."""
    train = data.train
    degrees = train.counts[train.users] * np.bincount(train.items)[train.items]
    entries = (degrees**-0.5).astype(np.float32)
    return scipy.sparse.csr_array(
        (entries, train.items, train.starts), shape=(data.n_users, data.n_items)
    )


class _Propagation(torch.autograd.Function):
    """Propagation is linear and symmetric, so the backward pass reuses it and saves no tensor."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, model: "LightGCN") -> Tensor:
        ctx.model = model
        return model.propagate(table)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.model.propagate(gradients[0].contiguous()), None


class LightGCN(Backbone):
    """Final embeddings are the mean of the base embeddings and `layers` graph convolutions."""

    name = "lightgcn"
    defaults: ClassVar = {"dim": 64, "l2": 1e-4, "lr": 0.001}

    starts: Tensor
    neighbours: Tensor
    weights: Tensor

    def __init__(self, config: TrainConfig, data: Dataset) -> None:
        super().__init__(config, data)
        self.layers = config.layers
        matrix = normalised_interactions(data)
        graph = scipy.sparse.block_array([[None, matrix], [matrix.T, None]], format="csr")
        self.register_buffer("starts", torch.tensor(graph.indptr[:-1]).long(), persistent=False)
        self.register_buffer("neighbours", torch.tensor(graph.indices).long(), persistent=False)
        self.register_buffer("weights", torch.tensor(graph.data), persistent=False)

    def propagate(self, table: Tensor) -> Tensor:
        """Return the mean of A^l @ table for l = 0 to `layers`; A is the normalised adjacency."""
        total = layer = table.detach()
        for _ in range(self.layers):
            # A weighted embedding_bag is a sparse matrix product that every device supports.
            layer = embedding_bag(
                self.neighbours, layer, self.starts, mode="sum", per_sample_weights=self.weights
            )
            total = total + layer
        return total / (self.layers + 1)

    def forward(self) -> Tensor:
        return _Propagation.apply(self.table, self)
