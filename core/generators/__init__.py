"""Synthetic data, for the tutorial, the demo, the tests and the benchmarks."""
