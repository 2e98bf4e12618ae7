"""Reading what the user's functions return. Each value is copied at once, since its buffer may be used again.

In residuals, several data sets are joined, a complex number counts as two, and a masked datum is left out.
"""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from islands.problem.space import Floats
from islands.support.text import counted

Mask = NDArray[np.bool_]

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


class ResidualReader:
    """Reads one job's residuals, whose number and whose gaps must be the same at every point."""

    def __init__(self, gaps: Mask | None = None) -> None:
        # How many residuals there are, once that is known. Compiled code shares this cell.
        self.length = np.zeros(1, np.int64)
        self.gaps = gaps

    def read(self, result: Any) -> Floats | None:
        """One point's residuals. None for one NaN or infinity, which stands for a failure."""
        found = flattened(result)
        if found is not None and not found[0].ndim and not math.isfinite(found[0]):
            return None
        if found is None or not found[0].ndim or not found[0].size:
            raise BadReturn(f"with residuals=True the objective must return a vector of numbers, not {result!r:.200}")
        self.check_length(len(found[0]))
        return self._without_gaps(*found)

    def read_batch(self, result: Any, count: int) -> Floats | None:
        """A row for each of `count` points; None if the result has another shape."""
        is_sets = isinstance(result, list | tuple) and all(getattr(each, "ndim", 0) > 1 for each in result)
        parts = result if is_sets and all(len(each) == count for each in result) else [result]
        blocks = []
        for part in parts:
            found = flattened(part)
            if found is None or not found[0].ndim or not found[0].size or not _has_rows(part, count):
                return None
            blocks.append([each.reshape(count, -1) for each in (found[0], _mask_of(*found))])
        if not blocks:
            return None
        values, masks = (np.hstack(each) for each in zip(*blocks, strict=True))
        self.check_length(values.shape[1])
        if not masks.any() and self.gaps is not None and not self.gaps.any():
            return values
        return np.array([self._without_gaps(row, mask) for row, mask in zip(values, masks, strict=True)])

    def check_length(self, length: int) -> None:
        if (expected := int(self.length[0])) not in (0, length):
            raise BadReturn(f"{CHANGED_LENGTH}, but gave {expected} at first and {length} here")
        self.length[0] = length

    def _without_gaps(self, values: Floats, mask: Mask | None) -> Floats:
        """The first mask shows the gaps in the data, which become 0. Any more that is masked later is a failure."""
        if mask is None and self.gaps is not None and not self.gaps.any():
            return values
        mask = _mask_of(values, mask)
        if mask.all():
            return values
        if self.gaps is None or len(self.gaps) != len(mask):  # Another length is refused elsewhere.
            self.gaps = mask
        for k in np.flatnonzero(self.gaps & ~mask).tolist():
            raise BadReturn(
                f"residual {k} was masked at an earlier point, and so was taken for a gap in the data, but it is not"
                " masked here. Where the model itself fails, return NaN, as residuals.filled(np.nan) does"
            )
        values[self.gaps] = 0.0
        return values


def flattened(result: Any) -> tuple[Floats, Mask | None] | None:
    """A new vector of all the numbers in `result`, with NaN for those that are masked, and which those are.

    One real number alone has no dimensions. None unless it holds numbers.
    """
    if type(result) is np.ndarray and result.dtype == np.float64:
        return result.flatten() if result.ndim else result.copy(), None
    if isinstance(result, list | tuple) and not all(isinstance(each, float) for each in result):
        parts = [part for part in map(flattened, result) if part is not None]
        if len(parts) < len(result):
            return None
        values = np.concatenate([part[0].ravel() for part in parts])
        has_mask = any(part[1] is not None for part in parts)
        return values, np.concatenate([_mask_of(*part).ravel() for part in parts]) if has_mask else None
    if isinstance(result, complex) or getattr(getattr(result, "dtype", None), "kind", "") == "c":
        numbers = np.asanyarray(result)
        result = (np.ma if is_masked(numbers) else np).stack([numbers.real, numbers.imag], axis=-1)
    if (real := array(result, "fiub")) is None:
        return None
    mask = np.ma.getmaskarray(result).flatten() if is_masked(result) else None
    return real.ravel() if real.ndim else real, mask


def _mask_of(values: Floats, mask: Mask | None) -> Mask:
    return np.zeros(values.shape, bool) if mask is None else mask


def _has_rows(part: Any, count: int) -> bool:
    if isinstance(part, list | tuple):
        sizes = {found[0].size * found[0].ndim if (found := flattened(row)) else 0 for row in part}
        return len(part) == count and len(sizes) == 1 and 0 not in sizes
    return np.ndim(part) > 1 and len(part) == count
