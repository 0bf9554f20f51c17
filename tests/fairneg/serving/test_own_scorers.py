"""Any object with `scores` is evaluated, re-ranked, resumed, saved and served."""

import io
import threading
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import fairneg
from fairneg import (
    ClosedFormMethod,
    DivergedError,
    Embeddings,
    FairNegError,
    InputError,
    Method,
    Trainer,
    load_model,
    plugins,
    save_model,
    train,
)
from fairneg.serving import tensors
from sweeps.export.mlflow_model import package_model
from tests.support import oracles
from tests.support.datasets import biased_dataset, item_sets
from tests.support.engines import ENGINES
from tests.support.saved_lists import served_metrics

DATA = biased_dataset(group_sizes=(24, 20, 16))
SMALL = {"ks": [5, 8], "device": "cpu"}
TABLE = torch.rand(DATA.n_users, DATA.n_items, generator=torch.Generator().manual_seed(0))
VAE = SMALL | {"method": "mult_vae:MultVae", "dim": 4, "epochs": 6, "lr": 0.05}


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.setattr(plugins, "_sources", {})
    with plugins.searching(Path(__file__).parents[3] / "examples" / "own_parts"):
        yield


def expected(scores, k=5):
    sets = item_sets(DATA.train), item_sets(DATA.test)
    return oracles.metrics(scores.tolist(), *sets, DATA.item_groups.tolist(), k)


class Function:
    def __init__(self, function):
        self.scores = function


class Reversed(Embeddings):
    def scores(self, users):
        return -super().scores(users)


class Given(ClosedFormMethod):
    scorer = None

    def fit(self):
        return Given.scorer


def train_given(scorer, **settings):
    Given.scorer = scorer
    return train(DATA, SMALL | settings, method=f"{__name__}:Given")


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("scorer", "scores"),
    [
        (Function(lambda users: TABLE[users]), TABLE),
        (Function(lambda users: TABLE.double().numpy()[users.numpy()]), TABLE),
        (Function(lambda users: TABLE[0].expand(len(users), -1)), TABLE[[0] * len(TABLE)]),
        (Reversed(TABLE, torch.eye(DATA.n_items)), -TABLE),
    ],
    ids=["tensor", "array", "view", "subclass"],
)
def test_the_metrics_and_the_saved_lists_come_from_its_own_scores(scorer, scores, engine):
    before = TABLE.clone()
    result = train_given(scorer, engine=engine)
    assert result.embeddings is scorer and TABLE.equal(before)
    assert {key: result.test[key] for key in expected(scores)} == pytest.approx(expected(scores))
    assert served_metrics(result, "test") == pytest.approx(result.test)


@pytest.mark.parametrize("method", [VAE, SMALL | {"method": "wrapped_implicit:ItemKnn"}])
@pytest.mark.parametrize("mask_valid", [False, True])
def test_a_reranked_example_serves_what_it_reports_from_a_shallow_table(
    method, mask_valid, monkeypatch
):
    monkeypatch.setattr(tensors, "_TABLE_CELLS", 1)
    monkeypatch.setattr(tensors, "_MIN_DEPTH", 1)
    result = train(DATA, method, rerank=0.1, mask_valid=mask_valid)
    assert result.reranking.weights.shifts.any()
    assert served_metrics(result, "test") == pytest.approx(result.test)


def test_what_a_table_cannot_answer_is_refused_and_the_weights_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(tensors, "_TABLE_CELLS", 10 * DATA.n_users)
    monkeypatch.setattr(tensors, "_MIN_DEPTH", 1)
    result = train(DATA, VAE)
    manifest, model = save_model(result, tmp_path), load_model(tmp_path)
    assert (manifest["version"], manifest["max_k"], len(model.recommend("u0", 10))) == (3, 10, 10)
    with pytest.raises(InputError, match="10 best scores"):
        model.recommend("u0", 11)
    with pytest.raises(InputError, match="cannot score a history"):
        model.recommend(history=["i0"])
    assert "cannot serve new users" in (tmp_path / "MODEL_CARD.md").read_text()
    saved = load_file(tmp_path / "state_dict.safetensors")
    torch.testing.assert_close(saved, dict(result.embeddings.state_dict()))
    assert {file.suffix for file in tmp_path.iterdir()} == {".json", ".md", ".safetensors"}


def test_mlflow_serves_the_same_lists(tmp_path):
    import mlflow

    save_model(fairneg.refit(train(DATA, VAE, rerank=0.1)), tmp_path / "model")
    package_model(tmp_path / "model", tmp_path / "packaged")
    served = mlflow.pyfunc.load_model(str(tmp_path / "packaged")).predict({"user": ["u3"]})
    assert list(served["item"]) == list(load_model(tmp_path / "model").recommend("u3")["item"])


class Decaying(Method):
    """It knows the validation items after its first epoch, and forgets them in its second."""

    wrap = None

    def __init__(self, config, data, device):
        super().__init__(config, data, device)
        self.table = TABLE.clone()

    def train_epoch(self, epoch, seed):
        self.table.copy_(TABLE)
        self.table[DATA.valid.users.tolist(), DATA.valid.items.tolist()] += 1 if epoch == 1 else -1
        return {"loss": 0.0}

    def current_scorer(self):
        return Decaying.wrap(self.table)

    def state_dict(self):
        return {"table": self.table}

    def load_state_dict(self, state):
        self.table.copy_(state["table"])


class Forgetful(Decaying):
    def state_dict(self):
        return {"table": TABLE}


class Holder:
    def __init__(self, table, extra=None):
        self.table, self.extra = table, extra

    def scores(self, users):
        return self.table[users]


def closure(table):
    return Function(lambda users: table[users])


@pytest.mark.parametrize("wrap", [Holder, closure, lambda table: Holder(table, threading.Lock())])
@pytest.mark.parametrize("resumed", [False, True])
def test_the_best_epoch_survives_further_training_and_a_checkpoint(wrap, resumed):
    Decaying.wrap, settings = wrap, SMALL | {"method": f"{__name__}:Decaying", "epochs": 3}
    trainer = Trainer(DATA, settings)
    first, _ = trainer.step(), trainer.step()
    if resumed:
        torch.save(trainer.state_dict(), file := io.BytesIO())
        trainer = Trainer(DATA, settings)
        trainer.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    trainer.step()
    assert trainer.validate(trainer.result().embeddings)["ndcg_at_8"] == first["ndcg_at_8"] > 0.99


def test_a_best_epoch_that_is_lost_is_an_error_and_not_the_last_epoch():
    Decaying.wrap = closure
    with pytest.raises(FairNegError, match="cannot be restored"):
        train(DATA, SMALL, method=f"{__name__}:Forgetful", epochs=2)


def test_a_module_is_scored_without_dropout_and_then_trains_with_it():
    trainer = Trainer(DATA, VAE)
    row, network = trainer.step(), trainer.method.network
    assert trainer.validate(network)["ndcg_at_5"] == row["ndcg_at_5"]
    assert all(part.training for part in network.modules())


@pytest.mark.parametrize(
    ("scorer", "error", "message"),
    [
        (Function(lambda users: TABLE[users, 1:]), FairNegError, r"the shape \(\d+, 59\)"),
        (Function(lambda users: None), FairNegError, "a NoneType"),
        (Function(lambda users: TABLE[users] * torch.nan), DivergedError, "NaN"),
        (TABLE, FairNegError, r"any object with scores\(users\)"),
    ],
)
def test_bad_scores_are_named(scorer, error, message):
    with pytest.raises(error, match=message):
        train_given(scorer)
