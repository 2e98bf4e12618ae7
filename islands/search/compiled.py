"""The base of every search that runs as kernels inside the driver.

It has two kernels, both `(state, first, last) -> int`. `plan` fills `plans[0 .. n - 1]` and returns n, at least 1.
`select` judges those trials, and returns CONTINUE, or HANDOVER to end the turn.

What its kernels remember is a record with named fields, laid over `State.memory` by `record_at`, and rows of
`State.table`. `parts` names these, and they are saved and restored by name.
"""

import enum
import functools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from islands.kernel import calls, driver, records, state
from islands.kernel.compiling.jit import routine
from islands.kernel.state import EVALUATE, OBJECTIVE, VIOLATION, WIDTH, Array, State
from islands.search.box import UNBOUNDED
from islands.search.context import Context
from islands.search.outcomes import Floats, Outcomes
from islands.search.protocol import DirectEvaluator, Search, Status

# The cell of `State.memory` at which a local search's record begins. They take turns at it, and at the table.
FIRST_CELL = 64
# A step is negligible below these shares.
_OF_COORDINATE, _OF_WIDTH = 1e-14, 1e-26

_STATUSES: dict[int, Status] = {
    state.PAUSED: "paused",
    state.HANDOVER: "turn",
    state.EPOCH_END: "epoch",
    state.FINISHED: "finished",
}


@functools.cache
def _driver() -> Any:
    return calls.load_driver(driver.advance, ())


class CompiledSearch(Search):
    """Its batch in hand is in `State.trials`, and the driver counts its evaluations."""

    steps: ClassVar[tuple[Any, Any]]
    _rotate = 0  # the address of a kernel that follows `plan`, if there is one

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.s, self.dim, self._run, self._rules = context.state, context.dim, context.run, context.rule_fields

    def next_steps(self) -> tuple[Any, Any]:
        """Return the `plan` and `select` kernels of the coming turn."""
        return self.steps

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        s, run, rules, advance = self.s, self._run, self._rules, _driver()
        direct = None if self.needs_details else direct
        rules.plan, rules.select = map(calls.step_address, self.next_steps())
        rules.rotate, (rules.objective, rules.arguments) = self._rotate, direct.function if direct else (0, 0)
        while True:
            try:
                status = advance(s, limit)
            except Exception as error:
                assert direct is not None
                if rules.in_scratch:
                    s.trials[run.evaluated], rules.in_scratch = s.scratch[state.DRAFT], False
                direct.fail(self.ask(0, 1)[0], error)
                continue
            if status != EVALUATE:
                return _STATUSES[status]
            if direct is None:
                return "waiting"
            points, outcomes = self.ask(0, (direct.limit or limit) - run.nfev), s.outcomes[run.evaluated :]
            count = direct.evaluate(points, outcomes[:, OBJECTIVE], outcomes[:, VIOLATION])
            run.evaluated += count
            if count < len(points):  # The objective has turned slow, or has met the target.
                limit = run.nfev + count

    def ask(self, skip: int, most: int) -> Floats:
        first = self._run.evaluated + skip
        return self.context.rounded(self.s.trials[first : min(first + most, self._run.built), : self.dim])

    @property
    def stride(self) -> int:
        return int(self._run.built - self._run.evaluated)

    def tell(self, outcomes: Outcomes) -> None:
        s, run = self.s, self._run
        rows = slice(run.evaluated, run.evaluated + len(outcomes))
        s.outcomes[rows, OBJECTIVE], s.outcomes[rows, VIOLATION] = outcomes.objective, outcomes.violation
        if s.objectives.shape[1]:
            s.objectives[rows] = outcomes.vectors if outcomes.vectors.shape[1] else math.nan
        for row, point in outcomes.moved.items():
            s.trials[rows.start + row, : self.dim] = point
        run.evaluated = rows.stop

    def redraw(self, skip: int, draw: int) -> Floats:
        context = self.context
        generator = np.random.default_rng([*context.entropy[:2], draw])
        self.s.trials[self._run.evaluated + skip, : self.dim] = generator.uniform(context.lower, context.upper)
        return np.array(self.ask(skip, 1)[0])

    def parts(self) -> dict[str, Array]:
        """Return views of all that its kernels remember, under the names that they are saved by."""
        raise NotImplementedError

    def save(self) -> dict[str, Any]:
        return super().save() | records.dump(self.parts())

    def restore(self, saved: Mapping[str, Any]) -> None:
        parts = self.parts()
        super().restore({name: value for name, value in saved.items() if name not in parts})
        records.load(parts, saved)


# ---- Local searches


class Verdict(enum.Enum):
    GOING = enum.auto()
    CONVERGED = enum.auto()  # to within `tolerance`
    GIVEN_UP = enum.auto()  # it has stalled, or is too slow to catch up


def search_record(**fields: Any) -> np.dtype[Any]:
    """Return the type of a local search's record: the fields that every one has, then its own."""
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


class LocalSearch(CompiledSearch):
    """A compiled search from one point. Its `plan` writes the trials themselves, and its turn ends at `until`."""

    RECORD: ClassVar[np.dtype[Any]]
    is_stalling = False  # its last reviews saw no progress

    def __init__(self, context: Context, first_cell: int = FIRST_CELL) -> None:
        super().__init__(context)
        self._record = records.records_at(self.s.memory, first_cell, self.RECORD)
        self.state: Any = records.attributes_of(self._record)

    @staticmethod
    def table_rows(dim: int) -> int:
        return 0

    @property
    def window(self) -> float:
        """The evaluations between two reviews."""
        raise NotImplementedError

    def review(self, best: float, patience: float) -> Verdict:
        """It gives up if it trails `best`, the best value known, by `patience` times its latest progress."""
        raise NotImplementedError

    def centre(self) -> Array:
        """Return the point of the box at which it stands."""
        raise NotImplementedError

    def parts(self) -> dict[str, Array]:
        return {"record": self._record, "rows": self.s.table[: self.table_rows(self.dim), : self.dim]}

    def _clear(self, batch: int) -> None:
        self._record.view(np.float64)[:] = 0.0
        self.state.batch, self.state.low, self.state.reviewed_low = batch, math.inf, math.inf


def rounding(value: float) -> float:
    """Return how much of a value may be rounding error."""
    return 16 * math.ulp(value)


def extent(s: State, point: Array) -> Array:
    """Return the lengths that steps are shares of: the box's widths, unless a coordinate is tiny beside its width."""
    width, size = s.box[WIDTH, : len(point)], np.maximum(abs(point), 0.1)
    return np.where(size < 1e-7 * width, 100 * size, width)


def resolution(s: State, point: Array) -> Array:
    """Return the least step that is worth taking from a point, along each axis."""
    return _OF_COORDINATE * abs(point) + _OF_WIDTH * np.minimum(s.box[WIDTH, : len(point)], UNBOUNDED)


@routine
def is_negligible(move: float, coordinate: float, width: float) -> bool:
    """`resolution` for kernels."""
    return abs(move) <= _OF_COORDINATE * abs(coordinate) + _OF_WIDTH * min(width, UNBOUNDED)
