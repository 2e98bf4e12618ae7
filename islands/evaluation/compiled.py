"""The compiled path: an njit objective and its constraints, made ready for the driver to call by address."""

import functools
import inspect
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from islands.evaluation import joined
from islands.evaluation.failures import raised
from islands.evaluation.python import Evaluator
from islands.kernel import driver
from islands.kernel.calls import VECTOR, address_of
from islands.kernel.compiling.jit import compiled
from islands.problem.constraints import Constraint
from islands.problem.problem import Problem
from islands.search.outcomes import Floats, Outcomes
from islands.settings.resolve import Settings

_ROWS = types.float64[:, ::1]
_ROWS_CALL = (types.int64, types.int64, _ROWS, types.float64, VECTOR, _ROWS)
_NUMBERS = (types.Float, types.Integer)
# Room for one leaf of the data in native form: an array of 32 dimensions.
_LEAF_BYTES = 8 * (5 + 2 * 32)


class _NeedsPythonError(Exception):
    pass


@functools.cache
def _evaluate_rows() -> Any:
    return compiled(driver.evaluate_rows, _ROWS_CALL).entry_point


class CompiledEvaluator(Evaluator):
    """The driver calls it by `address`. `evaluate` and `outcomes` call the user's machine code from Python."""

    def __init__(self, problem: Problem, settings: Settings | None, fun: Any, args: tuple[Any, ...]) -> None:
        super().__init__(problem, settings)
        self._fun, self._args = fun, args
        self._kept_alive: list[Any] = []
        space, is_vector = problem.space, self.goal.is_vector
        function = self._machine_code(fun, args)
        returns, reals = function.signature.return_type, (*_NUMBERS, types.Boolean)
        if not (_is_sequence(returns, reals) if is_vector else isinstance(returns, reals)):
            raise _NeedsPythonError
        tables = None if space.encoding is None else (np.empty(space.count), *space.encoding.tables())
        limits = np.array(list(map(self._constraint, problem.constraints)), np.int64) if problem.constraints else None
        caller = joined.vector_objective if is_vector else joined.objective
        self.address, self.arguments = self._bound(
            caller, function, args, self.goal.reading, tables, limits, problem.skip_infeasible
        )

    def values(self, points: Floats) -> Outcomes:
        found, target = np.zeros((len(points) + 1, 2)), np.nan if self.target is None else self.target
        evaluate_rows = _evaluate_rows()
        failures = []
        try:
            evaluate_rows(self.address, self.arguments, np.ascontiguousarray(points), target, points[0].copy(), found)
        except Exception as error:
            point = points[int(found[0, 0])]
            if not self._skips:
                raise raised(error, point, self.problem) from error
            failures = [self.failure(point, raised(error, point, self.problem))]
        rows = found[1 : 1 + int(found[0, 0])]
        return Outcomes.joined([Outcomes.of(rows[:, 0], rows[:, 1]), *failures])

    def _constraint(self, constraint: Constraint) -> tuple[int, int]:
        if isinstance(constraint.values, np.ndarray):
            return self._bound(joined.linear_constraint, None, constraint.values, constraint.lower, constraint.upper)
        function = self._machine_code(constraint.values, ())
        returns = function.signature.return_type
        if not (isinstance(returns, _NUMBERS) or _is_sequence(returns, _NUMBERS)):
            raise _NeedsPythonError
        copy = np.empty(self.problem.space.count)
        return self._bound(joined.constraint, function, copy, constraint.lower, constraint.upper)

    def _machine_code(self, code: Any, args: tuple[Any, ...]) -> Any:
        """numba's compile result for `code(x, *args)`."""
        try:
            kinds = numba.typeof(args)
            _leaves(kinds)
        except (ValueError, TypeError):
            raise _NeedsPythonError from None
        if (result := _compile(code, kinds)) is None:
            raise _NeedsPythonError
        self._kept_alive.append(result)
        return result

    def _bound(self, caller: Any, function: Any, *data: Any) -> tuple[int, int]:
        """The address of `caller` compiled for this data, and that of the data in native form."""
        kinds = [numba.typeof(each) for each in data]
        if function is not None:
            data, kinds = (address_of(function), *data), [types.int64, *kinds]
        stored = types.Tuple(kinds)
        native = np.zeros(_LEAF_BYTES * _leaves(stored), np.uint8)
        compiled(joined.store, (types.int64, stored)).entry_point(native.ctypes.data, data)
        self._kept_alive += [data, native]
        if function is not None:
            kinds[0] = types.CPointer(types.unliteral(function.signature.return_type))
        return address_of(compiled(caller, (VECTOR, types.CPointer(types.Tuple(kinds)), VECTOR))), native.ctypes.data


def compiled_evaluator(problem: Problem, settings: Settings | None = None) -> Evaluator | None:
    """None where Python has to make the calls: that also gives the clearest error for a faulty objective."""
    fun, args = problem.fun, problem.args
    if hasattr(fun, "_islands_compiled") and not args:
        fun, args = fun._islands_compiled()
    if problem.vectorized or (settings is not None and settings.as_dict):
        return None
    if not all(is_jitted(code) or isinstance(code, np.ndarray) for code in [fun, *problem.codes[1:]]):
        return None
    try:
        return CompiledEvaluator(problem, settings, fun, args)
    except (_NeedsPythonError, NumbaError):
        return None


@functools.lru_cache(maxsize=64)
def _compile(code: Any, kinds: Any) -> Any:
    source, signature = code.py_func.__code__, (VECTOR, *kinds)
    takes_just_these = source.co_argcount == len(signature) and not source.co_kwonlyargcount
    try:
        if code.__module__.startswith("islands."):
            return compiled(code, signature)
        if takes_just_these and not source.co_flags & inspect.CO_VARARGS and not _has_fixed_types(code, signature):
            code.compile(signature)
            result = code.overloads[signature]
            return None if result.objectmode else result
        # numba fills in defaults and converts types at a call. It passes a tuple as it would the items.
        passing = numba.njit(lambda x, args: code(x, *args), no_cpython_wrapper=True, no_cfunc_wrapper=True)
        passing.compile((VECTOR, kinds))
        return passing.overloads[VECTOR, kinds]
    except Exception:  # Calling it from Python reports this.
        return None


def _has_fixed_types(code: Any, signature: tuple[Any, ...]) -> bool:
    """Whether it was given signatures, and this is not among them."""
    return not getattr(code, "_can_compile", True) and signature not in code.overloads


def _is_sequence(kind: Any, items: tuple[type, ...]) -> bool:
    is_listed = isinstance(kind, types.Array | types.UniTuple | types.List | types.ListType)
    return is_listed and isinstance(kind.dtype, items) and getattr(kind, "ndim", 1) > 0


def _leaves(kind: Any) -> int:
    if isinstance(kind, types.BaseTuple):
        return sum(map(_leaves, kind))
    if isinstance(kind, types.Array | types.Number | types.Boolean | types.NoneType):
        return 1
    raise TypeError(f"{kind} cannot be passed to compiled code by address")
