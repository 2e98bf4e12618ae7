"""What makes a search in numpy give the same bits in every process: one BLAS thread."""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

# The number of BLAS threads is the whole process's, so two searches must not set and reset it in turns.
_LOCK = threading.RLock()


@functools.cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def reproducible() -> Iterator[None]:
    """BLAS sums in another order on more threads. Overflow is silent here: the searches check what they use."""
    with _LOCK, np.errstate(all="ignore"):
        threaded = [(library, threads) for library in _libraries() if (threads := library.num_threads) not in (1, None)]
        try:
            for library, _ in threaded:
                library.set_num_threads(1)
            yield
        finally:
            for library, threads in threaded:
                library.set_num_threads(threads)
