"""The DE of `auto`. A population shrinks over its life as in L-SHADE, and then a larger one starts."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.kernel.operators import eigen, shade
from islands.kernel.records import attributes_of, cells, records_at
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import EVOLVING, Array, padded
from islands.search.auto import tuning
from islands.search.auto.agreement import Agreement
from islands.search.auto.situation import Situation
from islands.search.cmaes import cholesky
from islands.search.compiled import FIRST_CELL, LocalSearch
from islands.search.context import Context
from islands.search.de import success_history, success_rate
from islands.search.de.success_history import ITS_OBJECTIVE
from islands.search.de.variant import Variant, guest_room, seed_population

_LEAST_POOL = 4  # members and guests that a mutation needs


@dataclass(slots=True)
class Life:
    """Of one population."""

    restarts: int = 0  # before it
    latest_restart: int = 0  # the highest count seen on a migrant
    best: float = math.inf  # of all populations so far
    share: float = 1.0  # the DE's expected part of the evaluations
    length: float = 0.0  # in this island's evaluations, like `spent`, `improved_at` and `over_at`
    spent: float = 0.0
    progress: float = 0.0  # from 0 to 1
    low: float = math.inf
    improved_at: float = 0.0
    over_at: float = math.inf
    is_scouting: bool = False  # it has only the few members that give the first local search its start
    first_epsilon: float = -1.0  # negative until the first members have been seen
    axis_success: float = 0.0  # each crossover's smoothed share of the success rate
    eigen_success: float = 0.0


class Evolution(Variant):
    """It has room in the island's arrays for the local searches too."""

    steps = success_history.plan, success_history.select
    hosts = True

    life: Life

    def __init__(self, context: Context, team_samples: int, methods: list[type[LocalSearch]]) -> None:
        dim, capacity = context.dim, context.size + context.spare + guest_room(context)
        merits = FIRST_CELL + max(cells(method.RECORD) for method in methods)
        super().__init__(
            context,
            archive=context.size,
            batch=cholesky.most_samples(dim),
            memory=merits + capacity,
            table=(max(method.table_rows(dim) for method in methods), padded(dim)),
            options=(merits,),
            basis=eigen.rows(dim) * (1 < dim <= cholesky.MOST_VARIABLES_FOR_MATRIX),
            notes=cholesky.note_columns(dim),
        )
        # With constraints, integers or few variables, it is better that a trial replaces only its own parent.
        is_plain = len(self.s.basis) > 0 and not (context.constrained or context.integer.any())
        self.moves_as_one = is_plain and dim >= tuning.LEAST_VARIABLES_TO_MOVE_AS_ONE
        if self.moves_as_one:
            self.steps = success_rate.plan, success_rate.select  # type: ignore[misc]
        self.now, self.life, parts = Situation(context, team_samples), Life(), self.parts()
        self.state, self._control = attributes_of(parts["pooled"]), attributes_of(parts["control"])
        self._axis_history, self._eigen_history = (attributes_of(parts["histories"][k : k + 1]) for k in range(2))
        self.state.low = math.inf  # for a saved island that has no such field
        self.share = 1.0  # its part of the evaluations, as the portfolio last said
        self.first_search: tuple[Any, ...] = ()  # the kernels of the first local search

    def parts(self) -> dict[str, Array]:
        return shade.parts(self.s.memory) | {"pooled": records_at(self.s.memory, shade.CELLS, success_history.POOLED)}

    def later_steps(self) -> list[Any]:
        """Many runs never reach a second kind of local search, so the others are loaded when they are needed."""
        return list(self.first_search)

    def first_members_near(self) -> int:
        """Its descents find their own way from the start, so most members may explore."""
        return self.context.size // 4

    def seed(self, guesses: Array) -> None:
        self.begin(guesses, is_scouting=self.now.can_search and not self.context.has_tolerance)

    def begin_turn(self, until: float) -> bool:
        self.state.until = until
        if self.life.is_scouting:
            self._fill()
        return True

    def welcome(self, rows: Array) -> Array:
        """Only members that have seen as many restarts mix. One that has seen more is the sign to restart too."""
        life, restarts = self.life, rows[:, 1 + success_history.RESTART]
        strangers: Array = abs(restarts - life.restarts) > 0
        if strangers.any():
            life.latest_restart = max(life.latest_restart, int(restarts[strangers].max()))
        return ~strangers

    def upgrade(self, memory: Array, table: Array) -> None:
        """Format 1 had 66 floats, CMA-ES's weights and a float for each member, and then those of the life."""
        dim, life, run = self.dim, self.life, self._run
        self._reset_control()
        shade.upgrade(self.s.memory, memory)
        self.state.epsilon = memory[54]
        first = 66 + max(min(4 + int(3 * math.log(dim)), max(200_000 // dim, 6)), min(400, 20_100 // dim))
        stored = memory[first + len(self.s.values) :].tolist()
        life.restarts, life.latest_restart = int(stored[6]), int(stored[7])
        names = "length spent share progress low improved_at over_at first_epsilon axis_success eigen_success best"
        for name, value in zip(names.split(), stored[8:], strict=False):
            setattr(life, name, value)
        if stored[0] and run.activity == EVOLVING:  # The batch in hand is a local search's.
            run.first = run.planned = run.built = run.evaluated = run.scored = 0

    # ---- A population's life

    def begin(self, guesses: Any = (), is_scouting: bool = False) -> None:
        s, old = self.s, self.life
        self.life = life = Life(old.restarts, old.latest_restart, old.best, self.share, is_scouting=is_scouting)
        self._plan_length()
        size = min(self._first_size(), min(self.now.dim, tuning.MOST_SCOUTS) if is_scouting else math.inf)
        size = max(round(size), self._least_size(), _LEAST_POOL, len(guesses))
        points = self.now.anywhere(self.now.generator(), size)
        if len(guesses):
            points[: len(guesses)] = guesses
        seed_population(s, points)
        s.traits[:size, : ITS_OBJECTIVE + 1] = life.restarts, math.inf
        eigen.reset(s)
        self._reset_control()
        self._tune()

    def _reset_control(self) -> None:
        control = self._control
        shade.forget(self.s.memory, F=0.5, CR=1.0 if self.moves_as_one else 0.8)
        if not (self.moves_as_one or self.life.restarts % 2):
            self.parts()["histories"]["M_CR"][0] = 0.3  # Every other population expects separable variables.
        control.pull, control.most_F, control.H, control.inertia, control.least_trials = 1.0, 1.0, 5, 0.5, 20
        control.p, self.state.block_share = tuning.P, tuning.BLOCK_SHARE
        self.state.until = self.state.epsilon = 0.0
        self.state.low, self.state.rate = math.inf, 0.5

    def _fill(self) -> None:
        """End the scouting: have the rest of the first population evaluated."""
        now, s, run = self.now, self.s, self._run
        self.life.share = self.share
        scouts, size, self.life.is_scouting = run.size, round(self._first_size()), False
        if size > scouts:
            values, leader = s.values[:scouts].copy(), run.leader
            seed_population(s, now.anywhere(now.generator(), size - scouts))
            s.plans["target"][: size - scouts] += scouts
            s.values[:scouts], run.size, run.leader = values, size, leader
            s.traits[scouts:size, : ITS_OBJECTIVE + 1] = self.life.restarts, math.inf
            self._tune()

    def _least_size(self) -> int:
        return min(self.context.in_flight, self.context.size)

    def count(self, spent: float) -> None:
        """The length may change at any time, so progress is added up step by step."""
        life = self.life
        life.spent += spent
        self._plan_length()
        life.progress += (1 - life.progress) * spent / max(life.length - life.spent + spent, spent, 1)

    def review(self, agreement: Agreement) -> bool:
        """Adapt after a turn of DE, and return whether it is time to restart."""
        now, life, values = self.now, self.life, self.now.values
        if life.is_scouting:
            return False
        low, high = float(values.min()), float(values.max())
        if (lowest := min(low, self.state.low)) < life.low:  # Its best may have been replaced since.
            life.low, life.improved_at, life.best = lowest, life.spent, min(life.best, lowest)
        if life.over_at == math.inf and self._is_over(low, high - low):
            life.over_at = life.spent
            if not high - low > 4 * math.ulp(low) or low - now.best > 10 * (high - low):
                agreement.count(now, low, 0.0, now.population[values.argmin()])
        # A stop rule that watches the population's spread is given time to see it converge.
        if life.spent >= life.over_at * (2 if now.context.has_tolerance else 1) and now.left > 0.05 * now.nfev:
            return True
        self._relax(values)
        self._shrink()
        self._tune()
        return False

    def usual_length(self, at: float) -> float:
        """Return how long a life is at this point of the run if none ends early, which all islands agree on."""
        now = self.now
        for per_variable in tuning.LIVES:
            length = per_variable * max(now.dim, 2) / now.sharers
            if (at := at - length) < 0:
                break
        return min(length, now.nfev + now.left)

    def _is_over(self, low: float, spread: float) -> bool:
        life, best = self.life, self.now.best
        if life.latest_restart > life.restarts:
            return True
        if self.state.epsilon or life.first_epsilon < 0:
            return False
        if low - best > tuning.POPULATION_PATIENCE * spread and low <= INFEASIBLE:
            return True
        if self.moves_as_one and life.low - best > tuning.PATIENCE_AS_ONE * spread:
            return True
        if spread <= 4 * math.ulp(low) and life.progress > 0.1:
            return True
        return life.progress >= 1 and (low > best or life.spent - life.improved_at > 0.05 * life.length)

    def _plan_length(self) -> None:
        now, life = self.now, self.life
        planned = tuning.LIVES[min(life.restarts, len(tuning.LIVES) - 1)] * max(now.dim, 2) / now.sharers
        available = life.spent + now.left
        life.length = available if available < tuning.LEAST_REPEATS * planned else planned

    def _first_size(self) -> float:
        now, life = self.now, self.life
        root = math.sqrt(life.share * life.length * now.sharers)
        everyone = tuning.SIZE_FACTOR * root * max(now.dim / 10, 1.0) ** tuning.SIZE_POWER
        return float(min(everyone / now.sharers, now.context.size))

    def _relax(self, values: Array) -> None:
        """Takahama and Sakai 2006: ε falls to 0 from the violation that a fifth of the first members are within."""
        life = self.life
        if life.first_epsilon < 0:
            level = float(np.sort(values)[len(values) // 5])
            life.first_epsilon = level if INFEASIBLE < level < math.inf else 0.0
        t = life.progress / tuning.RELAXED_UNTIL
        self.state.epsilon = life.first_epsilon * tuning.LAST_EPSILON ** (t * t) if t < 1 else 0.0

    def _shrink(self) -> None:
        s, run = self.s, self._run
        size, guests, last = run.size, run.guests, tuning.LAST_SIZE / self.now.sharers
        planned = round(last + (self._first_size() - last) * (1 - self.life.progress))
        wanted = max(planned, _LEAST_POOL - guests, self._least_size())
        if wanted >= size:
            return
        merits, objectives = s.values[:size], s.traits[:size, ITS_OBJECTIVE]
        if epsilon := self.state.epsilon:
            merits = np.where((merits > INFEASIBLE) & (merits <= epsilon) & (objectives < math.inf), objectives, merits)
        rows = np.concatenate([np.argsort(merits, kind="stable")[:wanted], np.arange(size, size + guests)])
        for array in s.members, s.values, s.traits, s.born:
            array[: len(rows)] = array[rows]
        values = s.values[:wanted]
        run.size, run.leader, run.low, run.high = wanted, values.argmin(), values.min(), values.max()

    def _tune(self) -> None:
        control, run = self._control, self._run
        # Moving few variables at a time wins often beside a curved constraint, but gets nowhere along it.
        control.least_CR = 0.9 if self.state.epsilon else 0.0
        control.archive_limit = 0 if self.moves_as_one else run.size
        run.archived = min(run.archived, control.archive_limit)
        if len(self.s.basis):
            control.eigen_share = self._eigen_share()

    def _eigen_share(self) -> float:
        life, axis, rotated = self.life, self._axis_history, self._eigen_history
        if min(axis.trials, rotated.trials) >= 5 and axis.wins + rotated.wins:
            axis_rate, eigen_rate = axis.wins / axis.trials, rotated.wins / rotated.trials
            weight = min((axis.trials + rotated.trials) / 300, 0.5)
            life.axis_success += weight * (axis_rate / (axis_rate + eigen_rate) - life.axis_success)
            life.eigen_success += weight * (eigen_rate / (axis_rate + eigen_rate) - life.eigen_success)
            axis.trials = axis.wins = rotated.trials = rotated.wins = 0
        share = (life.eigen_success**2 + 0.001) / (life.axis_success**2 + life.eigen_success**2 + 0.01)
        return min(max(share, tuning.LEAST_CROSSOVER_SHARE), 1 - tuning.LEAST_CROSSOVER_SHARE)
