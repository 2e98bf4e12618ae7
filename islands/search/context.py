"""`Context`: what a search knows of its problem, its budget and its island."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from islands.kernel import state
from islands.kernel.scoring import differ
from islands.kernel.state import Room, State
from islands.search.box import Box
from islands.search.outcomes import Floats, Outcomes

if TYPE_CHECKING:
    from islands.problem.goal import Goal
    from islands.problem.space import Space

# Noise shows when the best point comes up again. A batch of more coordinates than this is too dear to look through.
_MOST_COMPARED = 20_000


class Pickler(Protocol):
    def dumps(self, instance: Any) -> bytes: ...

    def loads(self, data: bytes) -> Any: ...


@dataclass(eq=False)
class Context:
    space: "Space"
    goal: "Goal"
    constrained: bool
    options: Mapping[str, Any]  # of the algorithm, with its name
    size: int  # of the island's population
    entropy: list[int]  # the run's seed, then what sets this island apart
    rules: Mapping[str, Any] = field(default_factory=dict)  # fields of `state.RULES`
    island: int = 0
    n_islands: int = 1
    spare: int = 0  # places beyond `size` that migration may fill
    sources: int = 0  # islands whose members come as guests
    budget: float = 0.0  # this island's even share of the search's evaluations; 0 without a limit
    concurrency: int = 0  # evaluations in flight over all islands; 0 where each evaluates its own
    is_vectorized: bool = False
    in_step: bool = False  # the mode is synchronous
    at_maturity: bool = False  # the user has not said when to migrate
    may_settle: bool = False  # the run stops once every island `is_settled`
    has_tolerance: bool = False  # the run stops once the members' values agree
    can_try_all: bool = False  # the space is finite, and the budget reaches for all of it
    plugins: Mapping[str, Callable[..., Any]] = field(default_factory=dict)  # the user's code, by its label
    pickler: Pickler | None = None  # for the state of a user's search

    def __post_init__(self) -> None:
        self.dim, self.integer = self.space.dim, self.space.integer
        self.lower, self.upper = self.space.search_box()
        self.focus = self.space.focus(self.goal.maximize)
        self.guesses = self.space.guesses[self.island :: self.n_islands]
        self.box = Box(self.lower, self.upper, self.integer, self.focus.scales)
        self.in_flight = max(-(-self.concurrency // self.n_islands), 1)  # evaluations that this island has out at once
        self._has_integers = bool(self.integer.any())

    def generator(self, *purpose: int) -> np.random.Generator:
        """Return a new generator, which depends only on the seed, the island and these numbers."""
        seed = np.random.SeedSequence([*self.entropy[:2], *purpose]).generate_state(1, np.uint64)[0]
        return np.random.Generator(np.random.SFC64(int(seed)))

    def rounded(self, points: Floats) -> Floats:
        """Return the points as they are evaluated. A search keeps integers continuous, which keeps it diverse."""
        return state.rounded(points, self.integer) if self._has_integers else points

    # ---- The island's arrays

    def allocate(self, room: Room) -> State:
        """Make the arrays with room for a DE variant, before any search has used them."""
        assert "state" not in vars(self)
        self.state = self._allocated(room)
        return self.state

    @functools.cached_property
    def state(self) -> State:
        return self._allocated(Room(self.size))

    @functools.cached_property
    def run(self) -> Any:
        """The island's counters: the fields of `state.RUN`."""
        return state.run_fields(self.state)

    @functools.cached_property
    def rule_fields(self) -> Any:
        return state.rule_fields(self.state)

    def _allocated(self, room: Room) -> State:
        s = state.allocate(self.dim, room, self.goal.objectives)
        state.set_box(s, self.lower, self.upper, self.integer)
        for name, value in self.rules.items():
            s.rules[name] = value
        s.run["stream"] = np.random.SeedSequence(self.entropy).generate_state(1, np.uint64)
        s.run["best_value"] = s.run["best_held"] = s.run["low"] = s.run["high"] = math.inf
        return s

    # ---- Counting in Python, as the driver does for its own trials

    def count(self, points: Floats, outcomes: Outcomes) -> None:
        self.note_best(points, outcomes)
        self.run.nfev += len(outcomes)
        self.run.infeasible += int(np.count_nonzero(outcomes.violation))

    def note_best(self, points: Floats, outcomes: Outcomes) -> None:
        run, best, points = self.run, self.state.best, outcomes.evaluated_at(points)
        values = outcomes.values(self.constrained)
        if run.best_nfev and points.size <= _MOST_COMPARED and np.count_nonzero(points[:, 0] == best[0]):
            at_best = outcomes.objective[(points == best).all(axis=1)]
            run.saw_noise |= any(differ(objective, run.best_objective) for objective in at_best.tolist())
        row = int(values.argmin())
        if not run.saw_change:
            run.saw_change = bool((values != (run.best_value if run.best_nfev else values[row])).any())
        if values[row] < run.best_value or not run.best_nfev:
            run.best_value, run.best_nfev = values[row], run.nfev + row + 1
            run.best_objective, run.best_violation = outcomes.objective[row], outcomes.violation[row]
            best[:] = points[row]
