"""SaDE (Qin, Huang and Suganthan 2009): four strategies, whose odds and CR follow their recent successes.

The successful CR values of the learning period stay sorted in `table`, under the key
2 * strategy + CR, so that a generation costs one merge and each median is a look-up.
"""

import numpy as np

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.mutation import CURRENT_TO_BEST_2, CURRENT_TO_RAND_1, RAND_1, RAND_2, cross, mutate
from islands.kernel.operators.selection import gain, replace
from islands.kernel.random import below, normal, uniform
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import BINOMIAL, CONTINUE, NO_CROSSOVER, Array, Record, State
from islands.search.context import Context
from islands.search.de.variant import Variant

MUTATIONS = (RAND_1, CURRENT_TO_BEST_2, RAND_2, CURRENT_TO_RAND_1)
STRATEGIES, WITH_CR = 4, 3
_LEAST_SCORE = 0.01

LEARNING_PERIOD = 0  # options
KEY, GENERATION = range(2)  # rows of `table`; this generation's keys wait at the far end of the first
MEMORY = record_type(
    odds=(float, STRATEGIES),  # p_k
    median_CR=(float, STRATEGIES),  # CRm_k
    trials=(float, STRATEGIES),  # these and the successes: over the learning period
    successes=(float, STRATEGIES),
    sorted_keys=int,
    waiting_keys=int,
)
# In `memory` it is followed by one of these for each generation of the period, and then by each member's strategy.
TALLY = record_type(trials=(float, STRATEGIES), successes=(float, STRATEGIES))
_CELLS, _TALLY_CELLS = cells(MEMORY), cells(TALLY)


@kernel
def plan(s: State, first: int, last: int) -> int:
    run, memory = s.run[0], record_at(s.memory, 0, _CELLS, MEMORY)
    assigned = s.memory[_CELLS + _TALLY_CELLS * int(s.options[LEARNING_PERIOD]) :]
    if first == 0:
        _forget_oldest(memory, _tally(s))
        _assign(run, memory, assigned)
    for t in range(last - first):
        k = int(assigned[first + t])
        mutate(run, s.values, s.plans[t], MUTATIONS[k], first + t, normal(run, 0.5, 0.3))
        if k < WITH_CR:
            cross(s.plans[t], BINOMIAL, _draw_CR(run, memory.median_CR[k]))
        else:
            cross(s.plans[t], NO_CROSSOVER, 1.0)
        s.plans[t].strategy = k
    return last - first


@kernel
def select(s: State, first: int, last: int) -> int:
    run, memory = s.run[0], record_at(s.memory, 0, _CELLS, MEMORY)
    tally = _tally(s)
    for t in range(last - first):
        k = s.plans[t].strategy
        tally.trials[k] += 1
        if gain(s, t) >= 0.0:
            replace(s, t)
            tally.successes[k] += 1
            if k < WITH_CR:
                _note(s.table[KEY], memory.waiting_keys, 2 * k + s.plans[t].CR)
                memory.waiting_keys += 1
    if last == run.size:
        for k in range(STRATEGIES):
            memory.trials[k] += tally.trials[k]
            memory.successes[k] += tally.successes[k]
        _merge(s.table, memory, run.generations, s.options[LEARNING_PERIOD])
        if run.generations + 1 >= s.options[LEARNING_PERIOD]:
            _learn(run, memory, s.table[KEY])
    return CONTINUE


@routine
def _tally(s: State) -> Record:
    """This generation's."""
    age = s.run[0].generations % int(s.options[LEARNING_PERIOD])
    return record_at(s.memory, _CELLS + _TALLY_CELLS * age, _TALLY_CELLS, TALLY)


@routine
def _forget_oldest(memory: Record, tally: Record) -> None:
    for k in range(STRATEGIES):
        memory.trials[k] -= tally.trials[k]
        memory.successes[k] -= tally.successes[k]
        tally.trials[k] = tally.successes[k] = 0.0


