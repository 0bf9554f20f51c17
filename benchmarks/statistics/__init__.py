"""Benchmarks of the intervals, the tests and the metrics."""
