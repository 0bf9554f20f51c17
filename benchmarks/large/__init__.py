"""Benchmarks on catalogues of tens of thousands of items."""
