"""GDE3 (Kukkonen and Lampinen 2005): DE/rand/1/bin for several objectives.

A trial that is at least as good as its target in every objective replaces it, and one that the target dominates
is dropped. Otherwise both stay, and the population is then cut back by non-dominated sorting and by the pruning
of Kukkonen and Deb (2006). Infeasible points are compared by their total violation, not constraint by constraint.
"""

import dataclasses
from typing import Any

import numpy as np

from islands.kernel.calls import call_step
from islands.kernel.compiling.jit import step
from islands.kernel.operators.mutation import RAND_1, cross, mutate
from islands.kernel.random import uniform
from islands.kernel.state import BINOMIAL, CONTINUE, EVOLVING, Array, State
from islands.search.de import classic
from islands.search.de.variant import Setup, Variant, uniform_points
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
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, setup.size, by_crowding=True)
        F_range = np.broadcast_to(setup.options["F"], 2)
        self.options = np.concatenate([self.options, F_range, [setup.options["CR"]]])  # type: ignore[assignment]

    def steps(self, s: State) -> tuple[Any, Any]:
        return plan, select

    def start(self, s: State, guesses: Array) -> None:
        points = uniform_points(s, self.setup.size)
        points[: len(guesses)] = guesses
        self.begin(s, points, len(points))


def create(setup: Setup) -> Variant:
    """With one objective the published algorithm is classic DE."""
    if setup.objectives > 1:
        return Gde3(setup)
    options = {"strategy": "rand/1/bin", "tau": 0.0, "strict": False, "distinct_base": False}
    return classic.VARIANT(dataclasses.replace(setup, options={**setup.options, **options}))


VARIANT = create
