"""Workers as plain evaluators of the caller's points: a job with no islands, which the caller feeds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.backends.channel import Channel
from islands.problem.problem import Problem
from islands.run import decoding, submission
from islands.run.polling import PATIENCE_SECONDS, REQUEST_SECONDS, Poller
from islands.search.outcomes import Floats, Outcomes, unpack_evaluations
from islands.settings.resolve import Settings
from islands.support.errors import IslandsError
from islands_broker.protocol.messages import Feed, JobSpec, JobView, Results, Stop, Submit, Task
from islands_broker.protocol.topology import Topology

_WAIT_SECONDS = 0.5
_MOST_BYTES_PER_BATCH = 4 * 2**20


class EvaluationPool:
    def __init__(
        self, channel: Channel, problem: Problem, settings: Settings, shipped: Mapping[str, Any] | None
    ) -> None:
        self._channel, self._poller = channel, Poller(channel, submission.new_job_id())
        self._fed = 0
        whole = submission.job_spec(problem, settings, shipped)
        spec = JobSpec("async", Topology("none", 1), Stop(), whole.payload, whole.description, whole.label, fed=True)
        self._legend = whole.legend
        channel.request(Submit(self._poller.job, spec), JobView, REQUEST_SECONDS)

    def outcomes(self, points: Floats) -> Outcomes:
        """Return the outcomes of all the points, in their order. Raises ObjectiveError as a run would."""
        parts, rows = self.run(points)
        return Outcomes.joined([unpack_evaluations(part)[1] for part in parts]).take(rows)

    def run(self, points: Floats, tag: bytes = b"") -> tuple[list[bytes], list[int]]:
        """Return the workers' answers, and each point's row among them. With a `tag`, `fun.run_task` makes them."""
        parts: list[bytes] = []
        rows, answered = [0] * len(points), 0
        start, most = self._fed, max(1, _MOST_BYTES_PER_BATCH // points[0].nbytes)
        for at in range(0, len(points), most):
            batch = np.ascontiguousarray(points[at : at + most], "<f8")
            task = Task(0, self._fed, len(batch), batch.tobytes(), tag)
            self._fed += len(batch)
            for entry in self._results(task).entries:
                parts.append(entry.data)
                rows[entry.first - start : entry.first - start + entry.count] = range(answered, answered + entry.count)
                answered += entry.count
        return parts, rows

    def _results(self, task: Task) -> Results:
        while True:
            results = self._channel.request(Feed(self._poller.job, [task], _WAIT_SECONDS), Results, PATIENCE_SECONDS)
            if results.outcome is not None and results.outcome.reason == "failed":
                raise decoding.error_of(results.outcome, self._legend)
            if results.outcome is not None:
                raise IslandsError(f"job {self._poller.job}, which evaluated our points, has been cancelled")
            if results.entries:
                return results

    def close(self) -> None:
        if self._poller.abandon() is not None:
            self._poller.discard()
