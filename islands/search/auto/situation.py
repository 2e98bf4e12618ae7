"""What `auto` knows when it makes a decision."""

import math

import numpy as np

from islands.kernel.random import python_generator
from islands.kernel.state import Array
from islands.search.auto import tuning
from islands.search.box import UNBOUNDED
from islands.search.compiled import extent
from islands.search.context import Context
from islands.search.gradient import quasi_newton
from islands.search.protocol import NEVER


class Situation:
    nfev: int
    left: float  # evaluations that this island has left, as far as can be told
    best: float  # the best value and point that this island knows of, its own or another's
    best_point: Array
    per_variable: float  # this island's evaluations in all, for each variable
    any_search: bool  # with very little to spend no island searches locally, and with little only the first ones
    can_search: bool

    def __init__(self, context: Context, team_samples: int) -> None:
        self.context, self.dim, self.s, self.run = context, context.dim, context.state, context.run
        self.lower, self.upper, self.width = context.lower, context.upper, context.upper - context.lower
        # A descent stops dead at a constraint, and cannot move an integer.
        self.can_descend = context.dim <= quasi_newton.MOST_VARIABLES and not (
            context.constrained or context.integer.all()
        )
        self.is_unbounded = bool(self.width.max() >= UNBOUNDED)
        self.may_mislead = bool(self.width.max() > 1e6)  # the box may be far larger than what matters
        self.assign_roles(team_samples)

    def assign_roles(self, team_samples: int) -> None:
        context = self.context
        # The islands that share one population, and which of them this is. With a team they are every second one.
        self.team_samples, stride = team_samples, 2 if team_samples else 1
        self.sharers, self.rank = -(-context.n_islands // stride) if context.sources else 1, context.island // stride
        self.is_apart = context.island % stride > 0  # it is or was in the team, and has no part in the population
        has_role = team_samples and self.sharers >= len(tuning.ROLES)
        self.role: tuple[str, ...] = tuning.ROLES[self.rank % len(tuning.ROLES)] if has_role else ()
        self.update()

    def update(self) -> None:
        run, context = self.run, self.context
        self.nfev = nfev = run.nfev
        self.left = max((run.horizon or context.budget or math.inf) - nfev, 0.0)
        if (most := context.rules["max_generations"]) < NEVER and nfev:
            done = run.generations + 1
            self.left = min(self.left, max(most - done, 0) * nfev / done)
        self.per_variable = (nfev + self.left) / self.dim
        self.any_search = self.per_variable >= tuning.LEAST_EVALS_TO_SEARCH
        rank = self.rank / self.sharers if context.sources else 0.0
        self.can_search = self.any_search and self.per_variable >= tuning.EVALS_FOR_ALL_TO_SEARCH * rank
        own, received = run.best_value, run.best_held
        self.best, self.best_point = (own, self.s.best) if own <= received else (received, self.s.held)

    @property
    def population(self) -> Array:
        """This island's members and guests."""
        return self.s.members[: self.run.size + self.run.guests, : self.dim]

    @property
    def values(self) -> Array:
        return self.s.values[: self.run.size + self.run.guests]

    def generator(self) -> np.random.Generator:
        return python_generator(self.s.run)

    def is_at_best(self, point: Array) -> bool:
        return bool((abs(point - self.best_point) <= tuning.SAME_POINT * self.extent()).all())

    def extent(self) -> Array:
        """Return the lengths that steps around the best point are shares of."""
        return extent(self.s, self.best_point) if self.may_mislead else self.width

    def unkicked(self, rng: np.random.Generator) -> Array:
        """Return the variables that a kick leaves at the best point: all but one, or but up to half."""
        return rng.permutation(self.dim)[int(self.dim ** rng.random() / 2 + 1) :]

    def anywhere(self, rng: np.random.Generator, count: int) -> Array:
        """Uniform points. Between bounds that may stand for none, half of them are of any smaller magnitude."""
        points = np.minimum(self.lower + self.width * rng.random((count, self.dim)), self.upper)
        if self.is_unbounded:
            zero, width = np.clip(0.0, self.lower, self.upper), np.where(self.width >= UNBOUNDED, self.width, 1.0)
            # The cube makes magnitudes near 1 the likeliest.
            powers = np.minimum((2 * rng.random((count, 1))) ** 3, 1.0)
            points = np.clip(zero + (points - zero) * width ** (powers - 1), self.lower, self.upper)
        return points
