"""Classify a run's error, which decides whether and where it is tried again."""

import re

import torch

from analysis.tracking.records import ErrorKind
from fairneg.engines.devices import is_out_of_memory
from fairneg.errors import DivergedError, InputError

_OF_DEVICE = re.compile(
    r"(?i)\b(CUDA|HIP)\b.{0,12}(error|failure)|CU[A-Z]+_STATUS_|cuDNN error|NCCL"
)


def is_device_error(error: Exception) -> bool:
    """Return whether the process may be unable to use its device again.

    Only the out-of-memory error of torch's own allocator leaves the device as it was.
    """
    if isinstance(error, torch.OutOfMemoryError) or not isinstance(error, RuntimeError):
        return False
    return isinstance(error, torch.AcceleratorError) or bool(_OF_DEVICE.search(str(error)))


def kind_of(error: Exception) -> ErrorKind:
    """Return `diverged`, `input`, `gpu_memory`, `device` or `other`."""
    if isinstance(error, DivergedError):
        return "diverged"
    if isinstance(error, InputError):
        return "input"
    if is_device_error(error):
        return "gpu_memory" if is_out_of_memory(error) else "device"
    return "gpu_memory" if isinstance(error, torch.OutOfMemoryError) else "other"
