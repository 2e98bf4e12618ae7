"""What a variant gives the driver.

Two kernels, both `(state, first, last) -> int`, for the members first .. last - 1: all of them in
generational updating, one at a time in steady-state updating.

- `plan` fills `plans[0 .. n - 1]` and returns n, at least 1. A generation begins when first is 0.
- `select` judges those trials and returns CONTINUE. The generation ends when last is `run.size`.
  It may return EPOCH_END to migrate now, or HANDOVER to have `Variant.handover` called.

What its kernels remember is a record with named fields, laid over `State.memory` by `record_at`, and rows
of `State.table`. `parts` names these, and they are saved and restored by name: see `records`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.kernel import records
from islands.kernel.random import python_generator
from islands.kernel.state import GIVEN, LOWER, PER_WIDTH, SEEDING, UPPER, Array, State
from islands.search.outcomes import Outcomes

# In a set of points that a variant sizes itself, so that a saved island stays modest.
MOST_COORDINATES = 200_000
_MOST_GUESTS_PER_MEMBER = 4
_COLLAPSED = 1e-10
_LEAST_GENERATIONS_TO_SETTLE = 100


@dataclass(frozen=True)
class Setup:
    dim: int
    size: int
    options: Mapping[str, Any]
    island: int = 0
    n_islands: int = 1
    spare: int = 0  # places beyond `size` that migration may fill
    sources: int = 0  # islands whose members come as guests
    budget: float = 0.0  # this island's even share of `max_evals`; 0 without one
    in_step: bool = False  # the mode is synchronous
    at_maturity: bool = False  # no interval is set for migration
    may_settle: bool = False  # the run stops once `settled` holds on every island
    has_tolerance: bool = False  # the run stops once the members' values agree
    concurrency: int = 0  # evaluations in flight over all islands; 0 where each evaluates its own
    objectives: int = 1
    residuals: bool = False
    noisy: bool = False
    logarithms: int = 0  # variables that are searched in their logarithm
    scales: Array | None = None  # see `Space.focus`


class Variant:
    hosts = False  # it uses guests, for which it has room in `capacity`
    sends_members = True  # as guests; if not, only what `emigrants` gives
    times_epochs = False  # with no interval set, `handover` decides when an epoch ends

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.capacity = setup.size + setup.spare
        self.one_at_a_time = setup.options["updating"] == "steady-state"
        self.guest_sources = setup.sources
        self.trials_per_member = 1
        self.archive_rows = 0
        self.memory_size = 0
        self.table_shape = (0, 0)
        self.least_batch = self.note_columns = 0
        self.uses_basis = bool(setup.options.get("eigen"))
        self.options: Sequence[float] = ()

    def steps(self, s: State) -> tuple[Any, Any]:
        """The `plan` and `select` kernels that come next."""
        raise NotImplementedError

    def later_steps(self) -> list[Any]:
        """Kernels that `steps` may give later. They are loaded at the start, so that no run stalls midway."""
        return []

    def start(self, s: State, guesses: Array) -> None:
        """Begin a run. Variants extend this to set their memory and traits."""
        points = uniform_points(s, self.setup.size)
        points[: len(guesses)] = guesses
        seed_population(s, points)

    def handover(self, s: State) -> bool:
        """Called when `select` asks for it: restart, or change phase. True ends the epoch."""
        raise NotImplementedError

    def wants_details(self, s: State) -> bool:
        """Whether the batches to come need residuals or constraint values, and so go round the compiled path.

        Asked after `start`, `restore` and each `handover`.
        """
        return False

    def observe(self, s: State, outcomes: Outcomes) -> None:
        """With `wants_details`: the whole batch's outcomes, just before `select`."""

    def parts(self, s: State) -> dict[str, Array]:
        """Views of all that the variant remembers in the state's arrays, under the names that they are saved by."""
        return {"memory": s.memory, "table": s.table}

    def save(self, s: State) -> dict[str, Any]:
        """Plain data by name. A variant that keeps anything on the Python object extends this and `restore`."""
        return records.dump(self.parts(s))

    def restore(self, s: State, saved: Mapping[str, Any]) -> None:
        """Called after `start`, and after the population and the counters have been restored."""
        records.load(self.parts(s), saved)

    def upgrade(self, s: State, memory: Array, table: Array) -> None:
        """In place of `restore`, for format 1, whose memory was a vector of floats by position."""
        s.memory[: len(memory)], s.table[:] = memory, table

    def admit(self, s: State, points: Array, outcomes: Outcomes) -> None:
        """Points from outside its batches, at any time. Each competes with the nearest member (Thomsen 2004)."""
        run, dim = s.run[0], len(s.best)
        if run["activity"] == SEEDING:
            return
        members, values = s.members[: run["size"], :dim], s.values[: run["size"]]
        for point, value in zip(points, outcomes.values(bool(s.rules["constrained"][0])), strict=True):
            i = (((members - point) * s.box[PER_WIDTH, :dim]) ** 2).sum(axis=1).argmin()
            if value < values[i]:
                members[i], values[i], s.born[i] = point, value, run["generations"]
        run["leader"] = values.argmin()

    def findings(self, s: State) -> dict[str, Any]:
        """Plain data for the result beyond the best point, such as a front."""
        return {}

    def recall(self, s: State, findings: Mapping[str, Any]) -> None:
        """Take in what this island reported after the save that it was restored from."""

    def emigrants(self, s: State) -> Array | None:
        """Further rows of value, traits and coordinates that travel with its members to be guests."""
        return None

    def welcome(self, s: State, migrants: Array) -> Array:
        """The migrants that may stay as guests. Another variant's have NaN for traits."""
        return migrants

    def settled(self, s: State) -> bool:
        """Whether more search has stopped helping. Asked at the end of an epoch."""
        run = s.run[0]
        if run["generations"] < _LEAST_GENERATIONS_TO_SETTLE or not np.isfinite(run["high"]):
            return False
        if run["high"] - run["low"] <= 4 * np.spacing(abs(run["low"])):
            return True
        extent = np.ptp(s.members[: run["size"]], axis=0)
        return bool(np.all(extent <= _COLLAPSED * (s.box[UPPER] - s.box[LOWER])))


def uniform_points(s: State, count: int) -> Array:
    dim = len(s.best)
    lower, upper = s.box[LOWER, :dim], s.box[UPPER, :dim]
    return np.minimum(lower + python_generator(s.run).random((count, dim)) * (upper - lower), upper)


def seed_population(s: State, points: Array) -> None:
    """Have the driver evaluate `points` next and make them the population."""
    run, count = s.run[0], len(points)
    s.trials[:count, : points.shape[1]] = points
    s.plans["target"][:count] = np.arange(count)
    s.plans["crossover"][:count] = GIVEN
    s.values[:] = np.inf
    run["size"] = run["planned"] = count
    run["activity"] = SEEDING
    run["leader"] = run["guests"] = run["archived"] = run["first"] = 0
    run["low"] = run["high"] = np.inf


def guest_room(setup: Setup) -> int:
    """Enough for every neighbour's members; of many neighbours, for a sample."""
    wanted = max(min(setup.sources, _MOST_GUESTS_PER_MEMBER) * setup.size, min(2 * setup.sources, 64))
    return min(wanted, max(MOST_COORDINATES // setup.dim, 4))
