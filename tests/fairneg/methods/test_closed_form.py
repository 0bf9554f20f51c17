import re
from pathlib import Path

import numpy as np
import pytest
import torch

from fairneg import DivergedError, Embeddings, FairNegError, ItemSimilarity, plugins, train
from fairneg.methods.pop import Popularity
from tests.support.datasets import biased_dataset, dense
from tests.support.saved_lists import served_metrics

DATA = biased_dataset()
MANUAL = Path(__file__).parents[3] / "docs" / "extending.md"


def test_the_manuals_example_is_a_cosine_model_that_reranks_and_saves(tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)
    (source,) = (block for block in blocks if "(ClosedFormMethod)" in block)
    (tmp_path / "knn.py").write_text(source, encoding="utf-8")
    monkeypatch.setattr(plugins, "_sources", {})
    with plugins.searching(tmp_path):
        result = train(DATA, method="knn:ItemKnn", shrinkage=3, ks=10, rerank=0.05)
    x = dense(DATA, DATA.train)
    norms = np.linalg.norm(x, axis=0)
    cosines = x.T @ x / (np.outer(norms, norms) + 3) * (1 - np.eye(DATA.n_items))
    assert result.embeddings.similarity.cpu().numpy() == pytest.approx(cosines, abs=1e-6)
    assert len(result.history) == 1 and result.reranking.reached
    assert served_metrics(result, "test") == pytest.approx(result.test)


@pytest.mark.parametrize(
    "model",
    [
        None,
        torch.eye(60),
        Embeddings(np.ones((600, 2)), np.ones((60, 2))),
        Embeddings(torch.ones(60, 2), torch.ones(600, 2)),
        Embeddings(torch.ones(600, 2), torch.ones(60, 3)),
        Embeddings(torch.ones(600), torch.ones(60)),
        ItemSimilarity.of(torch.eye(59), DATA.train),
        ItemSimilarity.of(torch.eye(60), DATA.valid),
    ],
)
def test_a_fit_that_returns_no_model_of_the_data_is_explained(model, monkeypatch):
    monkeypatch.setattr(Popularity, "fit", lambda self: model)
    with pytest.raises(FairNegError, match=r"fit\(\) of pop .* \(600, d\) and \(60, d\)"):
        train(DATA, method="pop")


def test_divergence_blames_no_learning_rate(monkeypatch):
    model = ItemSimilarity.of(torch.eye(60) / 0, DATA.train)
    monkeypatch.setattr(Popularity, "fit", lambda self: model)
    with pytest.raises(DivergedError, match="no longer finite. Regularise"):
        train(DATA, method="pop")
