"""The fused path: numba kernels on the CPU, working on the torch model's own memory."""
