import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from implicit.cpu.als import AlternatingLeastSquares
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

from fairneg import DivergedError, Trainer, train
from fairneg.methods import ials
from tests.support.datasets import dense, edge_case_dataset, random_dataset, tastes_dataset
from tests.support.engines import advance

IALS = {"method": "ials", "ks": 2, "dim": 4, "patience": 0, "device": "cpu"}


def tables(trainer):
    return [table.double().numpy() for table in trainer.method.embeddings()]


@pytest.mark.parametrize("data", [random_dataset(0, 60, (25, 15), 0.2), edge_case_dataset(16)])
@pytest.mark.parametrize(("l2", "confidence"), [(0.5, 1), (2, 5), (20, 30)])
@pytest.mark.parametrize(("batch_cells", "woodbury"), [(2**22, False), (64, False), (64, True)])
def test_factors_equal_those_of_the_implicit_library(
    data, l2, confidence, batch_cells, woodbury, monkeypatch
):
    monkeypatch.setattr(ials, "_BATCH_CELLS", batch_cells)
    trainer = Trainer(data, IALS | {"l2": l2, "confidence": confidence, "woodbury": woodbury})
    with threadpool_limits(1, "blas"):
        theirs = AlternatingLeastSquares(
            factors=4,
            regularization=l2,
            alpha=confidence,
            dtype=np.float64,
            use_cg=False,
            iterations=4,
            num_threads=1,
        )
        theirs.user_factors, theirs.item_factors = tables(trainer)
        theirs.fit(csr_matrix(dense(data, data.train)), show_progress=False)
    users, items = tables(advance(trainer, 4))
    assert np.abs(users @ items.T).max() > 0.3, "the factors should not have collapsed"
    assert users == pytest.approx(theirs.user_factors, abs=1e-4)
    assert items == pytest.approx(theirs.item_factors, abs=1e-4)


@given(st.integers(0, 999), st.sampled_from([0.1, 3, 50]), st.sampled_from([1, 4, 30]))
def test_the_loss_is_the_objective_per_interaction_and_never_rises(seed, l2, confidence):
    data = random_dataset(seed, 20, (9, 6))
    settings = {"l2": l2, "confidence": confidence, "woodbury": seed % 2 == 1}
    trainer, x = Trainer(data, IALS | settings), dense(data, data.train)
    previous = np.inf
    for _ in range(3):
        loss = trainer.step()["loss"]
        users, items = tables(trainer)
        errors = np.where(x, confidence, 1) * (x - users @ items.T) ** 2
        objective = errors.sum() + l2 * ((users**2).sum() + (items**2).sum())
        assert loss == pytest.approx(objective / x.sum(), rel=1e-3)
        assert loss <= previous * (1 + 1e-5)
        previous = loss


def test_singular_equations_are_explained():
    with pytest.raises(DivergedError, match=r"singular.*Raise l2 \(now 0.0001\)"):
        train(tastes_dataset(), IALS, dim=64, l2=1e-4, confidence=1e4)
