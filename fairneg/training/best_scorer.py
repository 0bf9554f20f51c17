"""Keep the best epoch's scorer while training goes on."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy

import torch
from torch import Tensor

from fairneg.engines.base import StateDict
from fairneg.errors import FairNegError
from fairneg.evaluation.checked_scorer import checked
from fairneg.methods.base import Method
from fairneg.scorers import SCORERS, Scorer, as_builtin
from fairneg.system.runtime import computing

_PROBED_USERS = 4


class BestScorer:
    """A copy of a scorer, which further training cannot change, and which a checkpoint can hold.

    A user's scorer may be impossible to copy, or share tensors with its copy, as a closure does. So
    some of its scores are kept too. If they change, a new method is given that epoch's state.

    Args:
        method: The method that is being trained.
        new_method: Builds that method again.
    """

    def __init__(self, method: Method, new_method: Callable[[], Method]) -> None:
        self.method, self.new_method = method, new_method
        self._scorer: Scorer | None = None
        self._state: StateDict | None = None
        self._probed: Tensor | None = None

    def _probe(self, scorer: Scorer) -> Tensor:
        data, device = self.method.data, self.method.device
        users = torch.linspace(0, data.n_users - 1, _PROBED_USERS).long().to(device)
        with computing(1, 0, device):
            return checked(scorer, data.n_items, device).scores(users).cpu()

    def _is_intact(self) -> bool:
        if self._scorer is None or self._probed is None:
            return self._scorer is not None
        return self._probe(self._scorer).allclose(self._probed, rtol=1e-4, atol=1e-6)

    def keep(self, scorer: Scorer) -> None:
        """Replace the kept scorer by the method's current one."""
        method, builtin = self.method, as_builtin(scorer)
        self._scorer, self._probed = builtin or scorer, None
        self._state = None if builtin else deepcopy(method.state_dict())
        if method.is_closed_form:
            return
        if builtin:
            self._scorer = builtin._make(tensor.clone() for tensor in builtin)
        else:
            self._scorer, self._probed = None, self._probe(scorer)
            with suppress(Exception):
                self._scorer = deepcopy(scorer, {id(method.data): method.data})

    def get(self) -> Scorer | None:
        """Return the kept scorer, or None if there is none yet."""
        if self._state is not None and not self._is_intact():
            method = self.new_method()
            method.load_state_dict(deepcopy(self._state))
            self._scorer = method.current_scorer()
            if not self._is_intact():
                raise FairNegError(
                    f"The best epoch of {method.config.method} cannot be restored: its scores have "
                    "changed. Make state_dict() hold all that training changes, and keep "
                    "randomness out of scores()."
                )
        return self._scorer

    def state_dict(self) -> StateDict:
        """Return a built-in scorer's tensors, or else what restores the scorer."""
        builtin = as_builtin(self._scorer)
        own = {"best_state": self._state, "best_scores": self._probed}
        return {"best": builtin and list(builtin), "best_kind": type(builtin).__name__} | own

    def load_state_dict(self, state: StateDict) -> None:
        """Restore the state returned by `state_dict`."""
        self._scorer, self._state = None, state.get("best_state")
        self._probed = None if state.get("best_scores") is None else state["best_scores"].cpu()
        if state["best"]:
            kind = SCORERS[state.get("best_kind", "Embeddings")]
            self._scorer = kind._make(tensor.to(self.method.device) for tensor in state["best"])
