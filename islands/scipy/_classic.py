"""Classic DE on one population that the caller steps through. The SciPy front is built on this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.backends.choice import is_compiled
from islands.problem import returns
from islands.evaluation.choice import evaluator_for
from islands.evaluation.python import Evaluator
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import rounded
from islands.problem.constraints import Constraint
from islands.problem.problem import Problem, make_problem
from islands.problem.space import Floats, Space
from islands.search.outcomes import Outcomes
from islands.settings.algorithms import DE, STRATEGIES, Algorithm
from islands.settings.migration import Migration
from islands.settings.resolve import resolve
from islands_broker.protocol import limits
from islands_broker.protocol.convergence import has_converged

__all__ = [
    "DE",
    "STRATEGIES",
    "Algorithm",
    "Constraint",
    "Evaluate",
    "Floats",
    "Generation",
    "OnePopulation",
    "Problem",
    "Space",
    "WithArgs",
    "has_converged",
    "is_compiled",
    "limits",
    "make_problem",
    "returns",
]

# Given points, it fills in each one's objective and violation.
Evaluate = Callable[[Floats, Floats, Floats], object]


@dataclass(frozen=True)
class WithArgs:
    """A function of x alone that can be pickled."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Floats) -> Any:
        return self.fun(x, *self.args)


@dataclass(frozen=True)
class Generation:
    """A copy of the population at one moment."""

    members: Floats  # with integers rounded
    objectives: Floats  # infinite for an infeasible member
    best: int
    nit: int
    nfev: int  # of the objective, which an infeasible point is spared

    @classmethod
    def of(cls, problem: Problem, members: Floats, values: Floats, nit: int, nfev: int) -> "Generation":
        """`values` are as the engine ranks them."""
        objectives = np.where(values > INFEASIBLE, np.inf, values) if problem.constraints else values.copy()
        return cls(rounded(members, problem.space.integer), objectives, int(values.argmin()), nit, nfev)


class _Calling(Evaluator):
    whole_batches = True

    def __init__(self, problem: Problem, evaluate: Evaluate) -> None:
        super().__init__(problem)
        self._evaluate = evaluate

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> int:
        self._evaluate(points, objectives, violations)
        return len(points)


class OnePopulation:
    """Its first members are the problem's guesses.

    A generation is evaluated by `ask` and `tell`, or by `advance`, which is quicker for one point at a time.
    """

    def __init__(self, problem: Problem, keywords: Mapping[str, Any], evaluate: Evaluate, may_compile: bool) -> None:
        """With `may_compile`, `advance` calls an njit objective itself in place of `evaluate`."""
        from islands.island.island import Island

        # With no interval, an epoch ends only when the kernel finds that the stop rule holds.
        settings = resolve({**keywords, "migration": Migration(every=2**60)}, problem.space.dim, workers=1)
        compiled = evaluator_for(problem, settings, {}) if may_compile else None
        self.is_compiled = compiled is not None and bool(compiled.address)
        self._problem = problem
        self._island = Island(compiled if compiled and self.is_compiled else _Calling(problem, evaluate), settings, 0)
        self._population = self._island.population

    @property
    def evaluations(self) -> int:
        return self._island.nfev

    @property
    def generations(self) -> int:
        return self._population.generations

    def generation(self) -> Generation:
        population = self._population
        nfev = self._island.nfev - population.infeasible
        return Generation.of(self._problem, population.members, population.values, population.generations, nfev)

    def ask(self, count: int) -> Floats:
        return self._island.ask(count, self._island.nfev + count)

    def tell(self, points: Floats, objectives: Floats, violations: Floats) -> None:
        first = self._island.asked - len(points)
        self._island.tell(points, Outcomes.of(objectives, violations), range(first, first + len(points)))

    def advance(self, count: int) -> None:
        """It ends early with a generation that may meet the stop rule."""
        self._island.advance(min(self._island.nfev + count, 2**62))

    def may_have_converged(self) -> bool:
        """Whether the last generation met the stop rule by the kernel's sums. The search can go on in any case."""
        if met := self._island.at_border:
            self._island.exchange([])
        return met

    def members_best_first(self) -> Floats:
        """It moves the best member to the first row, for `use_trials` too."""
        self._population.put_leader_first()
        members: Floats = rounded(self._population.members, self._problem.space.integer)
        return members

    def use_trials(self, first: int, trials: Floats) -> None:
        """These are the next batch, and compete with the members from `first` on."""
        self._population.use_trials(first, trials)
