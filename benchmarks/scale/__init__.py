"""How much one broker carries: `python -m benchmarks.scale`."""
