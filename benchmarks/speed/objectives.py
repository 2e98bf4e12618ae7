"""Apart from the peers, which a worker would otherwise import along with these."""

from typing import Any

import numba

LOW, HIGH = -5.0, 10.0  # pygmo's box for Rosenbrock


@numba.njit(fastmath={"reassoc", "contract"})
def rosenbrock(x: Any) -> float:
    """As a user would write it."""
    total = 0.0
    for j in range(len(x) - 1):
        total += 100.0 * (x[j + 1] - x[j] * x[j]) ** 2 + (1.0 - x[j]) ** 2
    return total


def python_sphere(x: Any) -> float:
    return float(x @ x)
