"""One job's settings and spec, for the workers at hand."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from islands.api import submission
from islands.api.monitor import Watching
from islands.backends.choice import is_compiled
from islands.problem.problem import Problem
from islands.settings.resolve import resolve
from islands.settings.unused import warn_of_unused
from islands.shipping.generators import Reseeding
from islands_broker.protocol.messages import JobSpec, JobView

# For a job sized before any worker has come.
UNKNOWN_WORKERS = 4


class Planned:
    def __init__(self, problem: Problem, asked: Mapping[str, Any], workers: int, in_process: bool = False) -> None:
        """`workers` is 0 for a cluster that has none yet."""
        self._problem, self._workers, self._in_process = problem, workers, in_process
        settings = resolve(asked, problem.space.dim, workers or UNKNOWN_WORKERS, is_compiled(problem))
        self.settings = submission.with_room_for_guesses(settings, problem, asked)
        # A seed drawn from the user's generator must not be drawn again.
        self.asked = {**asked, "seed": None if asked.get("seed") is None else self.settings.seed}
        self._spec: JobSpec | None = None

    @property
    def reseeding(self) -> Reseeding:
        """With one worker, the objective's own seeded generator repeats its run."""
        settings = self.settings
        is_serial = settings.mode == "sync" and settings.n_islands == 1 and (settings.concurrency or 1) == 1
        return "never" if is_serial or self._workers == 1 else "once drawn from"

    def spec(self, shipped: Mapping[str, Any] | None, identity: Any = None) -> JobSpec:
        warn_of_unused(self.settings, self.asked, self._problem.space.dim)
        self._spec = spec = submission.job_spec(self._problem, self.settings, shipped, identity)
        workers = 0 if self._in_process else self._workers or UNKNOWN_WORKERS
        submission.add_plans(spec, self._problem, self.asked, self.settings, workers)
        return spec

    def first_advice(self, view: JobView) -> str | None:
        """About idle workers, before any evaluation has been timed. Call after `spec`."""
        assert self._spec is not None
        advice = submission.idle_warning(
            dataclasses.replace(self._spec, probe=None), view, self.asked, self._workers, True
        )
        return advice and "unless evaluations turn out slow, " * bool(self._spec.plans) + advice

    def watched(self, watching: Watching, workers_were_chosen: bool = True) -> Watching:
        """Call after `spec`."""
        assert self._spec is not None
        spec, asked, workers = dataclasses.replace(self._spec, payload=b""), self.asked, self._workers

        def advice(view: JobView) -> str | None:
            return submission.idle_warning(spec, view, asked, workers, workers_were_chosen)

        return dataclasses.replace(
            watching,
            advice=None if self._in_process else advice,
            several_objectives=self.settings.objectives > 1,
            space=self._problem.space,
        )
