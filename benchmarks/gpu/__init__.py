"""What can be compiled, counted or simulated about GPUs on a machine that has none."""
