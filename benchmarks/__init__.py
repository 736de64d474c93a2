"""Measurements, as ratios within one run. Run them as `python -m benchmarks.<name>`."""
