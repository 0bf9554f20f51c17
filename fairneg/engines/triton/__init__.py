"""The Triton engine: GPU kernels for MF and LightGCN. Its modules need the `triton` package."""
