"""The base of every DE variant: a compiled search whose population is the island's.

Its kernels are for the members first .. last - 1: all of them in generational updating, and one at a time in
steady-state updating. A generation begins when first is 0, and ends when last is `run.size`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel import calls, driver, state
from islands.kernel.operators import eigen
from islands.kernel.random import python_generator, python_word
from islands.kernel.state import EVOLVING, GIVEN, LOWER, PER_WIDTH, SEEDING, UPPER, Array, Room, State
from islands.search.box import region
from islands.search.compiled import CompiledSearch
from islands.search.context import Context
from islands.search.direct import hooke_jeeves
from islands.search.outcomes import Outcomes
from islands.search.protocol import NEVER, Evaluated

# In a set of points that a variant sizes itself, so that a saved island stays modest.
MOST_COORDINATES = 200_000
_MOST_GUESTS_PER_MEMBER = 4
_COLLAPSED = 1e-10
_LEAST_GENERATIONS_TO_SETTLE = 100
_OUT_OF_REACH = 1e4  # a box's width over the scale of its start
# With fewer, as while a front's first points come in, a mutation would look for distinct donors for ever.
_LEAST_DONORS = 4


class Variant(CompiledSearch):
    hosts = False  # it uses guests as donors

    # Trials that `speculate` has made and not yet handed out, and their generation.
    _spare_trials: Array
    _spare_generation: int = -1

    def __init__(self, context: Context, **needs: Any) -> None:
        """`needs` are fields of `Room`, beyond what every variant has."""
        capacity, options = context.size + context.spare + guest_room(context) * self.hosts, context.options
        room = Room(capacity, **{"basis": eigen.rows(context.dim) * bool(options.get("eigen")), **needs})
        if options["local_search"]:
            room = room._replace(archive=room.archive + hooke_jeeves.ROWS, memory=room.memory + hooke_jeeves.CELLS)
        eigen.reset(context.allocate(room))
        super().__init__(context)
        self._rotate = calls.step_address(eigen.rotate) if options.get("eigen") else 0
        self._spare_trials = np.empty((0, context.dim))
        self._copy: State | None = None

    def parts(self) -> dict[str, Array]:
        return {"memory": self.s.memory, "table": self.s.table}

    def later_steps(self) -> list[Any]:
        """Return further kernels that it will need. They are loaded at the start, so that no run stalls midway."""
        return []

    def load(self) -> None:
        calls.load_driver(driver.advance, (*self.steps, *self.later_steps()))

    # ---- Starting

    def start(self, guesses: Array, known: Evaluated | None) -> None:
        """The best known points take up to a quarter of the first population, and are not evaluated again."""
        size, count = self.context.size, 0
        if known is not None:
            count = min(len(known[0]), max(size // 4, 1), size - len(guesses))
            guesses = np.concatenate([known[0][:count], guesses])
        self.seed(np.concatenate([guesses, self._near_the_start(self.first_members_near() - len(guesses))]))
        self.load()
        if known is not None and count:
            self.proceed(NEVER)
            self.tell(known[1].take(np.arange(count)))
            self._run.nfev -= count

    def seed(self, guesses: Array) -> None:
        """Plan the first population."""
        points = uniform_points(self.s, self.context.size)
        points[: len(guesses)] = guesses
        seed_population(self.s, points)

    def first_members_near(self) -> int:
        """Return how many first members may lie near the start, if the bounds are far too generous."""
        return self.context.size

    def _near_the_start(self, room: int) -> Array:
        """A quarter are left uniform if the box is within reach, since a small start may only mean "about 0"."""
        context, size = self.context, self.context.size
        (start, scales), width = context.focus, context.upper - context.lower
        if (scales == width).all():
            return np.empty((0, self.dim))
        count = max(min(room, size if (width > _OUT_OF_REACH * scales).any() else size - size // 4), 0)
        corner, widths = region(start, scales, context.lower, context.upper)
        return np.minimum(corner + widths * python_generator(self.s.run).random((count, self.dim)), context.upper)

    def restore(self, saved: Mapping[str, Any]) -> None:
        if "format 1" in saved:
            self.upgrade(*saved["format 1"])
        else:
            super().restore(saved)
        self.load()

    def upgrade(self, memory: Array, table: Array) -> None:
        """Restore from format 1, whose memory was a vector of floats by position."""
        self.s.memory[: len(memory)], self.s.table[:] = memory, table

    # ---- Epochs

    @property
    def times_epochs(self) -> bool:
        return False

    @property
    def guest_sources(self) -> int:
        return self.context.sources * self.hosts

    @property
    def is_settled(self) -> bool:
        s, run = self.s, self._run
        if run.generations < _LEAST_GENERATIONS_TO_SETTLE or not np.isfinite(run.high):
            return False
        if run.high - run.low <= 4 * np.spacing(abs(run.low)):
            return True
        return bool(np.all(np.ptp(s.members[: run.size], axis=0) <= _COLLAPSED * (s.box[UPPER] - s.box[LOWER])))

    # ---- Points outside the sequence

    def absorb(self, points: Array, outcomes: Outcomes) -> None:
        """Each competes with the nearest member (Thomsen 2004)."""
        s, run, (members, values) = self.s, self._run, self.population()
        if run.activity == SEEDING:
            return
        for point, value in zip(outcomes.evaluated_at(points), outcomes.values(self.context.constrained), strict=True):
            i = (((members - point) * s.box[PER_WIDTH, : self.dim]) ** 2).sum(axis=1).argmin()
            if value < values[i]:
                members[i], values[i], s.born[i] = point, value, run.generations
        run.leader = values.argmin()

    def speculate(self, count: int) -> Array:
        if self._spare_generation != self._run.generations:
            self._spare_trials, self._spare_generation = self._spare_trials[:0], self._run.generations
        trials, generator = self._spare_trials, np.random.default_rng(python_word(self.s.run))
        while len(trials) < count:
            trials = np.concatenate([trials, generator.permutation(self._further_trials(generator, count))])
        self._spare_trials = trials[count:]
        return self.context.rounded(trials[:count])

    def _further_trials(self, generator: np.random.Generator, count: int) -> Array:
        """The variant makes them by its own rules, in a copy of the island, so the batch in hand is undisturbed."""
        if (s := self._copy) is None:
            s = State(*(array.copy() for array in self.s))
            self._copy = s = s._replace(coin_words=s.coins.view(np.uint64))  # two views of one array
        for mine, theirs in zip(s, self.s, strict=True):
            mine[...] = theirs
        run, rules = state.run_fields(s), state.rule_fields(s)
        run.stream = int(generator.integers(2**63))
        if run.activity == SEEDING or run.size + run.guests < _LEAST_DONORS:
            return uniform_points(s, count)
        run.activity, run.planned, run.built, run.evaluated, run.scored = EVOLVING, 0, 0, 0, 0
        run.first = int(generator.integers(run.size)) if rules.steady else 0
        rules.plan, rules.select, rules.rotate = *map(calls.step_address, self.steps), self._rotate
        rules.objective, rules.max_generations, rules.target = 0, NEVER, np.nan
        calls.load_driver(driver.advance, ())(s, NEVER)
        return s.trials[: run.built, : self.dim].copy() if run.built else uniform_points(s, count)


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


def guest_room(context: Context) -> int:
    """Return enough rows for every neighbour's members; with many neighbours, for a sample of them."""
    wanted = max(min(context.sources, _MOST_GUESTS_PER_MEMBER) * context.size, min(2 * context.sources, 64))
    return min(wanted, max(MOST_COORDINATES // context.dim, 4))
