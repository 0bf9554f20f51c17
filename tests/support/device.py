"""A fake GPU for tests. Its tensors report the device `meta`, but hold real values.

Plain meta tensors cannot finish an epoch, since nothing can be read from them. These can, and as
on CUDA, an operator refuses to mix them with a CPU tensor, and NumPy refuses to read them.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
_TRANSFERS = (torch.ops.aten._to_copy.default, torch.ops.aten.copy_.default)


class StrayTensorError(RuntimeError):
    pass


class FakeDeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, cpu_tensor):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            cpu_tensor.shape,
            strides=cpu_tensor.stride(),
            storage_offset=cpu_tensor.storage_offset(),
            dtype=cpu_tensor.dtype,
            device=DEVICE,
        )
        tensor.cpu_tensor = cpu_tensor
        return tensor

    def __repr__(self):
        return f"FakeDeviceTensor({self.cpu_tensor})"

    def tolist(self):
        return self.cpu_tensor.tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})


class Generator(torch.Generator):
    """Torch has no generator for `meta`."""

    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.on_fake_device = torch.device(device) == DEVICE
        return generator

    def __init__(self, device="cpu"):
        pass


def _run(operator, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    target = kwargs.get("device")
    if target != DEVICE and not any(isinstance(tensor, FakeDeviceTensor) for tensor in tensors):
        return operator(*args, **kwargs)
    if operator not in _TRANSFERS and any(t.device != DEVICE and t.dim() for t in tensors):
        raise StrayTensorError(f"{operator} was given a tensor on the CPU")
    plain, options = tree_map_only(
        FakeDeviceTensor, lambda tensor: tensor.cpu_tensor, (args, kwargs)
    )
    result = operator(*plain, **options | ({"device": "cpu"} if target else {}))
    if target not in (None, DEVICE) or (operator in _TRANSFERS[1:] and args[0].device != DEVICE):
        return result
    result = tree_map_only(torch.Tensor, FakeDeviceTensor, result)
    return return_and_correct_aliasing(operator, args, kwargs, result)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _run(operator, args, kwargs or {})


class _FromPython(TorchFunctionMode):
    """Handles `torch.tensor` and similar calls, whose values never reach a dispatch mode."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if function is torch.Tensor.new_tensor and isinstance(args[0], FakeDeviceTensor):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        fills = function is torch.Tensor.__setitem__ and not isinstance(args[2], torch.Tensor)
        if fills and isinstance(args[0], FakeDeviceTensor):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        on_fake_device = torch.device(kwargs.get("device") or "cpu") == DEVICE
        if function in (torch.tensor, torch.as_tensor) and on_fake_device:
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if (generator := kwargs.get("generator")) is not None:
            on_fake_device |= any(isinstance(argument, FakeDeviceTensor) for argument in args)
            if on_fake_device != getattr(generator, "on_fake_device", False):
                raise StrayTensorError(f"{function.__name__} was given another device's generator")
        return function(*args, **kwargs)


@contextmanager
def fake_device():
    """Within the block, the setting `device="meta"` trains on the fake GPU."""
    with mock.patch.object(torch, "Generator", Generator), _FromPython(), _Factories():
        yield
