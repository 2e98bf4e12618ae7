"""Compiled pieces of an evaluation that are the same for every problem, and so are kept on disk."""

from typing import Any

import numpy as np

from islands.kernel.compiling.jit import cached


@cached(nogil=True)
def multiply(matrix: Any, x: Any) -> Any:
    """`matrix @ x`, added in order: BLAS groups the terms by the processor, and numba's `@` needs SciPy."""
    product = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for j in range(len(x)):
            total += matrix[row, j] * x[j]
        product[row] = total
    return product
