"""What a job carries for its workers and its clients, and turning that into islands and evaluations."""

import contextlib
import functools
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from islands.evaluation.choice import evaluator_for
from islands.evaluation.python import Evaluator
from islands.island.logbook import for_record
from islands.problem.constraints import Constraint
from islands.problem.problem import Problem
from islands.problem.space import Space
from islands.search.outcomes import FAILED, Floats, Outcomes, pack_evaluations
from islands.settings.resolve import Settings
from islands.settings.stored import from_stored
from islands.shipping.package import Unpacked
from islands.support import plain
from islands_broker.protocol.messages import Best, Entry, Task

if TYPE_CHECKING:
    from islands.island.island import Island

# Formats 1 and 2 lack only what has a default. Format 3 may name plug-ins.
FORMAT = 3
_LONGEST_TASK_SECONDS = 0.2


def pack(shipped: Mapping[str, Any], settings: Settings) -> bytes:
    return plain.dumps({"format": FORMAT, "problem": shipped, "settings": settings.as_keywords()})


def pack_outline(problem: Problem, settings: Settings) -> bytes:
    """Return what a proposer gets: the problem without the user's code or data. With plug-ins it needs all of it."""
    if problem.plugins:
        return b""
    limits = [(constraint.lower, constraint.upper) for constraint in problem.constraints]
    outline = {"space": problem.space.as_plain(), "limits": limits, "skip_infeasible": problem.skip_infeasible}
    return plain.dumps({"format": FORMAT, "outline": outline, "settings": settings.as_keywords()})


def pack_settings(settings: Settings) -> bytes:
    """Return a plan's settings, which replace the payload's."""
    return plain.dumps({"format": FORMAT, "settings": settings.as_keywords()})


def read_description(data: bytes) -> dict[str, Any]:
    """Read a job's description, or any other part of it that carries the format."""
    fields: dict[str, Any] = plain.loads(data)
    plain.check_format(fields, FORMAT, "the job")
    return fields


def points_of(data: bytes, count: int) -> Floats:
    """Return the points of a task."""
    return np.frombuffer(data, "<f8").reshape(count, -1).astype(np.float64)


class LoadedJob:
    """A job ready to run in this process. User code runs only inside `active`."""

    def __init__(
        self,
        settings: Settings,
        evaluator: Evaluator,
        unpacked: Unpacked | None = None,
        isolated: Callable[[], Evaluator] | None = None,
    ) -> None:
        """`isolated` makes an evaluator that survives a crash of the objective."""
        self.settings = self._own_settings = settings
        self._evaluator, self._unpacked, self._isolated = evaluator, unpacked, isolated
        self._evaluators = [evaluator]

    def use_settings(self, packed: bytes) -> None:
        """Use a plan's settings, or with none the job's own. Plans do not differ in how a point is evaluated."""
        dim = self._evaluator.problem.space.dim
        self.settings = from_stored(read_description(packed)["settings"], dim) if packed else self._own_settings

    @property
    def follows_a_plan(self) -> bool:
        return self.settings is not self._own_settings

    @property
    def has_guesses(self) -> bool:
        return len(self._evaluator.problem.space.guesses) > 0

    def active(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext() if self._unpacked is None else self._unpacked.active()

    def island(self, index: int, saved: bytes, isolate: bool = False) -> "Island":
        from islands.island.island import Island

        if isolate and self._isolated is not None:
            self._evaluator, self._isolated = self._isolated(), None
            self._evaluators.append(self._evaluator)
        return Island(self._evaluator, self.settings, index, saved)

    def warm_up(self) -> None:
        """Load or compile the kernels that any of its islands will need."""
        for index in {algorithm["name"]: k for k, algorithm in enumerate(self.settings.algorithm)}.values():
            self.island(index, b"")

    def evaluate(self, task: Task) -> Entry:
        """Evaluate the task's first points, at least one."""
        points = points_of(task.data, task.count)
        with self.active():
            if task.tag:
                return Entry(task.island, task.first, *self._evaluator.problem.fun.run_task(task.tag, points))
            noisy = self._evaluator.noise is not None
            outcomes = self._seeded_outcomes(task, points) if noisy else self._evaluator.outcomes(points)
        points, recorded = points[: len(outcomes)], for_record(outcomes)
        data = pack_evaluations(points, outcomes)
        brief = b"" if recorded is outcomes else pack_evaluations(points, recorded)
        # How soon a point fails says nothing of how long the others take.
        seconds = 0.0 if (outcomes.status == FAILED).all() else float(outcomes.seconds.sum())
        best = self._best(task, points, outcomes)
        return Entry(task.island, task.first, len(outcomes), data, seconds, best, brief=brief)

    def _best(self, task: Task, points: Floats, outcomes: Outcomes) -> Best | None:
        """Return the best as `Island.best` does, for a job that ends before the island is told."""
        values = outcomes.values(bool(self._evaluator.problem.constraints))
        row = int(values.argmin())
        if values[row] == np.inf or self.settings.goal.is_noisy:
            return None
        point = np.r_[outcomes.objective[row], outcomes.violation[row], points[row]].astype("<f8")
        return Best(float(values[row]), task.first + row + 1, task.island, point.tobytes())

    def _seeded_outcomes(self, task: Task, points: Floats) -> Outcomes:
        """A test function's noise follows from the point's number, whichever worker has it and in whatever chunk."""
        assert self._evaluator.noise is not None
        parts, seconds = [], 0.0
        for number, point in enumerate(points, task.first):
            entropy = [self._own_settings.seed, task.island, 2, number]
            self._evaluator.noise[0] = np.random.SeedSequence(entropy).generate_state(1, np.uint64)[0]
            parts.append(self._evaluator.outcomes(point[None]))
            if (seconds := seconds + parts[-1].seconds[0]) > _LONGEST_TASK_SECONDS:
                break
        return Outcomes.joined(parts)

    def close(self) -> None:
        for evaluator in self._evaluators:
            evaluator.close()


def load(payload: bytes, allowed: Collection[str] | None = None) -> LoadedJob:
    fields = read_description(payload)
    if outline := fields.get("outline"):
        constraints = [Constraint(None, *limits) for limits in outline["limits"]]
        problem = Problem(None, (), False, constraints, Space.from_plain(outline["space"]), outline["skip_infeasible"])
        settings = from_stored(fields["settings"], problem.space.dim)
        return LoadedJob(settings, Evaluator(problem, settings))
    unpacked = Unpacked(fields["problem"], allowed)
    settings = from_stored(fields["settings"], unpacked.problem.space.dim)
    make = functools.partial(evaluator_for, unpacked.problem, settings, fields["problem"], allowed)
    # It holds on to the shipped data, so only a job that may need it keeps it.
    isolated = functools.partial(make, isolate=True) if settings.on_error == "skip" else None
    with unpacked.active():
        return LoadedJob(settings, make(), unpacked, isolated)
