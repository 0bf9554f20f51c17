"""The fused engine: numba kernels that update the torch model's memory in place, on the CPU."""
