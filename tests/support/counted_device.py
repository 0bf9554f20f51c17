"""Run the Triton engine on the fake GPU, in Triton's interpreter, and count what it asks of it."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from fairneg.engines import select
from fairneg.engines.triton import launching
from tests.support.device import DEVICE, FakeDeviceTensor, fake_device
from tests.support.device_syncs import reads_values

aten = torch.ops.aten


@dataclass
class Counts:
    """Calls by name. `operators` has all of torch's, views and those on the host included."""

    launches: Counter = field(default_factory=Counter)
    operators: Counter = field(default_factory=Counter)
    waits: Counter = field(default_factory=Counter)

    def clear(self):
        for counter in vars(self).values():
            counter.clear()


def _waits(operator, args, kwargs):
    """Whether CUDA would make the host wait: for a value, or for a blocking copy either way."""
    if operator is aten._to_copy.default:
        target, is_blocking = kwargs.get("device") or args[0].device, not kwargs.get("non_blocking")
        return target != args[0].device and is_blocking
    if operator is aten.copy_.default:
        return args[0].device != args[1].device and not (args[2:] and args[2])
    on_device = any(isinstance(leaf, FakeDeviceTensor) for leaf in tree_leaves(args))
    return on_device and reads_values(operator, args)


class _Counting(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name = operator.overloadpacket.__name__
        self.counts.operators[name] += 1
        if _waits(operator, args, kwargs or {}):
            self.counts.waits[name] += 1
        return operator(*args, **(kwargs or {}))


@contextmanager
def counted_device():
    """Within the block, `device="meta"` trains as CUDA would, but without a graph."""
    counts, launch, tolist = Counts(), launching.launch, FakeDeviceTensor.tolist

    def counted_launch(kernel, n_rows, *arguments, **constants):
        counts.launches[kernel.__name__] += 1
        assert all(a.device == DEVICE for a in arguments if isinstance(a, torch.Tensor))
        with _disable_current_modes():
            plain = tree_map_only(FakeDeviceTensor, lambda tensor: tensor.cpu_tensor, arguments)
            launch(kernel, n_rows, *plain, **constants)

    def counted_tolist(tensor):
        counts.waits["tolist"] += 1
        return tolist(tensor)

    with (
        mock.patch.object(launching, "launch", counted_launch),
        mock.patch.object(FakeDeviceTensor, "tolist", counted_tolist),
        mock.patch.dict(select._AUTO, meta="triton"),
        # The check has tests of its own, and needs the fused Adam that the fake GPU lacks.
        mock.patch.object(select, "_triton_passes", lambda *_: True),
        fake_device(),
        _Counting(counts),
    ):
        yield counts
