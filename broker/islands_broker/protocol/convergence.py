"""SciPy's stop rule. The engine compiles it, so it imports nothing."""


def has_converged(mean: float, deviation: float, tol: float, atol: float) -> bool:
    """Return whether values with this mean and deviation have converged. False if any argument is NaN."""
    return deviation <= atol + tol * abs(mean)
