"""Detect, without a GPU, the operations that would make the host wait for one."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from fairneg import Negatives

# On a CPU these reach no operator, so only a function mode sees them.
TRANSFERS = {"cpu", "numpy", "tolist", "__array__", "tensor", "as_tensor", "new_tensor"}


class TransferLog(TorchFunctionMode):
    """Logs calls that would copy between the host and a device."""

    def __init__(self, log):
        super().__init__()
        self.log = log

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, given = getattr(function, "__name__", ""), [*args, *(kwargs or {}).values()]
        if name in TRANSFERS or (name == "to" and any(isinstance(a, str) for a in given)):
            self.log.append(name)
        return function(*args, **(kwargs or {}))


def reads_values(operator, args):
    """Whether an operator returns a Python value, or a result whose shape depends on values."""
    if operator.overloadpacket.__name__ in ("index", "index_put", "index_put_"):
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    return bool(
        {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & {*operator.tags}
    )


class SyncLog(TorchDispatchMode):
    """Logs the operators that `reads_values`."""

    def __init__(self, log):
        super().__init__()
        self.log = log

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if reads_values(operator, args):
            self.log.append(str(operator))
        return operator(*args, **(kwargs or {}))


def syncs_in_fit(engine, n_batches, penalty, needs_items=False):
    """Return the names of the transfers and syncs in `engine.fit` on `n_batches` batches."""
    triples, log = engine.sample(Negatives(), 0)[: n_batches * engine.config.batch_size], []
    assert len(triples) == n_batches * engine.config.batch_size
    with TransferLog(log), SyncLog(log):
        engine.fit(triples, penalty, needs_items)
    return log
