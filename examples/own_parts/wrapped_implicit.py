"""A model of another library, here the item-kNN of `implicit`, behind `scores`."""

import numpy as np
import torch
from implicit.nearest_neighbours import CosineRecommender
from scipy.sparse import csr_matrix

from fairneg import ClosedFormMethod


class ItemKnn(ClosedFormMethod):
    def fit(self) -> "ItemKnn":
        train, shape = self.data.train, (self.data.n_users, self.data.n_items)
        self.seen = csr_matrix((np.ones(len(train)), train.items, train.starts), shape)
        self.model = CosineRecommender(K=50, num_threads=self.config.threads)
        self.model.fit(self.seen, show_progress=False)
        return self

    def scores(self, users: torch.Tensor) -> torch.Tensor:
        return torch.tensor((self.seen[users.cpu().numpy()] @ self.model.similarity).toarray())
