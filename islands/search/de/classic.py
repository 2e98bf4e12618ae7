"""Classic DE/x/y/z (Storn and Price 1997)."""

from typing import Any

import numpy as np

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.mutation import CURRENT_TO_RAND_1, MUTATIONS, RAND_1, TRIGONOMETRIC, cross, mutate
from islands.kernel.operators.selection import gain, replace
from islands.kernel.random import python_generator, uniform
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import CONTINUE, CROSSOVERS, NO_CROSSOVER, Array, Record, State
from islands.search.context import Context
from islands.search.de.variant import Variant
from islands.search.plugins import Plugin
from islands.search.protocol import DirectEvaluator, Status

MUTATION, CROSSOVER, F_LOW, F_HIGH, CR, TAU, STRICT, DISTINCT_BASE = range(8)
MEMORY = record_type(F=float)  # this generation's
_CELLS = cells(MEMORY)


@kernel
def plan(s: State, first: int, last: int) -> int:
    run, options, memory = s.run[0], s.options, record_at(s.memory, 0, _CELLS, MEMORY)
    if first == 0:
        memory.F = options[F_LOW] + uniform(run) * (options[F_HIGH] - options[F_LOW])
    F, mutation, crossover = memory.F, int(options[MUTATION]), int(options[CROSSOVER])
    for t in range(last - first):
        kind = RAND_1 if mutation == TRIGONOMETRIC and uniform(run) >= options[TAU] else mutation
        while True:
            mutate(run, s.values, s.plans[t], kind, first + t, F)
            if not (options[DISTINCT_BASE] and _base_is_a_donor(s.plans[t])):
                break
        cross(s.plans[t], crossover, options[CR])
    return last - first


@routine
def _base_is_a_donor(plan: Record) -> bool:
    found = False
    for k in range(plan.differences):
        found |= (plan.plus[k] == plan.base) | (plan.minus[k] == plan.base)
    return found


@kernel
def select(s: State, first: int, last: int) -> int:
    for t in range(last - first):
        change = gain(s, t)
        if change > 0.0 or (change == 0.0 and not s.options[STRICT]):
            replace(s, t)
    return CONTINUE


class Classic(Variant):
    steps = plan, select

    def __init__(self, context: Context, **room: Any) -> None:
        """With one objective, GDE3 is this too, and has only F and CR among its options."""
        options = {"strategy": "rand/1/bin", "tau": 0.0, "strict": False, "distinct_base": False, **context.options}
        name, _, crossover = options["strategy"].rpartition("/")
        if crossover in CROSSOVERS:
            strategy = MUTATIONS[name], CROSSOVERS[crossover]
        else:
            strategy = CURRENT_TO_RAND_1, NO_CROSSOVER
        F_range, distinct_base = np.broadcast_to(options["F"], 2), options["distinct_base"] and name.startswith("best/")
        constants = (*strategy, *F_range, options["CR"], options["tau"], options["strict"], distinct_base)
        super().__init__(context, memory=_CELLS, options=constants, **room)

    def parts(self) -> dict[str, Array]:
        return {"memory": records_at(self.s.memory, 0, MEMORY)}

    def upgrade(self, memory: Array, table: Array) -> None:
        self.restore({"memory": {"F": memory[0]}})


class UsersMutation(Classic):
    """`DE(strategy=f)`: the user's function makes each generation's trials, and the driver repairs and selects."""

    def __init__(self, context: Context) -> None:
        super().__init__(context, archive=context.size + context.spare)
        self._mutate = Plugin(context, context.options["strategy"], "mutation")

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        """The driver is stopped at the end of each generation, before it would plan the next itself."""
        run = self._run
        while True:
            status = super().proceed(min(limit, run.nfev + run.planned - run.scored), direct)
            if status != "paused" or run.planned or run.nfev >= limit:
                return status
            self._plan()

    def _plan(self) -> None:
        """Each trial waits in a row of the archive, as the base of a mutation with no step."""
        s, run, (members, values) = self.s, self._run, self.population()
        trials = self._mutate(members.copy(), values.copy(), python_generator(s.run))
        rows, plans = len(s.values) + np.arange(run.size), s.plans[: run.size]
        s.members[rows, : self.dim] = self._mutate.points(trials, count=run.size)
        plans["target"], plans["base"], plans["crossover"] = np.arange(run.size), rows, NO_CROSSOVER
        plans["differences"], plans["plus"], plans["minus"], plans["weight"] = 1, 0, 0, 0.0
        run.first, run.last, run.planned, run.archived = 0, run.size, run.size, run.size

    def speculate(self, count: int) -> Array:
        return np.empty((0, self.dim))


def classic(context: Context) -> Variant:
    return UsersMutation(context) if context.options["strategy"] in context.plugins else Classic(context)
