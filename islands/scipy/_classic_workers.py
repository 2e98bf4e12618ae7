"""Local workers for a `classic` population: as islands that split it, or as evaluators of its points."""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from islands.backends.choice import WarmWorkers
from islands.backends.interrupts import Interrupts
from islands.evaluation.failures import raised
from islands.problem import returns
from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.run import consistency
from islands.run.call import Call, run
from islands.run.consistency import LIKELY_CAUSES
from islands.run.polling import Watching
from islands.run.pool import EvaluationPool
from islands.scipy._classic import Generation
from islands.settings.resolve import Settings, resolve
from islands.shipping.generators import Reseeding
from islands.support import checks, plain
from islands.support.errors import warn
from islands_broker.protocol import limits

_LONGEST_TASK_SECONDS = 0.2


class _Backend(WarmWorkers):
    """SciPy's result cannot count calls apart from the search's, so no guard makes any while it runs."""

    is_guarded = False

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self.generators: list[Any] = []

    def ship(self, problem: Problem, reseeding: Reseeding, generators_found: list[Any]) -> dict[str, Any]:
        return super().ship(problem, "at once", self.generators)


class _Functions:
    """A worker's side of `Workers.mapped`. A task's tag says which function it is for."""

    def __init__(self, functions: Sequence[Callable[[Floats], Any]], problem: Problem) -> None:
        self._functions, self._problem = functions, problem

    def run_task(self, tag: bytes, points: Floats) -> tuple[int, bytes]:
        function, rows, deadline = self._functions[int(tag)], [], time.monotonic() + _LONGEST_TASK_SECONDS
        for x in points:
            try:
                values = returns.array(result := function(x.copy()), "fiub")
                rows.append(np.array([returns.number(result)]) if values is None else values.ravel())
            except (Exception, SystemExit) as error:
                raise raised(error, x, self._problem) from error
            if time.monotonic() > deadline:
                break
        return len(rows), plain.dumps(rows)


class Workers(contextlib.ExitStack):
    """Errors in the user's functions arrive as ObjectiveError."""

    def __init__(self, problem: Problem, count: int) -> None:
        super().__init__()
        self._problem = problem
        self._backend = _Backend(checks.count("workers", count, 1, limits.WORKERS))

    def evolve_islands(self, keywords: Mapping[str, Any]) -> tuple[Generation, str]:
        """The islands' last members together, and the stop reason."""
        from islands.island import saving

        ending = run(Call(self._problem, keywords, Watching(), keep_states=True), self._backend)
        states = [saving.read(state) for state in ending.states]
        counters = [state["run"] for state in states]
        generation = Generation.of(
            self._problem,
            np.concatenate([state["population"] for state in states]),
            np.concatenate([state["values"][: state["run"]["size"]] for state in states]),
            nit=max(each["generations"] for each in counters),
            nfev=sum(each["nfev"] - each["infeasible"] for each in counters),
        )
        return generation, ending.result.stop_reason

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> None:
        outcomes = self._pool.outcomes(points)
        objectives[: len(points)], violations[: len(points)] = outcomes.objective, outcomes.violation

    def mapped(self, functions: Sequence[Callable[[Floats], Any]]) -> list[Callable[[Floats], Floats]]:
        """For each function of a point, one that takes points and gives a row of its values for each."""
        bare = Problem(None, (), False, [], self._bare.space, skip_infeasible=True)
        pool = functools.cache(lambda: self._open(Problem(_Functions(functions, bare), (), False, [], bare.space)))

        def at(index: int, points: Floats) -> Floats:
            parts, rows = pool().run(points, b"%d" % index)
            return np.array([row for part in parts for row in plain.loads(part)])[rows]

        return [functools.partial(at, index) for index in range(len(functions))]

    def warn_if_different(self, generation: Generation) -> int:
        """Evaluate the best member in this process, as `minimize` does. Returns how many calls that took."""
        theirs = float(generation.objectives[generation.best])
        reported = consistency.Reported(generation.members[generation.best], np.array([0.0, theirs]))
        unconstrained = dataclasses.replace(self._bare, constraints=[])
        here = consistency.CallerCalls(unconstrained, self._settings, consistency.Travelled(self._backend.generators))
        if np.isfinite(theirs):
            finding = here.compare(reported, generation.nfev // 20, lambda: consistency.ROUNDING)
            if finding.verdict == "different":
                warn(
                    f"the workers compute another function, so the result may be wrong: at the best point they have"
                    f" {theirs!r}, and this process has {float(finding.samples[0, 1])!r}. {LIKELY_CAUSES};"
                    " workers=1 runs in this process"
                )
        return here.count

    @functools.cached_property
    def _bare(self) -> Problem:
        """Without the first population, which an evaluator has no use for."""
        space = self._problem.space
        return dataclasses.replace(self._problem, space=dataclasses.replace(space, guesses=space.guesses[:0]))

    @functools.cached_property
    def _settings(self) -> Settings:
        return resolve({"algorithm": "de", "n_islands": 1, "island_size": 4}, self._problem.space.dim, 1)

    @functools.cached_property
    def _pool(self) -> EvaluationPool:
        return self._open(self._bare)

    def _open(self, problem: Problem) -> EvaluationPool:
        backend = self._backend
        shipped = backend.ship(problem, "at once", [])
        backend.expect(backend.count_workers())
        channel = self.enter_context(backend.open(problem, self._settings, Interrupts(catch_termination=False)))
        return self.enter_context(contextlib.closing(EvaluationPool(channel, problem, self._settings, shipped)))
