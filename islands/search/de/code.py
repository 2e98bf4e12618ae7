"""CoDE (Wang, Cai and Zhang 2011): three trials for each member, of which the best competes with it."""

from islands.kernel.compiling.jit import kernel, routine
from islands.kernel.operators.mutation import RAND_1, RAND_2, add, begin, cross, mutate
from islands.kernel.operators.selection import gain, replace
from islands.kernel.random import below, uniform
from islands.kernel.state import BINOMIAL, CONTINUE, NO_CROSSOVER, VALUE, Record, State
from islands.search.context import Context
from islands.search.de.variant import Variant

TRIALS = 3


@routine
def _draw_setting(run: Record) -> tuple[float, float]:
    """F and CR: (1, 0.1), (1, 0.9) or (0.8, 0.2)."""
    pick = below(run, 3)
    return 0.8 if pick == 2 else 1.0, 0.1 if pick == 0 else 0.9 if pick == 1 else 0.2


@kernel
def plan(s: State, first: int, last: int) -> int:
    run = s.run[0]
    for i in range(first, last):
        t = TRIALS * (i - first)
        F, CR = _draw_setting(run)
        mutate(run, s.values, s.plans[t], RAND_1, i, F)
        cross(s.plans[t], BINOMIAL, CR)

        # As in the authors' code, rand/2 scales its first difference by a uniform draw...
        F, CR = _draw_setting(run)
        mutate(run, s.values, s.plans[t + 1], RAND_2, i, F)
        s.plans[t + 1].weight[0] = uniform(run)
        cross(s.plans[t + 1], BINOMIAL, CR)

        # ... and current-to-rand/1 draws its members with replacement.
        F, CR = _draw_setting(run)
        begin(s.plans[t + 2], i, i, F)
        add(s.plans[t + 2], uniform(run), below(run, run.size), i)
        add(s.plans[t + 2], F, below(run, run.size), below(run, run.size))
        cross(s.plans[t + 2], NO_CROSSOVER, CR)
    return TRIALS * (last - first)


@kernel
def select(s: State, first: int, last: int) -> int:
    for start in range(0, TRIALS * (last - first), TRIALS):
        best = start
        for t in range(start + 1, start + TRIALS):
            best = t if s.outcomes[t, VALUE] < s.outcomes[best, VALUE] else best
        if gain(s, best) >= 0.0:
            replace(s, best)
    return CONTINUE


class Code(Variant):
    steps = plan, select

    def __init__(self, context: Context) -> None:
        super().__init__(context, batch=TRIALS * (context.size + context.spare))
