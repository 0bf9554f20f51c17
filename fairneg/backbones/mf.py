"""Matrix factorisation (Rendle et al. 2009)."""

from torch import Tensor

from fairneg.backbones.base import Backbone


class MatrixFactorisation(Backbone):
    """Matrix factorisation: the final embeddings are the base embeddings."""

    name = "mf"
    is_lookup = True

    def forward(self) -> Tensor:
        return self.table
