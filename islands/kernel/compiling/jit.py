"""How kernels are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

import islands.kernel.compiling.cache as kernel_cache

# Plain imports are no part of a kernel's digest, and these two do not change its code.
import islands.support.errors as errors

if numba.config.DISABLE_JIT:
    raise errors.IslandsError(
        "NUMBA_DISABLE_JIT is set, but islands' own search runs only compiled. To debug an njit objective f,"
        " unset it and give minimize f.py_func, with workers=0"
    )

Function = TypeVar("Function", bound=Callable[..., Any])

# With these releases we use private parts of numba, to compile and load sooner. Any other gets its public calls.
TRIED_RELEASES = tuple(f"0.{minor}." for minor in range(61, 69))
_IS_TRIED = numba.__version__.startswith(TRIED_RELEASES)
_public_caches: dict[Any, kernel_cache.PublicCache] = {}

# Kernels allocate nothing, so they do without numba's reference counting (`_nrt`).
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def routine(function: Function) -> Function:
    """Compile a helper that is inlined into kernels. Python cannot call it."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    if _IS_TRIED:
        from islands.kernel.compiling.inlining import RoutinePipeline

        options["pipeline_class"] = RoutinePipeline
    return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile an entry point on first use, and keep its machine code on disk."""
    return cached(**_OPTIONS)(function)


def step(function: Function) -> Function:
    """A kernel that is only ever called by its address. Doing without an entry for Python shortens compiling."""
    return cached(no_cpython_wrapper=True, **_OPTIONS)(function)


def cached(**options: Any) -> Callable[[Function], Function]:
    """`numba.njit(**options)`, with its machine code kept on disk."""

    def decorate(function: Function) -> Function:
        dispatcher = numba.njit(**options)(function)
        if _IS_TRIED:
            dispatcher._cache = kernel_cache.FileCache(function, options)
        else:
            _public_caches[dispatcher] = kernel_cache.PublicCache(function, options)
        return cast(Function, dispatcher)

    return decorate


@functools.cache
def compiled(function: Any, signature: tuple[Any, ...]) -> Any:
    """numba's compile result for a cached function. One process compiles; the others wait and load."""
    with kernel_cache.lock(function, wait=True):
        return _dispatcher_with(function, signature).overloads[signature]


@functools.cache
def compile_unclaimed(function: Any, signature: tuple[Any, ...]) -> None:
    """Compile it unless another process is doing so. Workers that start together share the kernels out this way."""
    with kernel_cache.lock(function, wait=False) as is_ours:
        if is_ours:
            _dispatcher_with(function, signature)


@functools.cache
def _dispatcher_with(function: Any, signature: tuple[Any, ...]) -> Any:
    """Remembering the dispatcher also keeps its machine code loaded."""
    if function in _public_caches and (twin := _public_caches[function].load_or_compile(signature)):
        return twin
    function.compile(signature)
    return function
