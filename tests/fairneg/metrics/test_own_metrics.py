"""A user's metric gets values, intervals and a say in the best epoch, as a built-in one does."""

import math
from collections import Counter
from pathlib import Path
from statistics import mean

import numpy as np
import pytest

from fairneg import FairNegError, InputError, Metric, load_model, plugins, save_model, train
from fairneg.metrics.sampling_error import SamplingError
from tests.support.datasets import biased_dataset
from tests.support.engines import ENGINES

DATA = biased_dataset(group_sizes=(24, 20, 16))
SMALL = {"method": "uns", "ks": [5, 8], "dim": 4, "epochs": 4, "lr": 0.05, "device": "cpu"}


class OwnRecall(Metric):
    name, range = "own_recall", (0, 1)

    def per_user(self, lists):
        assert self.data.test is None
        return lists.hits.sum(1) / lists.n_held_out


class OwnCoverage(Metric):
    name, range = "own_coverage", (0, 1)

    def value(self, lists):
        return len(set(lists.items.flat) - {-1}) / self.data.n_items


class Misses(Metric):
    name, higher_is_better = "misses", False

    def per_user(self, lists):
        return -1e9 * lists.hits.sum(1)


class Given(Metric):
    name = "given"

    def per_user(self, lists):
        return np.zeros(len(lists.users))


def named(*kinds):
    return [f"{__name__}:{kind.__name__}" for kind in kinds]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("rerank", [None, 0.1])
def test_copies_of_built_in_metrics_get_their_values_and_intervals(engine, rerank):
    result = train(DATA, SMALL, metrics=named(OwnRecall, OwnCoverage), engine=engine, rerank=rerank)
    for key in ("recall_at_5", "recall_at_8", "coverage_at_5", "coverage_at_8"):
        for values in (result.valid, result.test, *result.history):
            assert values[f"own_{key}"] == pytest.approx(values[key])
        # Re-ranking adds the error of its weights to the recalls that they were fitted to.
        if not (rerank and "recall" in key):
            intervals = result.test_interval
            assert intervals[f"own_{key}"] == pytest.approx(intervals[key], abs=1e-4)


def test_the_example_equals_its_definition_on_the_saved_models_lists(tmp_path):
    with plugins.searching(Path(__file__).parents[3] / "examples" / "own_parts"):
        result = train(DATA, SMALL, metrics="novelty:Novelty", rerank=0.1)
    save_model(result, tmp_path)
    users = [DATA.user_ids[user] for user in np.flatnonzero(DATA.test.counts)]
    counts = Counter(DATA.item_ids[item] for item in DATA.train.items)
    listed = load_model(tmp_path).recommend(users, 5, "train")["item"]
    bits = mean(-math.log2(max(counts[item], 1) / DATA.n_users) for item in listed)
    assert result.test["novelty_at_5"] == pytest.approx(bits)
    assert f"| Novelty@5 | {bits:.3f} (" in (tmp_path / "MODEL_CARD.md").read_text()


def test_any_scale_and_sign_gets_an_interval_that_is_stored():
    result = train(DATA, SMALL, metrics=named(Misses))
    stored = SamplingError.from_text(result.test_error.to_text()).intervals(result.test)
    expected = [-5e9 * end for end in reversed(result.test_interval["precision_at_5"])]
    assert stored["misses_at_5"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("name", "best"), [("misses", min), ("gini", min), ("map", max)])
def test_the_named_metric_selects_the_best_epoch(name, best):
    result = train(DATA, SMALL, metrics=named(Misses), epoch_metric=name, epochs=12)
    assert result.best_epoch == best(result.history, key=lambda row: row[f"{name}_at_5"])["epoch"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "ndcg"}, "name of another metric"),
        ({"name": "exposure"}, "name of another metric"),
        ({"name": "My metric"}, "needs a `name`"),
        ({"name": "hits_at_5"}, "needs a `name`"),
        ({"higher_is_better": "no"}, "invalid `higher_is_better`"),
        ({"range": (1, 0)}, "invalid `range`"),
        ({"per_user": Metric.per_user}, "Define per_user or value"),
    ],
)
def test_a_faulty_class_is_refused_before_training(change, message, monkeypatch):
    for key, value in change.items():
        monkeypatch.setattr(Given, key, value)
    with pytest.raises(InputError, match=f"metrics: .*{message}"):
        train(DATA, SMALL, metrics=named(Given), on_epoch=pytest.fail)


@pytest.mark.parametrize(
    ("formula", "message"),
    [(lambda lists: lists.hits, "the shape"), (lambda lists: lists.users * np.nan, "NaN")],
)
def test_faulty_values_are_named(formula, message, monkeypatch):
    monkeypatch.setattr(Given, "per_user", staticmethod(formula))
    with pytest.raises(FairNegError, match=f"Given.per_user returned {message}"):
        train(DATA, SMALL, metrics=named(Given))


@pytest.mark.parametrize(("name", "message"), [("ndcg_at_5", "'ndcg'"), ("user_gap", "no user")])
def test_an_epoch_metric_that_is_not_measured_is_refused(name, message):
    with pytest.raises(InputError, match=f"epoch_metric: .*{message}"):
        train(DATA, SMALL, epoch_metric=name)
