"""The default Optuna sampler: expected hypervolume improvement (EHVI) on Gaussian processes."""
