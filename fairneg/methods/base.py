"""The interface between the trainer and a method."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from fairneg.backbones.registry import find_backbone
from fairneg.config import TrainConfig
from fairneg.data import Dataset
from fairneg.engines.base import Batch, Embeddings
from fairneg.engines.gradient_norms import GradientNorms
from fairneg.engines.select import make_engine
from fairneg.negatives import Negatives


class Method(ABC):
    """A way to train user and item embeddings. Most methods extend BprMethod instead.

    Torch's generators are seeded around construction and around every epoch.

    Attributes:
        Config: The method's settings: a subclass of TrainConfig.
        defaults: Changes to the shared defaults.
        backbone_defaults: Further changes, by the name of the backbone.
        space: What a sweep searches by default, in the notation of a spec.
        has_backbone: Whether the `backbone` setting has any effect.
        is_baseline: Whether a report marks it as a baseline, and tests other methods against it.
    """

    name: ClassVar[str]
    Config: ClassVar[type[TrainConfig]] = TrainConfig
    defaults: ClassVar[dict[str, Any]] = {}
    backbone_defaults: ClassVar[dict[str, dict[str, Any]]] = {}
    space: ClassVar[dict[str, Any]] = {}
    has_backbone: ClassVar[bool] = False
    is_baseline: ClassVar[bool] = False

    def __init__(self, config: Any, data: Dataset, device: torch.device) -> None:
        self.config, self.data, self.device = config, data, device

    @classmethod
    def defaults_on(cls, backbone: str) -> dict[str, Any]:
        """The method's changes to the defaults, on one backbone."""
        return cls.defaults | cls.backbone_defaults.get(backbone, {})

    @classmethod
    def objection(cls, data: Dataset) -> str | None:
        """Why the method cannot run on `data`, as a sentence; None if it can."""
        return None

    @property
    def warm_up_epochs(self) -> int:
        """How many first epochs do not yet show the method.

        Patience starts after them. One is chosen only if it is the last that was validated.
        """
        return 0

    @abstractmethod
    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        """Train for one epoch, counted from 1. Return `loss`, and anything else to log."""

    @abstractmethod
    def embeddings(self) -> Embeddings:
        """The current final embeddings, without gradients."""

    def adapt(self, valid: Mapping[str, float] | None) -> dict[str, float]:
        """React to the epoch that has ended, and return anything to log.

        `valid` holds its validation metrics, or None if `eval_every` skipped them.
        """
        return {}

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """All that training changes, as tensors and plain Python values."""

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from `state_dict()`."""


class BprMethod(Method):
    """A backbone trained by BPR. Override `negatives`, `penalty`, or both.

    Attributes:
        needs_items: Whether `penalty` reads `batch.items`.
    """

    has_backbone = True
    needs_items: ClassVar[bool] = False

    def __init__(self, config: Any, data: Dataset, device: torch.device) -> None:
        super().__init__(config, data, device)
        self.model = find_backbone(config.backbone)(config, data).to(device)
        self.engine = make_engine(config, data, self.model)
        self.item_groups = torch.tensor(data.item_groups, device=device).long()

    def negatives(self) -> Negatives | Sequence[Negatives]:
        """This epoch's distribution of negatives, or a mixture of several."""
        return Negatives()

    def penalty(self, batch: Batch) -> Tensor | None:
        """A scalar to add to a batch's loss."""
        return None

    def penalises(self, epoch: int) -> bool:
        """Whether `penalty` applies in this epoch."""
        return type(self).penalty is not BprMethod.penalty

    def train_epoch(self, epoch: int, seed: int) -> dict[str, float]:
        triples = self.engine.sample(self.negatives(), seed)
        penalty = self.penalty if self.penalises(epoch) else None
        needs_items = self.needs_items and penalty is not None
        if not self.config.log_gradients:
            return self.engine.fit(triples, penalty, needs_items)
        norms = GradientNorms(self.data, self.item_groups, penalty)
        return self.engine.fit(triples, norms.observe, needs_items) | norms.report()

    def embeddings(self) -> Embeddings:
        return self.engine.embeddings()

    def state_dict(self) -> dict[str, Any]:
        return {"engine": self.engine.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.engine.load_state_dict(state["engine"])
