"""The whole population as one island, driven in the calling process."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from islands.scipy._arguments import Search
from islands.scipy._classic import Evaluate, Floats, Generation, OnePopulation
from islands.scipy._evaluation import CallerEvaluator, batch_error
from islands.scipy._population import CONVERGED, OUT_OF_GENERATIONS, STOPPED_BY_CALLBACK, meets_stop_rule
from islands.support.errors import ObjectiveError

# Compiled code cannot hear Ctrl-C, so it is run for about this long at a time.
_STRETCH_SECONDS = 0.05


class LoneIsland:
    def __init__(self, search: Search, here: CallerEvaluator, on_workers: Evaluate | None) -> None:
        self._search, self._here, self._evaluate = search, here, on_workers or here.evaluate
        # A batch that leaves the process is asked for and told. Here, the island's own loop is quicker.
        self._asks = on_workers is not None or here.has_map
        self._population = OnePopulation(search.problem, search.keywords(1), self._evaluate, not self._asks)
        self._box = search.problem.space.search_box()

    def evolve(self, asks_to_stop: Callable[[Generation], bool] | None) -> tuple[Generation, str]:
        """The last generation and why it is the last. `asks_to_stop` sees every one."""
        search, population, stretch = self._search, self._population, 1
        self._spend(search.size)
        while left := search.maxiter - population.generations:
            began = time.perf_counter()
            if search.own_strategy is None:
                self._spend(min(stretch, left) * search.size)
            else:
                self._evolve_by(search.own_strategy)
            if asks_to_stop is None:
                stretch *= 2 if time.perf_counter() - began < _STRETCH_SECONDS and not self._asks else 1
            elif asks_to_stop(self._generation()):
                return self._generation(), STOPPED_BY_CALLBACK
            if population.may_have_converged() and meets_stop_rule(self._generation(), search.tol, search.atol):
                return self._generation(), CONVERGED
        return self._generation(), OUT_OF_GENERATIONS

    def _generation(self) -> Generation:
        generation = self._population.generation()
        if self._search.problem.vectorized:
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
        in_batch = population.evaluations < self._search.size or not self._search.immediate
        if in_batch and isinstance(cause, TypeError | ValueError):
            raise batch_error(cause) from cause
        raise cause

    def _evolve_by(self, strategy: Callable[..., Floats]) -> None:
        """One generation whose trials the user's function makes; the engine evaluates and selects."""
        search = self._search
        batch = 1 if search.immediate else search.size
        for first in range(0, search.size, batch):
            members = self._population.members_best_first()
            trials = [strategy(candidate, members, rng=search.rng) for candidate in range(first, first + batch)]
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
        redrawn = np.minimum(lower + self._search.rng.random(points.shape) * (upper - lower), upper)
        return np.where(inside, points, redrawn)
