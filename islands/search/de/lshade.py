"""L-SHADE (Tanabe and Fukunaga 2014): success-history adaptation, and a population that shrinks with the budget."""

from islands.kernel.compiling.jit import routine, step
from islands.kernel.operators import shade
from islands.kernel.operators.trial import copy
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import CONTINUE, VALUE, Array, Record, State
from islands.search.context import Context
from islands.search.de.variant import Variant

SCHEDULE = record_type(
    first_size=int,  # N_init
    archive_rate=float,  # r_arc
    progress=float,  # the share of the budget that is spent
)
_CELLS = cells(SCHEDULE)

LAST_SIZE = 4


@routine
def schedule_of(memory: Array) -> Record:
    return record_at(memory, shade.CELLS, _CELLS, SCHEDULE)


@step
def plan(s: State, first: int, last: int) -> int:
    shade.plan_trials(s, s.values, first, last)
    return last - first


@step
def select(s: State, first: int, last: int) -> int:
    run, control, schedule = s.run[0], shade.control_of(s.memory), schedule_of(s.memory)
    for t in range(last - first):
        shade.judge(s, t, s.values[first + t], s.outcomes[t, VALUE])
    if last == run.size:
        shade.remember(s.memory)
        # With a time limit the horizon is an estimate, which may rise again; the size follows the latest.
        spent = run.nfev / run.horizon if run.horizon > 0.0 else 0.0
        schedule.progress = min(max(spent, (run.generations + 1) / s.rules[0].max_generations), 1.0)
        first_size = schedule.first_size
        while run.size > int(first_size + (LAST_SIZE - first_size) * schedule.progress + 0.5):
            _drop_the_worst(s)
        control.archive_limit = int(schedule.archive_rate * run.size + 0.5)
        run.archived = min(run.archived, control.archive_limit)
    return CONTINUE


@routine
def _drop_the_worst(s: State) -> None:
    run, worst = s.run[0], 0
    for i in range(run.size):
        worst = i if s.values[i] >= s.values[worst] else worst
    run.size -= 1
    # The last member fills the gap, and the last guest fills that member's row.
    for source, gap in ((run.size, worst), (run.size + run.guests, run.size)):
        copy(s.members[source], s.members[gap])
        s.values[gap], s.born[gap] = s.values[source], s.born[source]


class LShade(Variant):
    steps = plan, select
    hosts, archive_rate = True, 2.6

    def __init__(self, context: Context) -> None:
        archive = int(self.archive_rate * context.size + 0.5)
        super().__init__(context, archive=archive, memory=shade.CELLS + _CELLS)
        shade.forget(self.s.memory, F=0.5, CR=0.5)
        self.parts()["control"][["p", "pull", "most_F", "H", "archive_limit"]] = 0.11, 1.0, 1.0, 6, archive
        self.parts()["schedule"][["first_size", "archive_rate"]] = context.size, self.archive_rate

    def parts(self) -> dict[str, Array]:
        return shade.parts(self.s.memory) | {"schedule": records_at(self.s.memory, shade.CELLS, SCHEDULE)}

    def upgrade(self, memory: Array, table: Array) -> None:
        shade.upgrade(self.s.memory, memory)
        self.parts()["schedule"]["progress"] = memory[53]


@step
def plan_jso(s: State, first: int, last: int) -> int:
    control, t = shade.control_of(s.memory), schedule_of(s.memory).progress
    control.p = 0.25 * (1.0 - t / 2)
    control.pull = 0.7 if t < 0.2 else 0.8 if t < 0.4 else 1.2
    control.most_F = 0.7 if t < 0.6 else 1.0
    control.least_CR = 0.7 if t < 0.25 else 0.6 if t < 0.5 else 0.0
    control.other_pbest = t < 0.5
    shade.plan_trials(s, s.values, first, last)
    return last - first


class Jso(LShade):
    """jSO (Brest, Maučec and Bošković 2017): L-SHADE with limits on F and CR that ease as the budget is spent."""

    steps = plan_jso, select
    archive_rate = 1.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        shade.forget(self.s.memory, F=0.3, CR=0.8)
        self.parts()["control"][["H", "fixed_slot", "inertia"]] = 5, True, 0.5
