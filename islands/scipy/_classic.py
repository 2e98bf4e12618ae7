"""Classic DE on one population that the caller steps through. The SciPy front is built on this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.evaluation.choice import evaluator_for
from islands.evaluation.python import Evaluator
from islands.kernel.scoring import INFEASIBLE
from islands.kernel.state import GIVEN, rounded
from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.search.outcomes import Outcomes
from islands.settings.migration import Migration
from islands.settings.resolve import resolve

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
        self._run = self._island.search.context.run

    @property
    def evaluations(self) -> int:
        return self._island.nfev

    @property
    def generations(self) -> int:
        return int(self._run.generations)

    def generation(self) -> Generation:
        members, values = self._island.search.population()
        return Generation.of(self._problem, members, values, self.generations, self.evaluations - self._run.infeasible)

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
        """Move the best member to the first row, for `use_trials` too, and return all."""
        search, leader = self._island.search, self._run.leader
        for array in search.population():
            array[[0, leader]] = array[[leader, 0]]
        self._run.leader = 0
        return np.array(search.context.rounded(search.population()[0]))

    def use_trials(self, first: int, trials: Floats) -> None:
        """Make these the next batch, to compete with the members from `first` on."""
        s, run, count = self._island.state, self._run, len(trials)
        s.trials[:count, : trials.shape[1]] = trials
        s.plans["target"][:count], s.plans["crossover"][:count] = np.arange(first, first + count), GIVEN
        run.first, run.last, run.planned = first, first + count, count
