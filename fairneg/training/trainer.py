"""Train one run: one method on one data set with one seed."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import torch

from fairneg.data import Dataset, load_data
from fairneg.data.load import Source
from fairneg.engines.base import StateDict
from fairneg.errors import FairNegError, InputError
from fairneg.evaluation import Evaluator
from fairneg.methods.base import BprMethod, Method
from fairneg.methods.registry import find_method
from fairneg.reranking.policies import FLOOR, bound_problem
from fairneg.reranking.weights import Reranking
from fairneg.scorers import Scorer
from fairneg.settings.config import TrainConfig
from fairneg.system.runtime import computing, derive_seed
from fairneg.training.best_epoch import EpochChooser
from fairneg.training.best_scorer import BestScorer
from fairneg.training.resolve_config import (
    check_config_for_data,
    choose_device,
    require_training_memory,
    resolve,
    warn_of_unused_weights,
)
from fairneg.training.result import Epoch, Result
from fairneg.training.retraining import require_finite, retrain

if TYPE_CHECKING:
    from fairneg.reranking.floor_reranker import FloorReranker
    from fairneg.reranking.reranker import Reranker

log = logging.getLogger(__name__)


def _new_method(config: TrainConfig, data: Dataset, seed: int, device: torch.device) -> Method:
    with computing(config.threads, derive_seed(seed, 0, 0), device):
        return find_method(config.method)(config, data.without_test(), device)


class Trainer:
    """Trains one model, epoch by epoch. The same data, settings and seed give the same result.

    Call `step` until `done` is true, then call `result`. The function `train` runs that loop.

    Args:
        data: The data set, as `load_data` returns it.
        settings: A mapping of training settings such as `method` and `dim`, or a complete config.
        seed: Determines the initial weights, the negatives and the order of the triples.

    Attributes:
        config: The run's settings, with all defaults filled in.
        data: The data set.
        seed: The run's seed.
        device: The torch device that the run uses.
        engine: The name of the engine that it uses there.
        method: The `Method` instance that holds the model. It never sees the test split.
        validate: A callable that returns the validation metrics of a model.
        chooser: Tracks the best `epoch` so far and its `valid` metrics.
        history: One row per completed epoch.
        done: True once `epochs` is reached or early stopping has ended the run.

    Raises:
        InputError: A setting or the seed is invalid, the method or a split is unusable with this
            data, or the run cannot fit in memory.
    """

    def __init__(
        self, data: Dataset, settings: Mapping[str, Any] | TrainConfig, seed: int = 0
    ) -> None:
        if isinstance(seed, bool) or not hasattr(seed, "__index__") or seed < 0:
            raise InputError(f"The seed should be a whole number of 0 or more, got {seed!r}.")
        self.config = settings if isinstance(settings, TrainConfig) else resolve(settings)
        check_config_for_data(self.config, data)
        self.data, self.seed, self.device = data, int(seed), choose_device(self.config)
        if self.device.type == "cpu":
            require_training_memory(self.config, data)
        self.history: list[Epoch] = []
        self.chooser = EpochChooser(self.config)
        self.done = False
        self.validate = Evaluator(self.config, data, "valid", self.device)
        # Built now, so that a test split that cannot be evaluated is rejected before training.
        self._test = None
        if data.test is not None:
            self._test = Evaluator(self.config, data, "test", self.device)
        # No reference to the trainer, so that its memory is freed without the garbage collector.
        new_method = partial(_new_method, self.config, data, self.seed, self.device)
        self.method = new_method()
        self._best = BestScorer(self.method, new_method)
        self._refitted: dict[int, Scorer] = {}
        engine = self.method.engine if isinstance(self.method, BprMethod) else self.validate.ranker
        self.engine = engine.name

    @property
    def best(self) -> Scorer | None:
        """The best epoch's model, or None before the first validation."""
        return self._best.get()

    def _computing(self, epoch: int) -> AbstractContextManager[None]:
        return computing(self.config.threads, derive_seed(self.seed, epoch, 0), self.device)

    def step(self) -> Epoch:
        """Train one epoch of the paper's Algorithm 1, and validate it if `eval_every` says so.

        Returns:
            The new row of `history`: `epoch`, `seconds`, the losses, the validation metrics if
                they were computed, and any values that the method logs.

        Raises:
            DivergedError: The loss or the embeddings overflowed or became NaN.
        """
        config, method, epoch = self.config, self.method, len(self.history) + 1
        started = time.perf_counter()
        with self._computing(epoch):
            # Lines 3 to 7: with p fixed, draw negatives and train the model.
            losses = method.train_epoch(epoch, derive_seed(self.seed, epoch, 1))
            scorer = method.current_scorer()
            require_finite(method, epoch, self.seed, losses, scorer)

            is_last = epoch >= config.epochs or method.is_closed_form
            valid = self.validate(scorer) if is_last or epoch % config.eval_every == 0 else None

            # Lines 8 and 9: with the model fixed, update the group distribution p.
            adaptation = method.adapt(valid)

            # Line 10: keep the best epoch, and stop when there is no more progress.
            if valid is not None:
                if self.chooser.epoch <= method.warm_up_epochs:
                    self.chooser.reset()  # Any later epoch replaces a warm-up epoch.
                if self.chooser.update(epoch, valid):
                    self._best.keep(scorer)
                self.done = is_last or self.chooser.out_of_patience(epoch)
        seconds = time.perf_counter() - started
        self.history.append(
            {"epoch": epoch, "seconds": seconds} | losses | (valid or {}) | adaptation
        )
        return self.history[-1]

    def _best_scorer(self) -> Scorer:
        if (best := self.best) is None:
            raise FairNegError("No epoch has been validated yet: call step() first.")
        return best

    def _untested_result(self) -> Result:
        return Result(
            config=self.config,
            seed=self.seed,
            best_epoch=self.chooser.epoch,
            valid=self.chooser.valid,
            test=None,
            history=list(self.history),
            embeddings=self._best_scorer(),
            data=self.data,
            engine=self.engine,
            device=str(self.device),
        )

    def _final_scorer(self) -> Scorer:
        """Return the model that is tested and saved: the best epoch's, or its refit."""
        run = self._untested_result()
        if not run.is_refit_for_test:
            return run.embeddings
        if run.best_epoch not in self._refitted:
            self._refitted = {run.best_epoch: retrain(run, self.data, run.fitted_splits["train"])}
        return self._refitted[run.best_epoch]

    def _reranker(self) -> "Reranker | FloorReranker":
        from fairneg.reranking.floor_reranker import FloorReranker  # Lazy: numba is slow.
        from fairneg.reranking.reranker import Reranker

        if self.config.rerank_for == FLOOR:
            return FloorReranker(self._best_scorer(), self.validate)
        scale, parity = self.method.rerank_scale, self.config.rerank_for
        return Reranker(self._best_scorer(), self.validate, scale, parity)

    def rerank(self, bounds: Sequence[float], *, jackknife: bool = False) -> list[Reranking]:
        """Re-rank the best epoch so far for several bounds, which traces its trade-off curve.

        Args:
            bounds: Limits on the disparity that the `rerank_for` setting names, or floors.
            jackknife: Add the noise of the weights to the test intervals of exposure metrics and of
                your own, which are too narrow without it. It ranks the test split five more times.
                `train` and sweeps do so.

        Returns:
            For each bound, the group weights with their validation metrics, and their test metrics
                if the data set has a test split. Each equals that of a run with `rerank` at it.

        Raises:
            InputError: A bound is not a number of 0 or more, or cannot apply to the data.
            FairNegError: No epoch has been validated yet.
        """
        if isinstance(bounds, str) or not isinstance(bounds, Iterable):
            raise InputError(f"The bounds should be a list, such as [0, 0.1], got {bounds!r}.")
        for bound in (bounds := list(bounds)):
            if isinstance(bound, bool) or not (isinstance(bound, Real) and 0 <= bound < math.inf):
                raise InputError(f"A bound should be a number of 0 or more, got {bound!r}.")
        bounds = [float(bound) for bound in bounds]
        if problem := bound_problem(self.data, self.config.rerank_for, bounds, self.config.ks[0]):
            raise InputError(f"The model cannot be re-ranked: {problem}")
        with self._computing(epoch=0):
            if not bounds:
                return []
            return self._reranker().rerank(bounds, self._test, self._final_scorer(), jackknife)

    def reranked_ndcg(self, bound: float) -> float:
        """Estimate quickly how well the best epoch so far would re-rank, for pruning.

        Args:
            bound: A limit on the disparity that the `rerank_for` setting names.

        Returns:
            The validation NDCG at the first k within the bound. It is not cross-fitted.

        Raises:
            FairNegError: No epoch has been validated yet.
        """
        with self._computing(epoch=0):
            return self._reranker().estimate_ndcg(bound)

    def result(self, *, jackknife: bool = False) -> Result:
        """Evaluate the best epoch so far on the test split, if the data set has one.

        With the `rerank` setting, the group weights are fitted first. With `refit_for_test`, the
        model is trained again first. Only this method and `rerank` compute test metrics.

        Args:
            jackknife: As for `rerank`.

        Returns:
            The run's result. Further training does not change it.

        Raises:
            FairNegError: No epoch has been validated yet.
        """
        best, valid = self._final_scorer(), self.chooser.valid
        test = test_error = by_group = reranking = None
        if self.config.rerank is not None:
            (reranking,) = self.rerank([self.config.rerank], jackknife=jackknife)
            valid, test, test_error = reranking.valid, reranking.test, reranking.test_error
            by_group = reranking.test_by_group
        elif self._test is not None:
            with self._computing(epoch=0):
                tally = self._test.tally_all(best, bootstrap=True)
                test, test_error = self._test.metrics(tally), self._test.sampling_error(tally)
                by_group = self._test.group_values(tally)
        tested = replace(self._untested_result(), embeddings=best, reranking=reranking)
        return replace(
            tested, valid=valid, test=test, test_error=test_error, test_by_group=by_group
        )

    def state_dict(self) -> StateDict:
        """Return a checkpoint from which training resumes bit for bit.

        Returns:
            Tensors and plain Python values. The tensors are not copies, so save them before the
                next `step`.
        """
        return {
            "method": self.method.state_dict(),
            "chooser": self.chooser.state_dict(),
            **self._best.state_dict(),
            "history": list(self.history),
            "done": self.done,
        }

    def load_state_dict(self, state: StateDict) -> None:
        """Resume from a checkpoint.

        Args:
            state: The `state_dict` of a trainer with the same data, settings and seed.
        """
        self.method.load_state_dict(state["method"])
        self.chooser.load_state_dict(state["chooser"])
        self._best.load_state_dict(state)
        self.history, self.done = list(state["history"]), state["done"]


def train(
    data: Source,
    settings: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    on_epoch: Callable[[Epoch], None] | None = None,
    **more_settings: Any,
) -> Result:
    """Train one model in this process, without Ray.

    Args:
        data: A `Dataset`, or any source that `load_data` accepts.
        settings: Training settings such as `method` and `dim`.
        seed: Determines the initial weights, the negatives and the order of the triples.
        on_epoch: A callback that receives each epoch's row of the history.
        **more_settings: Training settings as keywords. They override `settings`.

    Returns:
        The best epoch's metrics and embeddings, and the history of all epochs.

    Raises:
        InputError: A setting or the data is invalid. It is raised before the first epoch.
        DivergedError: The loss or the embeddings overflowed or became NaN.
    """
    config = resolve({**(settings or {}), **more_settings})
    trainer = Trainer(load_data(data), config, seed)
    warn_of_unused_weights([config.method], trainer.data)
    while not trainer.done:
        row = trainer.step()
        if on_epoch is not None:
            on_epoch(row)
    result = trainer.result(jackknife=True)
    for warning in result.reranking.warnings().values() if result.reranking else ():
        log.warning("%s", warning)
    return result
