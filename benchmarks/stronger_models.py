"""Ask whether hard negatives, a softmax loss or a blend beats the default sweep's re-ranked models.

Each idea's setting is chosen on the first data set, and then tried on the others. Every figure is
the cross-fitted validation NDCG@20 within one bound. The test split is never read.
"""

import argparse
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch

from benchmarks.tables import print_table
from fairneg import Dataset, Embeddings, Method, Result, load_data, train
from search_spaces.sizing import sized_default_spec

BOUND = 0.04


def _training_matrix(data: Dataset) -> torch.Tensor:
    matrix = torch.zeros(data.n_users, data.n_items)
    matrix[torch.tensor(data.train.users).long(), torch.tensor(data.train.items).long()] = 1
    return matrix


class SoftmaxMf(Method):
    """Matrix factorisation with a full softmax loss over the items, in batches of users."""

    rerank_scale = "logit"

    def __init__(self, config: Any, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        sizes = data.n_users, data.n_items
        self.tables = [(0.05 * torch.randn(n, config.dim)).requires_grad_() for n in sizes]
        self.optimizer = torch.optim.Adam(self.tables, config.lr, fused=True)
        self.matrix = _training_matrix(data)

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        users, items = self.tables
        for batch in torch.randperm(len(users)).split(self.config.batch_size):
            rows, vectors = self.matrix[batch], users[batch]
            norms = rows.sum(1) @ vectors.square().sum(1) + rows.sum(0) @ items.square().sum(1)
            fit = -(rows * (vectors @ items.T).log_softmax(1)).sum()
            loss = (fit + self.config.l2 * norms) / rows.sum()
            self.optimizer.zero_grad()
            loss.backward()
            self.optimizer.step()
        return {"loss": loss.item()}

    def embeddings(self) -> Embeddings:
        return Embeddings(*(table.detach() for table in self.tables))

    def state_dict(self) -> dict[str, Any]:
        raise NotImplementedError("This benchmark takes no checkpoints.")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise NotImplementedError("This benchmark takes no checkpoints.")


def _bpr(data: Dataset, method: str, **settings: float) -> Result:
    base = sized_default_spec(data)["base"] | {"dim": 64, "l2": 0.035, "lr": 0.003}
    return train(data, base, method=method, rerank=BOUND, **settings)


def _ease_l2(data: Dataset) -> float:
    span = sized_default_spec(data)["methods"]["ease"]["l2"]
    return (span["low"] * span["high"]) ** 0.5


def _softmax(data: Dataset, l2: float) -> dict[str, float]:
    settings = {"dim": 64, "lr": 0.01, "batch_size": 512, "epochs": 60, "patience": 5}
    return train(data, settings, method=f"{__name__}:SoftmaxMf", l2=l2, rerank=BOUND).valid


def _blend(data: Dataset, share: float) -> dict[str, float]:
    return _bpr(data, "blend", share=share, ease_l2=_ease_l2(data)).valid


Idea = Callable[[Dataset, float], dict[str, float]]
IDEAS: dict[str, tuple[Idea, tuple[float, ...]]] = {
    "hard negatives (`dns`), tau": (lambda data, tau: _bpr(data, "dns", tau=tau).valid, (0.3, 0.6)),
    "softmax loss, l2": (_softmax, (0.05, 0.1, 0.2)),
    "`blend`, share": (_blend, (0.1, 0.2, 0.4)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="+", help="built-in names or interactions files")
    sources = parser.parse_args().data
    sets = {Path(source).stem: load_data(source).without_test() for source in sources}
    first = next(iter(sets.values()))

    def row(label: str, measure: Callable[[Dataset], dict[str, float]]) -> dict[str, str]:
        cells = {name: f"{measure(data)['ndcg_at_20']:.4f}" for name, data in sets.items()}
        return {"re-ranked": label} | cells

    rows = [
        row(
            "`ease`", lambda data: train(data, method="ease", l2=_ease_l2(data), rerank=BOUND).valid
        ),
        row("`stratified`", lambda data: _bpr(data, "stratified").valid),
    ]
    for label, (idea, values) in IDEAS.items():
        once = cache(idea)
        best = max(values, key=lambda value, once=once: once(first, value)["ndcg_at_20"])
        rows.append(row(f"{label} {best}", lambda data, once=once, best=best: once(data, best)))
    print_table(rows)


if __name__ == "__main__":
    main()
