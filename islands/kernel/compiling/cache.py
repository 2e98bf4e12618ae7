"""The kernels' machine code on disk. It is never stale, and no fault in it can fail a run.

numba's own cache misses an edit to a callee, and numbers its files through an index that a failed write or a second
writer can leave pointing at other code. Here the code's path is a digest of all that it depends on, and has no index.
"""

import contextlib
import functools
import hashlib
import inspect
import pickle
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import llvmlite.binding
import numba
import numpy as np

from islands.kernel.compiling import folders
from islands.support.files import write_whole
from islands_broker.protocol.codec import seal, unseal

# Those of numba's settings that change machine code.
_SETTINGS = (
    "BOUNDSCHECK",
    "CPU_FEATURES",
    "CPU_NAME",
    "DEBUGINFO_DEFAULT",
    "DEBUG_NRT",
    "ENABLE_AVX",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
    "USING_SVML",
)


class _Cache:
    """Where one function's machine code is kept."""

    def __init__(self, function: Any, options: Mapping[str, Any]) -> None:
        self._function, self._options = function, options
        # Now, while the files are as they were imported.
        self._sources = folders.digest(Path(inspect.getfile(function)))

    def _path(self, signature: Any) -> Path | None:
        if (folder := folders.folder_for(self._sources, _toolchain())) is None:
            return None
        function, code = self._function, self._function.__code__
        captured = cloudpickle.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        place = function.__module__, code.co_qualname, list(code.co_positions())
        # A set's order changes from one process to the next.
        options = {name: sorted(value) if isinstance(value, set) else value for name, value in self._options.items()}
        return folder / f"{code.co_name.strip('<>')}-{_digest(place, captured, options, *map(str, signature))}"


class FileCache(_Cache):
    """A stand-in for a dispatcher's own cache, with one sealed file for each signature. That is private API."""

    cache_path = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        # Whatever is missing or damaged is compiled and saved again.
        with contextlib.suppress(Exception):
            if path := self._path(signature):
                stored_signature, parts = pickle.loads(unseal(path.with_suffix(".nbc").read_bytes()))
                if stored_signature == signature:  # Two named tuples may print alike.
                    return CompileResult._rebuild(self._ready(context), *parts)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        with contextlib.suppress(Exception):  # The disk is full, say.
            # Code that holds an address is good for this process only.
            if not result.library.has_dynamic_globals and (path := self._path(signature)):
                write_whole(path.with_suffix(".nbc"), seal(dumps((signature, result._reduce()))))

    def flush(self) -> None:
        """numba calls this to discard stale code, of which there is none."""

    def _ready(self, context: Any) -> Any:
        """Prepare the context for loading. A full refresh imports most of numba, and takes longer than a small run."""
        if self._options.get("_nrt") is False:
            _name_runtime_functions()
        else:
            context.refresh()
        return context


class PublicCache(_Cache):
    """numba's documented `cache=True`, with a folder for each signature, so that its index can mix up nothing."""

    def load_or_compile(self, signature: Any) -> Any:
        """Return a dispatcher that has this signature, or None if the disk is of no use."""
        if (folder := self._path(signature)) is None:
            return None
        try:
            users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
            try:
                dispatcher = numba.njit(cache=True, **self._options)(self._function)
            finally:
                numba.config.CACHE_DIR = users_folder
            if Path(dispatcher.stats.cache_path).is_relative_to(folder):
                dispatcher.compile(signature)
                return dispatcher if signature in dispatcher.overloads else None
        except Exception:  # A file is damaged, or the disk is full.
            shutil.rmtree(folder, ignore_errors=True)
        return None


def _toolchain() -> str:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return _digest(versions, _processor(), [getattr(numba.config, name, None) for name in _SETTINGS])


@functools.cache
def _processor() -> tuple[str, ...]:
    llvm, features = llvmlite.binding, ""
    with contextlib.suppress(RuntimeError):  # On some systems LLVM cannot tell, and numba then uses none.
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _name_runtime_functions() -> None:
    """Tell LLVM of numba's runtime functions. A kernel's entry mentions some, and an unknown name aborts."""
    from numba.core.runtime import _nrt_python

    for name, address in _nrt_python.c_helpers.items():
        llvmlite.binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


@contextlib.contextmanager
def lock(function: Any, wait: bool) -> Iterator[bool]:
    """Let one process compile while the others wait. This only saves time: the files are safe without it."""
    # The modules of kernel and search share no cached callee, so each can have its own lock. The test functions do.
    name = function.__module__ if function.__module__.startswith(("islands.kernel.", "islands.search.")) else "other"
    with contextlib.ExitStack() as stack:
        folder, is_ours = folders.cache_root(), True
        if sys.platform != "win32" and folder is not None:
            import fcntl

            try:
                lock = stack.enter_context(open(folder / f"{name}.lock", "a"))
                fcntl.flock(lock, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # Some network file systems have no locks.
                is_ours = not isinstance(error, BlockingIOError)
        yield is_ours
