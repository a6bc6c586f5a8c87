"""Measurements for docs/benchmarks.md. `make benchmark` runs them."""
