"""EPSDE (Mallipeddi et al. 2011): each individual keeps its strategy, F and CR for as long as they win.

They are its traits. `table` holds the latest winning triples.
"""

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.mutation import BEST_2, CURRENT_TO_RAND_1, RAND_1, cross, mutate
from islands.kernel.operators.selection import gain, replace
from islands.kernel.operators.trial import copy
from islands.kernel.random import below, python_generator
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import BINOMIAL, CONTINUE, NO_CROSSOVER, Array, Record, State
from islands.search.context import Context
from islands.search.de.variant import Variant

MUTATIONS = (BEST_2, RAND_1, CURRENT_TO_RAND_1)
F_POOL = (0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
CR_POOL = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)

STRATEGY, OWN_F, OWN_CR = range(3)
MEMORY = record_type(wins=int)  # how many triples have won
_CELLS = cells(MEMORY)


@kernel
def plan(s: State, first: int, last: int) -> int:
    for t in range(last - first):
        triple = s.traits[first + t]
        kind = MUTATIONS[int(triple[STRATEGY])]
        mutate(s.run[0], s.values, s.plans[t], kind, first + t, triple[OWN_F])
        cross(s.plans[t], NO_CROSSOVER if kind == CURRENT_TO_RAND_1 else BINOMIAL, triple[OWN_CR])
    return last - first


@kernel
def select(s: State, first: int, last: int) -> int:
    run, memory, winners = s.run[0], record_at(s.memory, 0, _CELLS, MEMORY), s.table
    for t in range(last - first):
        triple, wins = s.traits[first + t], memory.wins
        if gain(s, t) >= 0.0:
            replace(s, t)
            copy(triple, winners[wins % len(winners)])
            memory.wins += 1
        elif wins > 0 and below(run, 2):
            copy(winners[below(run, min(wins, len(winners)))], triple)
        else:
            _draw_from_pools(run, s.options, triple)
    return CONTINUE


@routine
def _draw_from_pools(run: Record, pools: Array, triple: Array) -> None:
    triple[STRATEGY] = below(run, len(MUTATIONS))
    triple[OWN_F] = pools[below(run, len(F_POOL))]
    triple[OWN_CR] = pools[len(F_POOL) + below(run, len(CR_POOL))]


class Epsde(Variant):
    steps = plan, select

    def __init__(self, context: Context) -> None:
        super().__init__(context, memory=_CELLS, table=(context.size, 3), options=F_POOL + CR_POOL)

    def seed(self, guesses: Array) -> None:
        super().seed(guesses)
        generator = python_generator(self.s.run)
        for column, pool in enumerate((range(len(MUTATIONS)), F_POOL, CR_POOL)):
            self.s.traits[:, column] = generator.choice(pool, len(self.s.traits))

    def parts(self) -> dict[str, Array]:
        return {"memory": records_at(self.s.memory, 0, MEMORY), "winners": self.s.table}

    def upgrade(self, memory: Array, table: Array) -> None:
        self.restore({"memory": {"wins": memory[0]}, "winners": table})
