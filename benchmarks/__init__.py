"""Speed and memory, as ratios to plain alternatives timed in the same run. Run `python -m benchmarks`."""
