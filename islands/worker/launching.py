"""How a supervisor starts a worker process.

Importing numba and the engine takes about a second. On Linux the supervisor does that once and forks, so a further
worker, a proposer or a replacement is ready in milliseconds, and they share the memory. The supervisor never runs
user code or a kernel, and has one thread when it forks, so a fork inherits no lock or thread pool that is in use.
"""

import contextlib
import functools
import gc
import importlib
import os
import subprocess
import sys
from collections.abc import Callable, Sequence

from islands.support import processes
from islands.worker.activity import Activity

_PROCESS_MODULE = "islands.worker.process"
_HEAVY_MODULES = ("islands.island.island", "islands.evaluation.compiled", "islands.search.auto.portfolio")
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class Launcher:
    def __init__(self, end_threads: Callable[[], None]) -> None:
        """`end_threads` is called before each fork."""
        self._end_threads = end_threads
        self._environment = _thread_counts() | dict(os.environ)
        # Once numpy is loaded, it is too late to limit its threads.
        self._forks = sys.platform == "linux" and "numpy" not in sys.modules
        if self._forks:
            os.environ.update(self._environment)
            with contextlib.suppress(Exception):  # The first worker meets the same error, and reports it.
                importlib.import_module(_PROCESS_MODULE)
                import_engine()

    def start(self, activity: Activity, arguments: Sequence[str]) -> "subprocess.Popen[bytes] | processes.Forked":
        arguments = [activity.handle, *arguments]
        if self._forks and _PROCESS_MODULE in sys.modules:
            self._end_threads()
            return processes.Forked(functools.partial(sys.modules[_PROCESS_MODULE].main, *arguments, forked=True))
        return processes.spawn(_PROCESS_MODULE, arguments, env=self._environment, **activity.spawn_options)


@functools.cache
def import_engine() -> None:
    """Before any job can change the import path. Collecting garbage among these long-lived objects is wasted time."""
    gc.disable()
    try:
        for module in _HEAVY_MODULES:
            importlib.import_module(module)
        _prepare_codec()
    finally:
        gc.freeze()
        gc.enable()


def _prepare_codec() -> None:
    from islands_broker.protocol import codec, messages

    codec.prepare(messages.Hello, messages.Welcome, messages.Assignment, messages.Orders, messages.Report)


def _thread_counts() -> dict[str, str]:
    """One thread for each library, unless OMP_NUM_THREADS says more. It may list a count for each nesting level."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return dict.fromkeys(_THREAD_VARIABLES, outermost if outermost.isdecimal() and int(outermost) else "1")
