"""JADE with its archive (Zhang and Sanderson 2009)."""

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.mutation import cross, current_to_pbest, draw_CR, draw_F
from islands.kernel.operators.selection import archive, gain, rank_best, replace
from islands.kernel.random import below
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import BINOMIAL, CONTINUE, Array, Record, State
from islands.search.context import Context
from islands.search.de.variant import Variant

P, C, ARCHIVE_LIMIT = range(3)
MEMORY = record_type(
    mean_F=float,  # μ_F
    mean_CR=float,  # μ_CR
    successes=int,  # these and the sums are this generation's
    sum_CR=float,
    sum_F=float,
    sum_F_squared=float,
    surplus=int,  # beaten parents that found the archive full
)
_CELLS = cells(MEMORY)


@kernel
def plan(s: State, first: int, last: int) -> int:
    run, memory = s.run[0], record_at(s.memory, 0, _CELLS, MEMORY)
    elite = max(2, int(s.options[P] * run.size + 0.5))
    if first == 0:
        rank_best(s.values, s.order, run.size, elite)
    for t in range(last - first):
        F = draw_F(run, memory.mean_F)
        current_to_pbest(s, s.plans[t], first + t, s.order[below(run, elite)], F, F)
        cross(s.plans[t], BINOMIAL, draw_CR(run, memory.mean_CR))
    return last - first


@kernel
def select(s: State, first: int, last: int) -> int:
    memory = record_at(s.memory, 0, _CELLS, MEMORY)
    for t in range(last - first):
        if gain(s, t) > 0.0:
            won = s.plans[t]
            _offer_to_archive(s, memory, won.target)
            replace(s, t)
            memory.successes += 1
            memory.sum_CR += won.CR
            memory.sum_F += won.F
            memory.sum_F_squared += won.F * won.F
    if last == s.run[0].size and memory.successes > 0:
        c = s.options[C]
        memory.mean_CR += c * (memory.sum_CR / memory.successes - memory.mean_CR)
        memory.mean_F += c * (memory.sum_F_squared / memory.sum_F - memory.mean_F)
        memory.successes = memory.surplus = 0
        memory.sum_CR = memory.sum_F = memory.sum_F_squared = 0.0
    return CONTINUE


@routine
def _offer_to_archive(s: State, memory: Record, i: int) -> None:
    """JADE adds every beaten parent, then deletes at random. Reservoir sampling does the same with no spare rows."""
    run, limit = s.run[0], int(s.options[ARCHIVE_LIMIT])
    memory.surplus += run.archived == limit
    if below(run, limit + memory.surplus) < limit:
        archive(s, i, limit)


class Jade(Variant):
    steps = plan, select

    def __init__(self, context: Context) -> None:
        options = context.options["p"], context.options["c"], context.size
        super().__init__(context, archive=context.size, memory=_CELLS, options=options)
        self.parts()["memory"][["mean_F", "mean_CR"]] = 0.5, 0.5

    def parts(self) -> dict[str, Array]:
        return {"memory": records_at(self.s.memory, 0, MEMORY)}

    def upgrade(self, memory: Array, table: Array) -> None:
        names = ("mean_F", "mean_CR", "successes", "sum_CR", "sum_F", "sum_F_squared", "surplus")
        self.restore({"memory": dict(zip(names, memory, strict=True))})
