"""b6e6rl, Tvrdík's competitive DE: twelve settings of randrl/1, each drawn by its count of successes.

Settings 0 to 5 have F = 0.5, the rest 0.8; each six are bin with three
values of CR, then exp with three.

With `count_at_once` a success already counts in the next draw, so trials come one at a time. In generational
updating the winners then wait in `table` for the generation's end: their coordinates, then their value.
"""

import math

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.mutation import RANDRL_1, cross, mutate
from islands.kernel.operators.selection import gain, replace
from islands.kernel.operators.trial import copy
from islands.kernel.random import uniform
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import BINOMIAL_OR_ONE, CONTINUE, EXPONENTIAL, VALUE, Array, State
from islands.search.context import Context
from islands.search.de.variant import Variant

SETTINGS = 12
MEMORY = record_type(successes=(float, SETTINGS))  # n_h
_CELLS = cells(MEMORY)
_PRIOR = 2.0  # n0
_RESET_ODDS = 5 * SETTINGS  # 1 / δ


@kernel
def plan(s: State, first: int, last: int) -> int:
    run, successes = s.run[0], record_at(s.memory, 0, _CELLS, MEMORY).successes
    total, least = 0.0, successes[0]
    for h in range(SETTINGS):
        total += successes[h] + _PRIOR
        least = min(least, successes[h])
    if (least + _PRIOR) * _RESET_ODDS < total:
        for h in range(SETTINGS):
            successes[h] = 0.0
        total = SETTINGS * _PRIOR
    for t in range(last - first):
        ball, edge, setting = uniform(run) * total, 0.0, 0
        for h in range(SETTINGS - 1):
            edge += successes[h] + _PRIOR
            setting += ball >= edge
        mutate(run, s.values, s.plans[t], RANDRL_1, first + t, 0.5 if setting < 6 else 0.8)
        cross(s.plans[t], BINOMIAL_OR_ONE if setting % 6 < 3 else EXPONENTIAL, s.options[setting % 6])
        s.plans[t].strategy = setting
    return last - first


@kernel
def select(s: State, first: int, last: int) -> int:
    memory, waiting = record_at(s.memory, 0, _CELLS, MEMORY), s.table
    for t in range(last - first):
        won = gain(s, t) >= 0.0
        memory.successes[s.plans[t].strategy] += won
        if len(waiting):
            copy(s.trials[t], waiting[first + t][:-1])
            waiting[first + t, -1] = s.outcomes[t, VALUE] if won else math.nan
        elif won:
            replace(s, t)
    if len(waiting) and last == s.run[0].size:
        _admit_winners(s)
    return CONTINUE


@routine
def _admit_winners(s: State) -> None:
    for i in range(s.run[0].size):
        if not math.isnan(s.table[i, -1]):
            copy(s.table[i], s.trials[0][: len(s.best)])
            s.plans[0].target, s.outcomes[0, VALUE] = i, s.table[i, -1]
            replace(s, 0)


def exponential_CR(dim: int, mutated: float) -> float:
    """The CR at which exp takes `mutated` coordinates on average: 1 + CR + ... + CR^(dim - 1) (Zaharie 2007)."""
    low, high = 0.0, 1.0
    for _ in range(45):
        CR = (low + high) / 2
        low, high = (CR, high) if (1 - CR**dim) / (1 - CR) < mutated else (low, CR)
    return CR


class B6e6rl(Variant):
    steps = plan, select

    def __init__(self, context: Context) -> None:
        dim, capacity = context.dim, context.size + context.spare
        rates = (0.0, 0.5, 1.0, *(exponential_CR(dim, 1 + share * (dim - 1)) for share in (0.25, 0.5, 0.75)))
        waits = context.options["count_at_once"] and context.options["updating"] != "steady-state"
        super().__init__(context, memory=_CELLS, table=(capacity, dim + 1) if waits else (0, 0), options=rates)
        self._rules.steady |= waits

    def parts(self) -> dict[str, Array]:
        return {"memory": records_at(self.s.memory, 0, MEMORY), "waiting": self.s.table}

    def upgrade(self, memory: Array, table: Array) -> None:
        self.restore({"memory": {"successes": memory}, "waiting": table})
