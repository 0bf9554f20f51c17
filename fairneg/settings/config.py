"""The settings that every method shares. A method's own settings extend this class."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from fairneg.settings.config_errors import Settings


class TrainConfig(Settings):
    """The settings of one training run. A backbone or a method may override these defaults.

    Subclass it to add settings for your own method or backbone. Instances are immutable, and
    reject unknown keys, NaN and infinity.

    Attributes:
        trade_offs: The settings that trade utility for fairness. Their best value for either is
            at an end of any range, so a sweep does not advise a wider one.
    """

    trade_offs: ClassVar[tuple[str, ...]] = ("max_disparity", "rerank")

    method: str = "fairneg"
    """A built-in method, or `module:Class` for your own."""
    backbone: str = "mf"
    """`mf`, `lightgcn`, or `module:Class` for your own."""
    dim: int = Field(60, ge=1, le=4096)
    """Embedding size."""
    l2: float = Field(0.025, ge=0, le=1e6)
    """L2 regularisation: the weight of the squared norms of a batch's base embeddings."""
    lr: float = Field(0.01, gt=0)
    """Adam's learning rate."""
    layers: int = Field(3, ge=1, le=16)
    """Number of LightGCN propagation layers; MF ignores it."""
    batch_size: int = Field(1024, ge=1, le=2**24)
    """Number of (user, positive, negative) triples per optimizer step."""
    max_batches: int | None = Field(None, ge=1)
    """Limit on an epoch's steps, which keeps its cost linear. Batches and `lr` grow to meet it."""
    negatives: int = Field(1, ge=1, le=256)
    """Number of negatives sampled per training interaction in each epoch."""
    loss: Literal["bpr", "softmax"] = "bpr"
    """The ranking loss of a backbone: BPR on dot products, or a sampled softmax on cosines."""
    temperature: float = Field(0.1, ge=1e-3, le=1e3)
    """The temperature of `loss: softmax`."""
    shared_negatives: int = Field(128, ge=1, le=8192)
    """In `loss: softmax`, a batch's triples share their negatives in runs of this many."""
    epochs: int = Field(100, ge=1, le=100_000)
    """Maximum number of epochs."""
    patience: int = Field(20, ge=0)
    """Stop after this many epochs without progress on validation; 0 never stops early."""
    ks: tuple[Annotated[int, Field(ge=1, strict=True)], ...] = Field((20, 30), min_length=1)
    """Cutoffs k of the top-k metrics. The first one selects the best epoch."""
    metrics: tuple[str, ...] = ()
    """Metrics of your own, each as `module:Class`. The built-in ones are always computed."""
    epoch_metric: str = "f1"
    """The name of the validation metric that selects the best epoch, at the first k."""
    optimizer: Literal["adam", "sparse_adam"] = "adam"
    """`sparse_adam` updates only the embeddings that get a gradient from the batch."""
    max_disparity: float | None = Field(None, ge=0)
    """Limit on the best epoch's validation Recall-Disp. If no epoch meets it, the closest wins."""
    rerank: float | None = Field(None, ge=0)
    """After training, weight the item groups so that the disparity is within this bound."""
    rerank_for: Literal["recall", "exposure", "intersection", "exposure_floor"] = "recall"
    """The disparity that `rerank` bounds at the first k. With `exposure_floor`, it is the floor."""
    mask_valid: bool = False
    """Also exclude validation items from the test rankings. The paper does not."""
    refit_for_test: bool = False
    """Test a second fit, on the training and validation splits, with the items of both excluded."""
    eval_every: int = Field(1, ge=1)
    """Number of epochs between validations. The last epoch is always validated."""
    eval_users: int | None = Field(None, ge=1)
    """Validate on a fixed sample of this many users. The test split always uses all."""
    log_gradients: bool = False
    """Report each group's positive and negative gradient norms per epoch."""
    device: str = Field("auto", pattern=r"^[a-z_]+(:[0-9]+)?$")
    """A torch device. `auto` is CUDA if torch can use it, otherwise the CPU."""
    threads: int = Field(1, ge=1, le=1024)
    """Number of CPU threads. A sweep sets it from the CPUs allocated to the run."""
    engine: Literal["auto", "torch", "fused", "triton"] = "auto"
    """`auto` is `fused` kernels on a CPU, and `triton` kernels on a GPU. `torch` runs anywhere."""

    def batch_size_for(self, n_interactions: int) -> int:
        """Apply `max_batches` to `batch_size`.

        Args:
            n_interactions: The size of the training split.

        Returns:
            The number of triples per optimizer step.
        """
        if self.max_batches is None:
            return self.batch_size
        return max(self.batch_size, -(-n_interactions * self.negatives // self.max_batches))

    def unused_settings(self) -> dict[str, str]:
        """Name the settings that cannot affect a run with this config. A sweep skips them.

        Extend it in your own config. It holds for the method whose class body names that config,
        and not for subclasses of either, since they may use what their parent ignores.

        Returns:
            By setting, the reason as a clause, such as `"sampler is softmax"`.
        """
        unused = {
            "threads": "a sweep takes it from `resources.cpus`",
            "log_gradients": "it only adds to the logs",
        }
        if self.loss == "bpr":
            for key in ("temperature", "shared_negatives"):  # A plugin may have its own.
                if (
                    type(self).model_fields[key].description
                    == TrainConfig.model_fields[key].description
                ):
                    unused[key] = "only `loss: softmax` uses it"
        if self.rerank is None:
            unused["rerank_for"] = "nothing is re-ranked without `rerank`"
        if self.eval_every >= self.epochs:
            reason = f"with `epochs: {self.epochs}`, only the last epoch is validated"
            unused |= dict.fromkeys(("eval_every", "patience"), reason)
        elif not 0 < self.patience < self.epochs - 1:
            unused["patience"] = f"no such patience stops a run with `epochs: {self.epochs}` early"
        return unused

    @field_validator("ks", mode="before")
    @classmethod
    def _parse_ks(cls, value: Any) -> Any:
        if isinstance(value, str) and value.replace(",", "").replace(" ", "").isdecimal():
            return [int(k) for k in value.replace(",", " ").split()]
        return [value] if isinstance(value, int) else value

    @field_validator("metrics", mode="before")
    @classmethod
    def _parse_metrics(cls, value: Any) -> Any:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("ks")
    @classmethod
    def _deduplicate_ks(cls, ks: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(dict.fromkeys(ks))