@routine
def _assign(run: Record, memory: Record, assigned: Array) -> None:
    """Stochastic universal sampling, shuffled as it goes."""
    offset, k, edge = uniform(run), 0, memory.odds[0]
    for i in range(run.size):
        while offset + i >= edge * run.size and k < STRATEGIES - 1:
            k += 1
            edge += memory.odds[k]
        other = below(run, i + 1)
        assigned[i] = assigned[other]
        assigned[other] = k


@routine
def _draw_CR(run: Record, centre: float) -> float:
    while True:
        CR = normal(run, centre, 0.1)
        if 0.0 <= CR <= 1.0:
            return CR


@routine
def _note(keys: Array, waiting: int, key: float) -> None:
    """Add to the waiting keys, which rise towards the end of the row."""
    at = len(keys) - waiting - 1
    while at + 1 < len(keys) and keys[at + 1] < key:
        keys[at] = keys[at + 1]
        at += 1
    keys[at] = key


@routine
def _merge(table: Array, memory: Record, generation: int, period: float) -> None:
    """Drop the keys that have left the learning period, and sort in the waiting ones."""
    keys, born = table[KEY], table[GENERATION]
    kept, expired = np.uint64(0), generation - period
    for at in range(np.uint64(memory.sorted_keys)):
        key, when = keys[at], born[at]
        keys[kept], born[kept] = key, when
        kept += np.uint64(when > expired)
    old, waiting = np.int64(kept), memory.waiting_keys
    memory.sorted_keys, memory.waiting_keys = old + waiting, 0
    for left in range(waiting, 0, -1):
        key = keys[len(keys) - 1 - waiting + left]
        while old > 0 and keys[np.uint64(old - 1)] > key:
            old -= 1
            keys[np.uint64(old + left)], born[np.uint64(old + left)] = keys[np.uint64(old)], born[np.uint64(old)]
        keys[old + left - 1], born[old + left - 1] = key, generation


@routine
def _learn(run: Record, memory: Record, keys: Array) -> None:
    total = 0.0
    for k in range(STRATEGIES):
        memory.odds[k] = memory.successes[k] / max(memory.trials[k], 1.0) + _LEAST_SCORE
        total += memory.odds[k]
    for k in range(STRATEGIES):
        memory.odds[k] /= total
    start = 0
    for k in range(WITH_CR):
        count = int(memory.successes[k])
        if count:
            memory.median_CR[k] = (keys[start + (count - 1) // 2] + keys[start + count // 2]) / 2 - 2 * k
        else:
            memory.median_CR[k] = uniform(run)
        start += count


class Sade(Variant):
    steps = plan, select

    def __init__(self, context: Context) -> None:
        period, capacity = context.options["learning_period"], context.size + context.spare
        cells, table = _CELLS + _TALLY_CELLS * period + capacity, (2, (period + 1) * capacity)
        super().__init__(context, memory=cells, table=table, options=(period,))
        self._strategies = self.s.memory[cells - capacity : cells]
        self.parts()["memory"]["odds"], self.parts()["memory"]["median_CR"] = 1 / STRATEGIES, 0.5

    def parts(self) -> dict[str, Array]:
        return {
            "memory": records_at(self.s.memory, 0, MEMORY),
            "tallies": records_at(self.s.memory, _CELLS, TALLY, self.context.options["learning_period"]),
            "strategies": self._strategies,
            "keys": self.s.table[KEY],
            "key_generations": self.s.table[GENERATION],
        }

    def upgrade(self, memory: Array, table: Array) -> None:
        head = dict(zip(("odds", "median_CR", "trials", "successes"), memory[:16].reshape(4, 4), strict=True))
        tallies = memory[18 : -len(self._strategies)].reshape(-1, 2, 4)
        saved = {
            "memory": head | {"sorted_keys": memory[16], "waiting_keys": memory[17]},
            "tallies": {"trials": tallies[:, 0], "successes": tallies[:, 1]},
            "strategies": memory[-len(self._strategies) :],
            "keys": table[0],
            "key_generations": table[1],
        }
        self.restore(saved)
