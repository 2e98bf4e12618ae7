"""The whole population as one island, driven in the calling process."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from islands.problem.space import Floats
from islands.scipy._arguments import Request
from islands.scipy._classic import Evaluate, Generation, OnePopulation
from islands.scipy._evaluation import CallerEvaluator, batch_error
from islands.scipy._result import CONVERGED, OUT_OF_GENERATIONS, STOPPED_BY_CALLBACK, meets_stop_rule
from islands.support.errors import ObjectiveError

# Compiled code cannot hear Ctrl-C, so it is run for about this long at a time.
_STRETCH_SECONDS = 0.05


class LoneIsland:
    def __init__(self, request: Request, here: CallerEvaluator, on_workers: Evaluate | None) -> None:
        self._request, self._here, self._evaluate = request, here, on_workers or here.evaluate
        # A batch that leaves the process is asked for and told. Here, the island's own loop is quicker.
        self._asks = on_workers is not None or here.has_map
        self._population = OnePopulation(request.problem, request.keywords(1), self._evaluate, not self._asks)
        self._box = request.problem.space.search_box()

    def evolve(self, asks_to_stop: Callable[[Generation], bool] | None) -> tuple[Generation, str]:
        """Return the last generation and why it is the last. `asks_to_stop` sees every generation."""
        request, population, stretch = self._request, self._population, 1
        self._spend(request.size)
        while left := request.maxiter - population.generations:
            began = time.perf_counter()
            if request.own_strategy is None:
                self._spend(min(stretch, left) * request.size)
            else:
                self._evolve_by(request.own_strategy)
            if asks_to_stop is None:
                stretch *= 2 if time.perf_counter() - began < _STRETCH_SECONDS and not self._asks else 1
            elif asks_to_stop(self._generation()):
                return self._generation(), STOPPED_BY_CALLBACK
            if population.may_have_converged() and meets_stop_rule(self._generation(), request.tol, request.atol):
                return self._generation(), CONVERGED
        return self._generation(), OUT_OF_GENERATIONS

    def _generation(self) -> Generation:
        generation = self._population.generation()
        if self._request.problem.vectorized:
            return dataclasses.replace(generation, nfev=self._here.vectorized_calls)
        return generation

    def _spend(self, count: int) -> None:
        population = self._population
        if self._asks:
            points = population.ask(count)
            objectives, violations = np.zeros((2, len(points)))
            self._evaluate(points, objectives, violations)
            population.tell(points, objectives, violations)
            return
        try:
            population.advance(count)
            return
        except ObjectiveError as error:
            if not population.is_compiled or error.__cause__ is None:
                raise
            cause = error.__cause__
        in_batch = population.evaluations < self._request.size or not self._request.immediate
        if in_batch and isinstance(cause, TypeError | ValueError):
            raise batch_error(cause) from cause
        raise cause

    def _evolve_by(self, strategy: Callable[..., Floats]) -> None:
        """Run one generation whose trials the user's function makes; the engine evaluates and selects."""
        request = self._request
        batch = 1 if request.immediate else request.size
        for first in range(0, request.size, batch):
            members = self._population.members_best_first()
            trials = [strategy(candidate, members, rng=request.rng) for candidate in range(first, first + batch)]
            self._population.use_trials(first, self._within_bounds(trials))
            self._spend(batch)

    def _within_bounds(self, trials: list[Floats]) -> Floats:
        lower, upper = self._box
        for trial in trials:
            if np.shape(trial) != lower.shape:
                raise RuntimeError(f"strategy must return a trial of shape {lower.shape}, not {np.shape(trial)}")
        points = np.array(trials, float)
        inside = (lower <= points) & (points <= upper)
        if inside.all():
            return points
        redrawn = np.minimum(lower + self._request.rng.random(points.shape) * (upper - lower), upper)
        return np.where(inside, points, redrawn)
