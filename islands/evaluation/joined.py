"""The function that the driver calls for a compiled objective: decode the point, call the user's code, read it.

The user's functions are called by address, and all data is read from memory. So this code depends on types alone
and is kept on disk, and Python and the driver run the very same machine code of the user's.
"""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic, overload

from islands.evaluation.kernels import multiply
from islands.kernel.calls import VECTOR, call_objective, store_at
from islands.kernel.compiling.jit import cached, kernel, routine, step
from islands.problem import constraints, encoding
from islands.problem.returns import CHANGED_LENGTH, BadReturn

_decode_point, _excess = routine(encoding.decode_point), routine(constraints.excess)
# For the user's functions that return an array or a list, which has to be freed.
_freeing_step = cached(nogil=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


def _objective(point: Any, data: Any, objectives: Any) -> tuple[float, float]:
    """`data` points to what `compiled.CompiledEvaluator` stored. Returns the objective and the violation."""
    function, args, reading, tables, limits, skip_infeasible = _load(data)
    _decode(point, tables)
    x = _decoded(point, tables)
    violation = _violation(x, limits, objectives)
    if skip_infeasible and violation != 0.0:
        return np.inf, violation
    return _read(_call(function, x, args), reading, objectives), violation


def _constraint(x: Any, data: Any, unused: Any) -> tuple[float, float]:
    function, copy, lower, upper = _load(data)
    for j in range(len(x)):
        copy[j] = x[j]
    return 0.0, _excess(_elements(_call(function, copy, ())), lower, upper)


objective, vector_objective = step(_objective), _freeing_step(_objective)
constraint = _freeing_step(_constraint)


@_freeing_step
def linear_constraint(x: Any, data: Any, unused: Any) -> tuple[float, float]:
    matrix, lower, upper = _load(data)
    return 0.0, _excess(multiply(matrix, x), lower, upper)


@kernel
def store(address: int, data: Any) -> None:
    store_at(address, data)


@intrinsic  # type: ignore[untyped-decorator]
def _load(context: Any, data: Any) -> Any:
    """What `store` wrote. It owns none of its arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        native = context.get_value_type(data.dtype)
        return builder.load(builder.bitcast(values[0], native.as_pointer()), typ=native)

    return data.dtype(data), generate


@intrinsic  # type: ignore[untyped-decorator]
def _call(context: Any, function: Any, x: Any, args: Any) -> Any:
    """`function(x, *args)`. Its address is typed as a pointer to what it returns."""
    returns, takes = function.dtype, (VECTOR, args)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        pointer = builder.bitcast(values[0], convention.get_function_type(returns, takes).as_pointer())
        # The same shape and strides, but not copied from our stack: one wide read of the caller's writes would stall.
        x = context.make_array(VECTOR)(context, builder, values[1])
        x.shape, x.strides = cgutils.pack_array(builder, [x.nitems]), cgutils.pack_array(builder, [x.itemsize])
        status, result = convention.call_function(builder, pointer, returns, takes, [x._getvalue(), values[2]])
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    return returns(function, *takes), generate


@routine
def _decode(point: Any, tables: Any) -> None:
    if tables is not None:
        x, rule, start, first, levels, logarithms = tables
        _decode_point(point, x, rule, start, first, levels, logarithms)


@intrinsic  # type: ignore[untyped-decorator]
def _decoded(context: Any, point: Any, tables: Any) -> Any:
    """What `_decode` has written, or else the point. Code that counts no references may not return an array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = values[0] if tables == types.none else builder.extract_value(values[1], 0)
        return impl_ret_borrowed(context, builder, VECTOR, x)

    return VECTOR(point, tables), generate


@routine
def _violation(x: Any, limits: Any, unused: Any) -> float:
    """`limits` has a row for each constraint: its function's address, and its data's."""
    total = 0.0
    if limits is not None:
        for k in range(len(limits)):
            total += call_objective(limits[k, 0], x, limits[k, 1], unused)[1]
    return total


def _read(value: Any, reading: Any, objectives: Any) -> float:
    """The value to minimize, as `Evaluator` finds it in Python.

    `reading` is one objective's sign, or the signs of several, or a cell with the number of residuals.
    """
    raise NotImplementedError("only compiled code calls this")


def _signed(value: Any, reading: Any, objectives: Any) -> Any:
    return reading * np.float64(value)


def _several(value: Any, reading: Any, objectives: Any) -> Any:
    values, is_number = _elements(value), True
    if len(values) != len(reading) or len(values) != len(objectives):
        raise BadReturn("the objective must return as many numbers at every point as objectives says")
    for k in range(len(values)):
        objectives[k] = reading[k] * np.float64(values[k])
        is_number &= objectives[k] == objectives[k]
    return objectives[0] if is_number else np.nan


def _sum_of_squares(value: Any, reading: Any, objectives: Any) -> Any:
    values, total = _elements(value), 0.0
    if len(values) == 0 or (reading[0] != 0 and reading[0] != len(values)):
        raise BadReturn(CHANGED_LENGTH)
    reading[0] = len(values)
    for k in range(len(values)):
        total += np.float64(values[k]) * np.float64(values[k])
    return total


@overload(_read, strict=False, inline="always")
def _compile_read(value, reading, objectives):  # type: ignore[no-untyped-def]
    return _signed if reading == types.float64 else _several if reading == VECTOR else _sum_of_squares


def _elements(values: Any) -> Any:
    """A number, or an array of any shape, as a sequence."""
    raise NotImplementedError("only compiled code calls this")


@overload(_elements, inline="always")
def _compile_elements(values):  # type: ignore[no-untyped-def]
    if isinstance(values, types.Number):
        return lambda values: (values,)
    return (lambda values: values) if getattr(values, "ndim", 1) == 1 else (lambda values: values.ravel())
