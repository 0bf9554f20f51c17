"""The outcome of one training run."""

from dataclasses import dataclass, field
from typing import Any

from fairneg.data import Dataset, Interactions
from fairneg.metrics.group_values import GroupValues
from fairneg.metrics.sampling_error import SamplingError
from fairneg.reranking.weights import Reranking
from fairneg.scorers import Scorer
from fairneg.settings.config import TrainConfig
from fairneg.settings.protocols import protocol_of

Epoch = dict[str, float]


@dataclass(frozen=True)
class Result:
    """The outcome of one training run.

    Attributes:
        config: The run's settings, with all defaults filled in.
        seed: The run's seed.
        best_epoch: The epoch selected on the validation split, counted from 1.
        valid: The best epoch's validation metrics, with keys such as `ndcg_at_20`. With `rerank`,
            they are the cross-fitted metrics of the re-ranked lists.
        test: The best epoch's test metrics, or None if the data set has no test split.
        history: One row per epoch, as `Trainer.step` returns them.
        embeddings: The best epoch's model, without group weights: a `Scorer`, such as
            `Embeddings`, or `ItemSimilarity` for `ease`. With `refit_for_test`, the second model.
        data: The data set that the run used.
        reranking: The group weights, if the `rerank` setting asked for them.
        test_error: The bootstrap over users that `test_interval` comes from.
        engine: The engine that the run used, which `auto` or a fallback may have chosen.
        device: The torch device that it used.
        is_refit: Whether `refit` has replaced the model by one that saw all interactions.
        test_by_group: Each item group's share of exposure and its recall on the test split. Beyond
            1,000 groups, `test` has no keys for them.
    """

    config: TrainConfig
    seed: int
    best_epoch: int
    valid: dict[str, float]
    test: dict[str, float] | None
    history: list[Epoch] = field(repr=False)
    embeddings: Scorer = field(repr=False)
    data: Dataset = field(repr=False)
    reranking: Reranking | None = field(default=None, repr=False)
    test_error: SamplingError | None = field(default=None, repr=False)
    engine: str | None = None
    device: str | None = None
    is_refit: bool = False
    test_by_group: GroupValues | None = field(default=None, repr=False)

    @property
    def is_refit_for_test(self) -> bool:
        """Whether the test split scored a second model, which also saw the validation split."""
        return self.config.refit_for_test and self.data.test is not None

    @property
    def fitted_splits(self) -> dict[str, Interactions]:
        """The data's splits by name, with all that `embeddings` was fitted on as `train`."""
        splits = self.data.splits
        if self.is_refit:
            return {"train": self.data.all_interactions()}
        if self.is_refit_for_test:
            return {"train": self.data.train.union(self.data.valid), "test": splits["test"]}
        return splits

    @property
    def test_interval(self) -> dict[str, list[float]] | None:
        """Each test metric's 95% interval over the sample of users, for this one seed."""
        return self.test_error.intervals(self.test) if self.test and self.test_error else None

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to JSON-serialisable values.

        Returns:
            All attributes except `embeddings`, `test_error` and `test_by_group`, with `data`
                reduced to its name and fingerprint.
        """
        return {
            "data": {"name": self.data.name, "fingerprint": self.data.fingerprint},
            "config": self.config.model_dump(mode="json"),
            "seed": self.seed,
            "engine": self.engine,
            "device": self.device,
            "best_epoch": self.best_epoch,
            "refit": self.is_refit,
            "protocol": protocol_of(vars(self.config)),
            "valid": self.valid,
            "test": self.test,
            "test_interval": self.test_interval,
            "reranking": self.reranking
            and self.reranking.to_dict(self.data.group_names, self.data.user_group_names),
            "history": self.history,
        }
