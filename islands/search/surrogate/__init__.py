"""The search that fits models, for few or slow evaluations. It needs no numba."""
