"""L-SHADE (Tanabe and Fukunaga 2014): success-history adaptation, and a population that shrinks with the budget."""

from typing import Any

from islands.kernel.compiling.jit import routine, step
from islands.kernel.operators import shade
from islands.kernel.operators.trial import copy
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import CONTINUE, VALUE, Array, Record, State
from islands.search.de.variant import Setup, Variant, guest_room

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
    hosts = True
    archive_rate = 2.6

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.capacity += guest_room(setup)
        self.archive_rows = int(self.archive_rate * setup.size + 0.5)
        self.memory_size = shade.CELLS + _CELLS

    def steps(self, s: State) -> tuple[Any, Any]:
        return plan, select

    def start(self, s: State, guesses: Array) -> None:
        super().start(s, guesses)
        shade.forget(s.memory, F=0.5, CR=0.5)
        control, schedule = self.parts(s)["control"], self.parts(s)["schedule"]
        control[["p", "pull", "most_F", "H", "archive_limit"]] = 0.11, 1.0, 1.0, 6, self.archive_rows
        schedule[["first_size", "archive_rate"]] = self.setup.size, self.archive_rate

    def parts(self, s: State) -> dict[str, Array]:
        return shade.parts(s.memory) | {"schedule": records_at(s.memory, shade.CELLS, SCHEDULE)}

    def upgrade(self, s: State, memory: Array, table: Array) -> None:
        shade.upgrade(s.memory, memory)
        self.parts(s)["schedule"]["progress"] = memory[53]


VARIANT = LShade
