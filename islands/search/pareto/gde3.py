"""GDE3 (Kukkonen and Lampinen 2005): DE/rand/1/bin for several objectives.

A trial that is at least as good as its target in every objective replaces it, and one that the target dominates
is dropped. Otherwise both stay, and the population is then cut back by non-dominated sorting and by the pruning
of Kukkonen and Deb (2006). Infeasible points are compared by their total violation, not constraint by constraint.
"""

import numpy as np

from islands.kernel.calls import call_step
from islands.kernel.compiling.jit import step
from islands.kernel.operators.mutation import RAND_1, cross, mutate
from islands.kernel.random import uniform
from islands.kernel.state import BINOMIAL, CONTINUE, EVOLVING, State
from islands.search.context import Context
from islands.search.de.classic import Classic
from islands.search.de.variant import Variant
from islands.search.pareto.tables import ABSENT, LAYOUT_CELLS, layout_of, tables_of
from islands.search.pareto.variant import FrontVariant

F_LOW, F_HIGH, CR = range(LAYOUT_CELLS, LAYOUT_CELLS + 3)  # options


@step
def plan(s: State, first: int, last: int) -> int:
    run, options = s.run[0], s.options
    F = options[F_LOW] + uniform(run) * (options[F_HIGH] - options[F_LOW])
    for i in range(last):
        mutate(run, s.values, s.plans[i], RAND_1, i, F)
        cross(s.plans[i], BINOMIAL, options[CR])
    return last


@step
def select(s: State, first: int, last: int) -> int:
    run, layout, keys = s.run[0], layout_of(s), tables_of(s).keys
    call_step(layout.enter, s, 0, run.planned)
    for i in range(run.planned * (run.activity == EVOLVING)):
        trial, better, worse = run.size + i, False, False
        for m in range(len(keys)):
            better |= keys[m, trial] < keys[m, i]
            worse |= keys[m, trial] > keys[m, i]
        if not worse:
            keys[0, i] = ABSENT
        elif not better:
            keys[0, trial] = ABSENT
    call_step(layout.compete, s, 0, run.planned)
    run.activity = EVOLVING
    return CONTINUE


class Gde3(FrontVariant):
    steps = plan, select

    def __init__(self, context: Context) -> None:
        constants = np.append(np.broadcast_to(context.options["F"], 2), context.options["CR"])
        super().__init__(context, context.size, constants, by_crowding=True)
        self.tables.counts["wanted"] = context.size


def gde3(context: Context) -> Variant:
    """With one objective the published algorithm is classic DE."""
    return Gde3(context) if context.goal.has_front else Classic(context)
