import pytest
import torch

from sweeps.execution.errors import is_device_error, kind_of


@pytest.mark.parametrize(
    ("error", "kind", "ends_worker"),
    [
        (torch.OutOfMemoryError("CUDA out of memory."), "gpu_memory", False),
        (torch.AcceleratorError("CUDA error: out of memory"), "gpu_memory", True),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling"), "gpu_memory", True),
        (RuntimeError("cusolver error: CUSOLVER_STATUS_ALLOC_FAILED"), "gpu_memory", True),
        (torch.AcceleratorError("an illegal memory access was encountered"), "device", True),
        (RuntimeError("cuDNN error: CUDNN_STATUS_EXECUTION_FAILED"), "device", True),
        (RuntimeError("CUDA unknown error - this may be due to"), "device", True),
        (RuntimeError("expected a tensor on cuda:0, got cpu"), "other", False),
        (ValueError("CUDA error"), "other", False),
    ],
)
def test_an_error_of_the_device_ends_its_worker(error, kind, ends_worker):
    assert (kind_of(error), is_device_error(error)) == (kind, ends_worker)
