"""The little linear algebra that kernels need. numba's own would need SciPy's BLAS."""

import numba

from islands.engine.jit import routine
from islands.engine.state import Array


@numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False, fastmath={"reassoc"})  # type: ignore[untyped-decorator]
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@routine
def blend(keep: float, total: Array, weight: float, term: Array) -> None:
    """total = keep total + weight term."""
    for j in range(len(total)):
        total[j] = keep * total[j] + weight * term[j]
