"""The little linear algebra that kernels need, on padded rows. numba's own would need SciPy's BLAS."""

from typing import Any

from islands.kernel.compiling.jit import routine
from islands.kernel.lanes import load, spread, store, total
from islands.kernel.state import LANES, Array


@routine
def dot(a: Array, b: Array) -> Any:
    sums = spread(0.0)
    for j in range(0, len(a), LANES):
        sums = sums + load(a, j) * load(b, j)
    return total(sums)


@routine
def blend(keep: float, row: Array, weight: float, term: Array) -> None:
    """row = keep row + weight term."""
    for j in range(0, len(row), LANES):
        store(row, j, spread(keep) * load(row, j) + spread(weight) * load(term, j))


@routine
def combine(weights: Array, rows: Array, first: int, count: int, j: int) -> Any:
    """Σ weights[k] rows[first + k] over k below `count`, in the lanes from column j on.

    The sum stays in registers, which on a few dozen variables is several times quicker than `blend`.
    """
    total = spread(0.0)
    for k in range(count):
        total = total + spread(weights[k]) * load(rows[first + k], j)
    return total
