"""The searches for noisy objectives. They need no numba."""
