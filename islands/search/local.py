"""What a local search that runs as kernels gives its owner. For one written in Python, see `batch`.

Like a variant it has two kernels. `plan` writes a batch of points into `State.trials`. `select` learns from
their values, and returns HANDOVER once the island has made `until` evaluations. Between batches the owner
may run something else, since a search remembers only its own record and its rows of `State.table`.
"""

import enum
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from islands.kernel import records
from islands.kernel.compiling.jit import routine
from islands.kernel.state import WIDTH, Array, State
from islands.search.scales import UNBOUNDED

# The cell of `State.memory` at which a search's record begins. Searches take turns at it, and at the table.
FIRST_CELL = 64

# A step is negligible below these shares.
_OF_COORDINATE, _OF_WIDTH = 1e-14, 1e-26


class Verdict(enum.Enum):
    GOING = enum.auto()
    CONVERGED = enum.auto()  # to within `tolerance`
    GIVEN_UP = enum.auto()  # it has stalled, or is too slow to catch up


def search_record(**fields: Any) -> np.dtype[Any]:
    """A search's own fields, after those that every search has."""
    return records.record_type(
        until=float,  # the owner sets this, and counts `spent`, the search's evaluations
        spent=float,
        wants_review=bool,  # its kernels can do no more without one
        batch=int,  # points in a typical batch
        low=float,  # its best value lately
        reviewed_low=float,  # its best value at the last review
        tolerance=float,  # once it has converged: how far that may be above the minimum
        **fields,
    )


class LocalSearch:
    RECORD: ClassVar[np.dtype[Any]]
    steps: tuple[Any, Any]
    is_stalling = False  # its last reviews saw no progress

    def __init__(self, s: State, first_cell: int = FIRST_CELL) -> None:
        self.s, self.dim = s, len(s.best)
        self._record = records.records_at(s.memory, first_cell, self.RECORD)
        self._cells = self._record.view(np.float64)
        self.state: Any = fields_of(self._record)

    @staticmethod
    def table_rows(dim: int) -> int:
        return 0

    @property
    def is_stuck(self) -> bool:
        return bool(self.state.wants_review)

    @property
    def window(self) -> float:
        """Evaluations between reviews."""
        raise NotImplementedError

    def review(self, best: float, patience: float) -> Verdict:
        """It gives up if it trails `best`, the best value known, by `patience` times its latest progress."""
        raise NotImplementedError

    def centre(self) -> Array:
        """Where it stands, as a point of the box."""
        raise NotImplementedError

    def parts(self) -> dict[str, Array]:
        return {"record": self._record, "rows": self.s.table[: self.table_rows(self.dim), : self.dim]}

    def save(self) -> dict[str, Any]:
        return records.dump(self.parts())

    def restore(self, saved: Mapping[str, Any]) -> None:
        records.load(self.parts(), saved)

    def _clear(self, batch: int) -> None:
        self._cells[:] = 0.0
        self.state.batch, self.state.low, self.state.reviewed_low = batch, math.inf, math.inf


_STRUCTURES: dict[np.dtype[Any], Any] = {}


def fields_of(record: Array) -> Any:
    """One record as attributes that hold Python numbers, which are several times quicker than numpy's."""
    if record.dtype not in _STRUCTURES:
        _STRUCTURES[record.dtype] = np.ctypeslib.as_ctypes_type(record.dtype)
    return _STRUCTURES[record.dtype].from_buffer(record)


def rounding(value: float) -> float:
    """How much of a value may be rounding error."""
    return 16 * math.ulp(value)


def extent(s: State, point: Array) -> Array:
    """The box's widths, which scale most steps; but a coordinate that is tiny beside its width sets its own scale."""
    width, size = s.box[WIDTH, : len(point)], np.maximum(abs(point), 0.1)
    return np.where(size < 1e-7 * width, 100 * size, width)


def resolution(s: State, point: Array) -> Array:
    """The least step that is worth taking from a point, along each axis."""
    return _OF_COORDINATE * abs(point) + _OF_WIDTH * np.minimum(s.box[WIDTH, : len(point)], UNBOUNDED)


@routine
def is_negligible(move: float, coordinate: float, width: float) -> bool:
    """`resolution` for kernels."""
    return abs(move) <= _OF_COORDINATE * abs(coordinate) + _OF_WIDTH * min(width, UNBOUNDED)
