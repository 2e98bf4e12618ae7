"""Calling compiled code by its address.

The driver reaches a variant and the user's objective this way. It is therefore compiled once for
all of them and stays in the disk cache, which a dispatcher passed as an argument would defeat.
Calls use numba's own convention, so an exception in the callee reaches Python.
"""

import functools
from typing import Any

import numba
from numba import types
from numba.extending import intrinsic

from islands.kernel.compiling.jit import compile_unclaimed, compiled
from islands.kernel.state import Room, State, allocate

STATE = numba.typeof(allocate(1, Room(1, memory=1, table=(1, 1))))
VECTOR = types.float64[::1]
STEP = (STATE, types.int64, types.int64)
OBJECTIVE_CALL = (VECTOR, types.int64, VECTOR)
OBJECTIVE_RESULT = types.UniTuple(types.float64, 2)


def address_of(result: Any) -> int:
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@functools.cache
def step_address(step: Any) -> int:
    """The address of a variant's `plan` or `select`: (state, first, last) -> int."""
    result = compiled(step, STEP)
    returned = result.signature.return_type
    if types.unliteral(returned) != types.int64:
        raise TypeError(f"{step.__name__} must return an int, not {returned}")
    return address_of(result)


@functools.cache
def entry(function: Any, *rest: Any) -> Any:
    """A kernel's Python entry for (state, *rest). Going round the dispatcher saves typing `State` each call."""
    return compiled(function, (STATE, *rest)).entry_point


@functools.cache
def load_driver(advance: Any, steps: tuple[Any, ...]) -> Any:
    """The driver's entry, with `steps` ready too. What another process is compiling is waited for last."""
    signature = (STATE, types.int64)
    compile_unclaimed(advance, signature)
    for step in steps:
        compile_unclaimed(step, STEP)
    for step in steps:
        step_address(step)
    return compiled(advance, signature).entry_point


def _caller(returns: Any, takes: tuple[Any, ...]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer = builder.inttoptr(values[0], convention.get_function_type(returns, takes).as_pointer())
        status, result = convention.call_function(builder, pointer, returns, takes, values[1:])
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    return returns(types.int64, *takes), generate


@intrinsic  # type: ignore[untyped-decorator]
def call_step(context: Any, address: int, state: State, first: int, last: int) -> Any:
    return _caller(types.int64, STEP)


@intrinsic  # type: ignore[untyped-decorator]
def call_objective(context: Any, address: int, x: Any, arguments: int, objectives: Any) -> Any:
    """Returns (objective, violation). Several objectives are also written into `objectives`, else empty."""
    return _caller(OBJECTIVE_RESULT, OBJECTIVE_CALL)


@intrinsic  # type: ignore[untyped-decorator]
def store_at(context: Any, address: int, value: Any) -> Any:
    """Write a value's native form. The caller keeps its arrays alive."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[1], builder.inttoptr(values[0], values[1].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(types.int64, value), generate
