"""CMA-ES: as kernels on a Cholesky factor for speed, and in numpy for the searches that use models."""
