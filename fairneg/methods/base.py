"""The interface between the trainer and a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from fairneg.backbones.registry import find_backbone
from fairneg.data import Dataset
from fairneg.engines.base import StateDict
from fairneg.engines.gradient_norms import GradientNorms
from fairneg.engines.losses import Batch
from fairneg.engines.negatives import Negatives
from fairneg.engines.select import make_engine
from fairneg.errors import FairNegError
from fairneg.scorers import Embeddings, Scorer
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingValues

# About what one CPU core does in a second.
MULTIPLY_ADDS = 2.5e10
# The settings that only training by gradient steps uses.
BPR_SETTINGS = (
    "backbone",
    "lr",
    "layers",
    "batch_size",
    "max_batches",
    "negatives",
    "optimizer",
    "loss",
    "log_gradients",
)


class Method(ABC):
    """The base class of all training methods. Most extend `BprMethod` or `ClosedFormMethod`.

    The trainer seeds torch's random generators before construction and before every epoch.

    Args:
        config: The run's settings, including the fields of `Config`.
        data: The data set, without its test split.
        device: The torch device to train on.

    Attributes:
        name: The value of the `method` setting that selects a built-in method.
        Config: The method's settings, as a subclass of `TrainConfig`.
        defaults: Overrides of the defaults in `TrainConfig`.
        backbone_defaults: Further overrides, by backbone name.
        space: The default hyperparameter search space, in the notation of a spec.
        has_backbone: True if the method uses the `backbone` setting.
        is_baseline: True if reports mark the method as a baseline and test others against it.
        is_deterministic: True if the seed has no effect, so that a sweep runs one seed only.
        is_closed_form: True if the first epoch gives the final model.
        learns: False if the model does not depend on the data, so that it cannot be refitted.
        uses_epochs: True if the `epochs` setting changes the training, as in a schedule, and not
            only where it ends.
        uses_weights: True if the method learns from the data's event weights. Any other gets a
            warning on data that has them.
        unshared_settings: The settings that a spec's `base` and `space` do not apply to this
            method, because it ignores them or gives them another meaning.
        rerank_scale: What the scores behave like, which tells re-ranking how to weight them:
            `logit` or `probability`. With None it is chosen on the validation split.
        config: The run's settings.
        data: The data set, without its test split.
        device: The torch device to train on.
    """

    name: ClassVar[str]
    Config: ClassVar[type[TrainConfig]] = TrainConfig
    defaults: ClassVar[SettingValues] = {}
    backbone_defaults: ClassVar[dict[str, SettingValues]] = {}
    space: ClassVar[SettingValues] = {}
    has_backbone: ClassVar[bool] = False
    is_baseline: ClassVar[bool] = False
    is_deterministic: ClassVar[bool] = False
    is_closed_form: ClassVar[bool] = False
    learns: ClassVar[bool] = True
    uses_epochs: ClassVar[bool] = False
    uses_weights: ClassVar[bool] = False
    unshared_settings: ClassVar[tuple[str, ...]] = ()
    rerank_scale: ClassVar[Literal["logit", "probability"] | None] = None

    def __init__(self, config: Any, data: Dataset, device: torch.device) -> None:
        self.config, self.data, self.device = config, data, device

    @classmethod
    def defaults_on(cls, backbone: str) -> SettingValues:
        """Return the method's overrides of the default settings for one backbone.

        Args:
            backbone: The backbone's name.

        Returns:
            `defaults`, updated with the backbone's entry in `backbone_defaults`.
        """
        return cls.defaults | cls.backbone_defaults.get(backbone, {})

    @classmethod
    def objection(cls, data: Dataset) -> str | None:
        """Check whether the method supports a data set.

        Args:
            data: The data set to check.

        Returns:
            A sentence that says why the data set is unsupported, or None if it is supported.
        """
        return None

    @classmethod
    def peak_bytes(cls, config: Any, data: Dataset) -> int | None:
        """Estimate the memory of a run, from which a sweep decides how many runs share a GPU.

        Args:
            config: The run's settings.
            data: The data set.

        Returns:
            An upper estimate of the bytes of the method's tensors, with one copy of the model but
                without evaluation, or a backbone and its optimizer. None, the default, assumes
                training by gradient steps and nothing else.
        """
        return None

    @classmethod
    def expected_seconds(cls, config: Any, data: Dataset) -> tuple[float, float]:
        """Guess the speed on one CPU core. A sweep shows its time left by this until runs end.

        Args:
            config: The run's settings.
            data: The data set.

        Returns:
            The seconds of one epoch, and of ranking the catalogue for one user.
        """
        negatives = config.shared_negatives if config.loss == "softmax" else 0
        per_triple = config.dim * (200 + 3 * negatives)
        epoch = len(data.train) * config.negatives * per_triple
        return epoch / MULTIPLY_ADDS, data.n_items * (config.dim + 16) / MULTIPLY_ADDS

    @property
    def warm_up_epochs(self) -> int:
        """The number of initial epochs before the method takes effect, such as pretraining.

        Patience is counted only after them. A warm-up epoch is the best epoch only while it is the
        last one that was validated.
        """
        return 0

    @abstractmethod
    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        """Train for one epoch.

        Args:
            epoch: The epoch's number, counted from 1.
            seed: A seed for this epoch's sampling and shuffling.

        Returns:
            `loss`, and any other values to log. A non-finite value counts as divergence.
        """

    def embeddings(self) -> Embeddings:
        """Return the current final embeddings. Override this or `current_scorer`.

        Returns:
            The user and item embeddings, detached from autograd.

        Raises:
            FairNegError: The model is another kind of scorer.
        """
        is_defined = type(self).current_scorer is not Method.current_scorer
        if is_defined and isinstance(scorer := self.current_scorer(), Embeddings):
            return scorer
        raise FairNegError(f"{self.config.method} has no embeddings. Use current_scorer() instead.")

    def current_scorer(self) -> Scorer:
        """Return the model to evaluate and save. The trainer copies it if its epoch is the best.

        Returns:
            Any object with `scores(users)`, such as an `nn.Module`. By default, `embeddings()`.
        """
        return self.embeddings()

    def adapt(self, valid: Mapping[str, float] | None) -> dict[str, float]:
        """Update the method's own state after an epoch, such as its sampling distribution.

        Args:
            valid: The epoch's validation metrics, or None if `eval_every` skipped validation.

        Returns:
            Values to add to the epoch's row of the history.
        """
        return {}

    @abstractmethod
    def state_dict(self) -> StateDict:
        """Return the state to save in a checkpoint.

        Returns:
            Everything that training changes, as tensors and plain Python values.
        """

    @abstractmethod
    def load_state_dict(self, state: StateDict) -> None:
        """Resume from a checkpoint.

        Args:
            state: A value returned by `state_dict`.
        """


class BprMethod(Method):
    """Trains a backbone on sampled triples. Override `negatives`, `loss` or `penalty`.

    Args:
        config: The run's settings, including the fields of `Config`.
        data: The data set, without its test split.
        device: The torch device to train on.

    Attributes:
        needs_items: Set it to True if `loss` or `penalty` reads `batch.items`.
        model: The `Backbone` instance.
        engine: The engine that samples triples and trains `model`.
        item_groups: The (items,) `item_groups` of the data, on the device.
    """

    has_backbone = True
    rerank_scale = "logit"
    needs_items: ClassVar[bool] = False

    def __init__(self, config: Any, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        self.model = find_backbone(config.backbone)(config, data).to(device)
        self.engine = make_engine(config, data, self.model)
        self.item_groups = torch.tensor(data.item_groups, device=device).long()

    def negatives(self) -> Negatives | Sequence[Negatives]:
        """Return the negative sampling distribution for the next epoch.

        Returns:
            One distribution, or the components of a mixture. The default is uniform.
        """
        return Negatives()

    def loss(self, batch: Batch) -> Tensor:
        """Compute the ranking loss of one batch. The L2 term and any penalty are added to it.

        An override is differentiated by autograd, which is slower than the built-in losses.

        Args:
            batch: The batch's triples and their final embeddings.

        Returns:
            The scalar to minimise. By default, the loss that the `loss` setting names.
        """
        return self.engine.loss(batch)

    def _checked_loss(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        if not (isinstance(loss, Tensor) and loss.numel() == 1 and loss.requires_grad):
            raise FairNegError(
                f"The loss() of {self.config.method} should return one number as a tensor, "
                "computed from the batch's embeddings, such as the mean over its triples."
            )
        return loss.reshape(())

    def penalty(self, batch: Batch) -> Tensor | None:
        """Compute an extra loss term for one batch.

        Args:
            batch: The batch's triples and their final embeddings.

        Returns:
            A scalar tensor to add to the batch's loss, or None for no penalty.
        """
        return None

    def penalises(self, epoch: int) -> bool:
        """Decide whether `penalty` applies in an epoch.

        Args:
            epoch: The epoch's number, counted from 1.

        Returns:
            True if it applies. By default it does in every epoch, if the class overrides it.
        """
        return type(self).penalty is not BprMethod.penalty

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        """Sample triples with `negatives`, and take one optimizer step per batch.

        Args:
            epoch: The epoch's number, counted from 1.
            seed: The seed for sampling and shuffling the triples.

        Returns:
            The mean `loss` and its terms, and with `log_gradients`, each group's gradient norms.

        Raises:
            FairNegError: `negatives` returned an invalid distribution.
        """
        triples = self.engine.sample(self.negatives(), seed)
        penalty = self.penalty if self.penalises(epoch) else None
        loss = None if type(self).loss is BprMethod.loss else self._checked_loss
        needs_items = self.needs_items and bool(penalty or loss)
        if not self.config.log_gradients:
            return self.engine.fit(triples, penalty, needs_items, loss)
        norms = GradientNorms(self.data, self.item_groups, penalty, loss or self.engine.loss)
        return self.engine.fit(triples, norms.observe, needs_items, loss) | norms.report()

    def embeddings(self) -> Embeddings:
        """Return the backbone's current final embeddings.

        Returns:
            The user and item embeddings, detached. The next epoch may overwrite them.
        """
        return self.engine.embeddings()

    def state_dict(self) -> StateDict:
        """Return the state to save in a checkpoint. Extend it if a subclass has its own state.

        Returns:
            The backbone's weights and the optimizer's state, under the key `engine`.
        """
        return {"engine": self.engine.state_dict()}

    def load_state_dict(self, state: StateDict) -> None:
        """Resume from a checkpoint.

        Args:
            state: A value returned by `state_dict`.
        """
        self.engine.load_state_dict(state["engine"])
