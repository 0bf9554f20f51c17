"""The settings that every method shares. A method's own settings extend this class."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from fairneg.config_errors import Settings


class TrainConfig(Settings):
    """How one model is trained. A backbone or a method may change these defaults."""

    method: str = "fairneg"
    """A built-in method, or `module:Class` for your own."""
    backbone: str = "mf"
    """`mf`, `lightgcn`, or `module:Class` for your own."""
    dim: int = Field(60, ge=1, le=4096)
    """Embedding size."""
    l2: float = Field(0.025, ge=0, le=1e6)
    """Weight of the squared norms of a batch's base embeddings."""
    lr: float = Field(0.01, gt=0)
    """Adam's learning rate."""
    layers: int = Field(3, ge=1, le=16)
    """LightGCN's propagation layers; MF ignores it."""
    batch_size: int = Field(1024, ge=1, le=2**24)
    """Triples per optimizer step."""
    negatives: int = Field(1, ge=1, le=256)
    """Triples drawn per training interaction and epoch."""
    epochs: int = Field(100, ge=1, le=100_000)
    """The most epochs to train."""
    patience: int = Field(20, ge=0)
    """Stop after this many epochs without progress on validation; 0 never stops early."""
    ks: tuple[Annotated[int, Field(ge=1, strict=True)], ...] = Field((20, 30), min_length=1)
    """List lengths to evaluate. The first one chooses the epoch, by validation F1."""
    optimizer: Literal["adam", "sparse_adam"] = "adam"
    """`sparse_adam` steps only the embeddings that a batch's gradient reaches."""
    max_disparity: float | None = Field(None, ge=0)
    """Choose among the epochs within this validation Recall-Disp, or the nearest if none is."""
    mask_valid: bool = False
    """Also leave validation items out of the test lists. The paper does not."""
    eval_every: int = Field(1, ge=1)
    """Validate every this many epochs, and after the last."""
    eval_users: int | None = Field(None, ge=1)
    """Validate on a fixed sample of this many users. The test split always uses all."""
    log_gradients: bool = False
    """Report each group's positive and negative gradient norms per epoch."""
    device: str = Field("auto", pattern=r"^[a-z_]+(:[0-9]+)?$")
    """A torch device. `auto` is CUDA where there is one, else the CPU."""
    threads: int = Field(1, ge=1, le=1024)
    """CPU threads. In a sweep they follow the run's CPU share."""
    engine: Literal["auto", "torch", "fused"] = "auto"
    """`fused` is the compiled CPU path, which `auto` takes on a CPU."""

    @field_validator("ks", mode="before")
    @classmethod
    def _one_k_or_several(cls, value: Any) -> Any:
        if isinstance(value, str) and value.replace(",", "").replace(" ", "").isdecimal():
            return [int(k) for k in value.replace(",", " ").split()]
        return [value] if isinstance(value, int) else value

    @field_validator("ks")
    @classmethod
    def _each_k_once(cls, ks: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(ks))
