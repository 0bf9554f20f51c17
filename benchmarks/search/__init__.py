"""Benchmarks of the hyperparameter search: its samplers, its pruning and the default sweep."""
