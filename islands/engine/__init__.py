"""The numba kernels. Internal."""
