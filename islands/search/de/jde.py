"""jDE (Brest et al. 2006): rand/1/bin, with an F and a CR that each individual carries."""

from islands.kernel.compiling.jit import kernel
from islands.kernel.operators.mutation import RAND_1, cross, mutate
from islands.kernel.operators.selection import gain, replace
from islands.kernel.random import uniform
from islands.kernel.state import BINOMIAL, CONTINUE, State
from islands.search.context import Context
from islands.search.de.variant import Variant

OWN_F, OWN_CR = range(2)  # traits
_RENEWAL = 0.1


@kernel
def plan(s: State, first: int, last: int) -> int:
    run = s.run[0]
    for t in range(last - first):
        i = first + t
        # A draw that fell under _RENEWAL is uniform there, so it also gives the new value.
        for_F, for_CR = uniform(run) * (1 / _RENEWAL), uniform(run) * (1 / _RENEWAL)
        F, CR = s.traits[i, OWN_F], s.traits[i, OWN_CR]
        mutate(run, s.values, s.plans[t], RAND_1, i, 0.1 + 0.9 * for_F if for_F < 1.0 else F)
        cross(s.plans[t], BINOMIAL, for_CR if for_CR < 1.0 else CR)
    return last - first


@kernel
def select(s: State, first: int, last: int) -> int:
    for t in range(last - first):
        if gain(s, t) >= 0.0:
            replace(s, t)
            s.traits[first + t, OWN_F], s.traits[first + t, OWN_CR] = s.plans[t].F, s.plans[t].CR
    return CONTINUE


class Jde(Variant):
    steps = plan, select

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.s.traits[:, OWN_F], self.s.traits[:, OWN_CR] = 0.5, 0.9
