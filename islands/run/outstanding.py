"""An `Optimizer`'s account of the points that are out, and its record of those that were told."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from islands.island.logbook import for_record
from islands.problem.space import Space
from islands.search.outcomes import Floats, Outcomes, pack_evaluations
from islands.support.plain import Saved
from islands_broker.protocol import codec, limits
from islands_broker.protocol.messages import Entry, StopReason, Trace

# A point told this close to one that is out, as a share of each variable's range, is that one after rounding.
_ROUNDING = 0.02
# The record is packed in blocks of about this many numbers: packing costs as much for one point as for a hundred.
_BLOCK = 1024


class OutstandingPoints(Saved):
    told: int = 0
    unrecorded: int = 0
    constraints: int | None = None  # values for each point; None until a tell has shown it
    vector_length: int = 0
    strangers: int = 0  # points told, while others were out, that stood in for none
    columns: dict[str, list[str]]  # the labels that the values and the constraints first came with
    gaps: NDArray[np.bool_] | None = None  # among the residuals
    was_constrained: bool = False  # the run whose evaluations are x0
    stop_reason: StopReason | None = None
    earlier_seconds: float = 0.0
    _out: dict[bytes, list[Floats]]  # by the user's x: the search's coordinates
    _undecided: list[Floats]  # told while `constraints` was None, so all of them failed
    _record: list[bytes]

    def __init__(self, space: Space) -> None:
        self._space, self.trace, self._record_bytes = space, Trace(), 0
        self.columns, self._out, self._undecided, self._record = {}, {}, [], []
        self._unpacked: list[tuple[Floats, Outcomes]] = []
        self._unpacked_numbers = 0

    @property
    def count(self) -> int:
        return sum(map(len, self._out.values()))

    def are_out(self, given: Any) -> bool:
        """Whether it is an array of points just as they were handed out, which need no checking."""
        if type(given) is not np.ndarray or given.dtype != np.float64 or given.ndim not in (1, 2):
            return False
        return given.size > 0 and all(x.tobytes() in self._out for x in np.atleast_2d(given))

    def hand_out(self, points: Floats) -> Floats:
        """Note that the points are out, and return them in the user's units."""
        X = self._space.decode(points) + 0.0
        for x, point in zip(X, points, strict=True):
            self._out.setdefault(x.tobytes(), []).append(point.copy())
        return X

    def take_back(self, X: Floats, outcomes: Outcomes, record: bool) -> Floats:
        """Returns the points as they were asked for, in the search's coordinates. Rounded ones go into `moved`."""
        points, others = self._space.encode(X), []
        for row, x in enumerate(X + 0.0):
            if x.tobytes() in self._out:
                points[row] = self._retire(x.tobytes())
            else:
                others.append(row)
        for row in others:
            if (key := self._nearest(points[row])) is None:
                self.strangers += bool(self._out)
                continue
            is_unchanged = points[row] == self._space.encode(np.frombuffer(key))
            told, points[row] = points[row].copy(), self._retire(key)
            outcomes.moved[row] = np.where(is_unchanged, points[row], told)
        self.told += len(X)
        self.vector_length = outcomes.vectors.shape[1] or self.vector_length
        if self.constraints is None:
            self._undecided += list(points)
        if record:
            self._keep(outcomes.evaluated_at(points), for_record(dataclasses.replace(outcomes, moved={})))
        return points

    def _retire(self, key: bytes) -> Floats:
        point = self._out[key].pop(0)
        if not self._out[key]:
            del self._out[key]
        return point

    def _nearest(self, point: Floats) -> bytes | None:
        """Return the key of the point that is out and may have been rounded to this one."""
        if not self._out:
            return None
        space, keys = self._space, list(self._out)
        asked = space.encode(np.array([np.frombuffer(key) for key in keys]))
        offsets, width = abs(asked - point), space.upper - space.lower
        # Rounding goes by a number's size, which between generous bounds is far below their distance.
        distances = (offsets / np.maximum(np.minimum(abs(asked).max(axis=0), width), 1e-300)).sum(axis=1)
        distances[(offsets > _ROUNDING * width).any(axis=1)] = np.inf
        return keys[int(distances.argmin())] if distances.min() < np.inf else None

    def _keep(self, points: Floats, outcomes: Outcomes) -> None:
        numbers = points.size + outcomes.vectors.size + outcomes.constraints.size
        if self._unpacked_numbers + numbers > _BLOCK:
            self._pack()
        self._unpacked.append((points.copy(), outcomes))
        self._unpacked_numbers += numbers
        # Only a block that is sure to fit may wait, so `unrecorded` is always right.
        if numbers > _BLOCK or self._record_bytes + 64 * _BLOCK > limits.JOURNAL_BYTES:
            self._pack()

    def _pack(self) -> None:
        if not self._unpacked:
            return
        blocks, parts = zip(*self._unpacked, strict=True)
        self._unpacked, self._unpacked_numbers = [], 0
        points = np.concatenate(blocks)
        data = pack_evaluations(points, Outcomes.joined(parts))
        if self._record_bytes + len(data) > limits.JOURNAL_BYTES:
            self.unrecorded += len(points)
        else:
            self._record.append(data)
            self._record_bytes += len(data)

    def failed_so_far(self) -> Floats:
        return np.array(self._undecided).reshape(-1, self._space.dim)

    def journal(self) -> list[Entry]:
        self._pack()
        return [Entry(0, k, 1, data) for k, data in enumerate(self._record)]

    def save(self) -> dict[str, Any]:
        self._pack()
        return super().save() | {"trace": codec.pack(self.trace)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore({name: value for name, value in saved.items() if name != "trace"})
        self.trace, self._record_bytes = codec.unpack(Trace, saved["trace"]), sum(map(len, self._record))
