"""Classic DE/x/y/z (Storn and Price 1997)."""

from typing import Any

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.mutation import CURRENT_TO_RAND_1, MUTATIONS, RAND_1, TRIGONOMETRIC, cross, mutate
from islands.kernel.operators.selection import gain, replace
from islands.kernel.random import uniform
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import CONTINUE, CROSSOVERS, NO_CROSSOVER, Array, Record, State
from islands.search.de.variant import Setup, Variant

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
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        options = setup.options
        name, _, crossover = options["strategy"].rpartition("/")
        if crossover in CROSSOVERS:
            strategy = MUTATIONS[name], CROSSOVERS[crossover]
        else:
            strategy = CURRENT_TO_RAND_1, NO_CROSSOVER
        F = options["F"]
        F_range = F if isinstance(F, list | tuple) else (F, F)
        distinct_base = options["distinct_base"] and name.startswith("best/")
        self.options = (*strategy, *F_range, options["CR"], options["tau"], options["strict"], distinct_base)
        self.memory_size = _CELLS

    def steps(self, s: State) -> tuple[Any, Any]:
        return plan, select

    def parts(self, s: State) -> dict[str, Array]:
        return {"memory": records_at(s.memory, 0, MEMORY)}

    def upgrade(self, s: State, memory: Array, table: Array) -> None:
        self.restore(s, {"memory": {"F": memory[0]}})


VARIANT = Classic
