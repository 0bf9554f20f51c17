"""The kernels that fit `sparse_ease`."""
