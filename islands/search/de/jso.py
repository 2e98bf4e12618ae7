"""jSO (Brest, Maučec and Bošković 2017): L-SHADE with limits on F and CR that ease as the budget is spent."""

from typing import Any

from islands.kernel.compiling.jit import step
from islands.kernel.operators import shade
from islands.kernel.state import Array, State
from islands.search.de.lshade import LShade, schedule_of, select


@step
def plan(s: State, first: int, last: int) -> int:
    control, t = shade.control_of(s.memory), schedule_of(s.memory).progress
    control.p = 0.25 * (1.0 - t / 2)
    control.pull = 0.7 if t < 0.2 else 0.8 if t < 0.4 else 1.2
    control.most_F = 0.7 if t < 0.6 else 1.0
    control.least_CR = 0.7 if t < 0.25 else 0.6 if t < 0.5 else 0.0
    control.other_pbest = t < 0.5
    shade.plan_trials(s, s.values, first, last)
    return last - first


class Jso(LShade):
    archive_rate = 1.0

    def steps(self, s: State) -> tuple[Any, Any]:
        return plan, select

    def start(self, s: State, guesses: Array) -> None:
        super().start(s, guesses)
        shade.forget(s.memory, F=0.3, CR=0.8)
        self.parts(s)["control"][["H", "fixed_slot", "inertia"]] = 5, True, 0.5


VARIANT = Jso
