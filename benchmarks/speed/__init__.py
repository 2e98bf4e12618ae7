"""Speed and memory, beside pygmo, fcmaes and SciPy in one run: `python -m benchmarks.speed [SECTION ...]`."""
