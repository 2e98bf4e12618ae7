"""Reading what the user's functions return. Each value is copied at once, since its buffer may be used again."""

import math
import numbers
from typing import Any

import numpy as np

from islands.problem.space import Floats
from islands.support.text import counted

CHANGED_LENGTH = "with residuals=True the objective must return the same number of residuals at every point"
_NUMPY_SCALARS = (np.floating, np.integer)
_LARGEST = 10**308
_EXACT = {float, int, np.float64}


class BadReturn(Exception):
    """A value of the wrong kind. That is a fault of the code and not of the point, so it is never skipped."""


def number(result: Any) -> float:
    """numpy alone would read None as NaN, "1" as 1, and a masked value as whatever lies under the mask."""
    if isinstance(result, _NUMPY_SCALARS) or (type(result) is int and abs(result) < _LARGEST):
        return float(result)
    value = result
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if getattr(value, "size", None) == 1 and hasattr(value, "item"):
        value = math.nan if is_masked(value) and value.mask.any() else value.item()
    if isinstance(value, numbers.Real) or (hasattr(value, "__float__") and not isinstance(value, complex | str)):
        try:
            return float(value)
        except OverflowError:
            return -math.inf if value < 0 else math.inf
        except (TypeError, ValueError):
            pass
    several = isinstance(result, list | tuple | np.ndarray) and len(np.array(result, object, ndmin=1).flat) > 1
    advice = "; for a vector, set residuals=True or objectives" * several
    raise BadReturn(f"the objective must return one real number, not {result!r:.200}{advice}")


def array(result: Any, kinds: str = "fiu") -> Floats | None:
    """A new array of the same shape, with NaN for what is masked. None unless it holds real numbers."""
    if type(result) is not np.ndarray:
        if is_masked(result):
            return result.astype(np.float64).filled(math.nan) if result.dtype.kind in kinds else None
        if isinstance(result, list | tuple) and not _EXACT.issuperset(map(type, result)):
            return _stacked([array(each, kinds + "b") for each in result], result, kinds)
    try:
        values = np.asarray(result)
        if values.dtype.kind in kinds:
            return values.astype(np.float64)
        if values.dtype.kind == "O":
            return np.array([number(each) for each in values.flat]).reshape(values.shape)
    except (TypeError, ValueError, BadReturn):
        pass
    return None


def _stacked(parts: list[Floats | None], given: Any, kinds: str) -> Floats | None:
    if "b" not in kinds and all(isinstance(each, bool | np.bool_) for each in given):
        return None
    arrays = [part for part in parts if part is not None]
    if len(arrays) < len(parts):
        return None
    if all(part.size == 1 for part in arrays):
        return np.array([part.item() for part in arrays])
    return np.array(arrays) if len({part.shape for part in arrays}) == 1 else None


def constraint_values(result: Any) -> list[float]:
    if isinstance(result, float):
        return [float(result)]
    if type(result) is np.ndarray and result.dtype == np.float64:
        return result.ravel().tolist()
    if (values := array(result)) is None:
        raise BadReturn(f"a constraint must return numbers that are at most 0 where it is met, not {result!r:.200}")
    return values.ravel().tolist()


def vector(result: Any, objectives: int) -> Floats | None:
    """The values of several objectives. None for one NaN or infinity, which stands for a failure."""
    values = array(result, "fiub")
    if values is not None and not values.ndim and not math.isfinite(values):
        return None
    if values is None or values.size != objectives:
        found = f"{result!r:.200}" if values is None else counted(values.size, "number")
        raise BadReturn(f"with objectives={objectives} the objective must return {objectives} numbers, not {found}")
    return values.ravel()


def sums_of_squares(rows: Floats) -> Floats:
    """Added in order, as compiled code does; `sum` and `dot` group the terms by the processor's width."""
    if not rows.shape[1]:
        return np.full(len(rows), math.nan)
    with np.errstate(over="ignore", under="ignore"):
        return np.add.accumulate(rows * rows, axis=1)[:, -1].copy()


def is_masked(value: Any) -> bool:
    """Without importing numpy.ma."""
    return isinstance(value, np.ndarray) and hasattr(value, "filled")
