"""Matrix factorisation (Rendle et al. 2009)."""

from torch import Tensor

from fairneg.backbones.base import Backbone
from fairneg.settings.config import TrainConfig


class MatrixFactorisation(Backbone):
    """Matrix factorisation: the final embeddings are the base embeddings."""

    name = "mf"
    is_lookup = True

    @staticmethod
    def unused_settings(config: TrainConfig) -> dict[str, str]:
        return {"layers": "`backbone: mf` has no layers, unlike `backbone: lightgcn`"}

    def forward(self) -> Tensor:
        return self.table
