"""The base class of all backbones."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor, nn

from fairneg.data import Dataset
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import SettingValues


class Backbone(nn.Module, ABC):
    """A model that scores a (user, item) pair by the dot product of their final embeddings.

    A subclass implements `forward`, which computes the final embeddings from `table`.

    Args:
        config: The run's settings, including the fields of `Config`.
        data: The data set, without its test split.

    Attributes:
        table: The (users + items, dim) trainable base embeddings, users first, Xavier-initialised.
        n_users: The number of users, which is also the row of the first item in `table`.
        name: The value of the `backbone` setting that selects a built-in backbone.
        Config: A subclass of `TrainConfig`, if the backbone has settings of its own.
        defaults: Overrides of the defaults in `TrainConfig`.
        is_lookup: True if `forward` returns `table` itself, so that a batch needs only its rows.
    """

    name: ClassVar[str]
    Config: ClassVar[type[TrainConfig]] = TrainConfig
    defaults: ClassVar[SettingValues] = {}
    is_lookup: ClassVar[bool] = False

    def __init__(self, config: TrainConfig, data: Dataset) -> None:
        super().__init__()
        self.n_users = data.n_users
        table = torch.empty(data.n_users + data.n_items, config.dim)
        nn.init.xavier_uniform_(table[: data.n_users])
        nn.init.xavier_uniform_(table[data.n_users :])
        self.table = nn.Parameter(table)

    @staticmethod
    def unused_settings(config: TrainConfig) -> dict[str, str]:
        """Name the settings that this backbone ignores, as `TrainConfig.unused_settings` does.

        Args:
            config: A run's settings.

        Returns:
            By setting, the reason as a clause. It does not hold for subclasses.
        """
        return {}

    @abstractmethod
    def forward(self) -> Tensor:
        """Compute the final embeddings.

        Returns:
            A (users + items, dim) tensor, users first.
        """
