"""A job or a cluster at one moment."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class IslandStatus:
    """An island's best value and counters so far, and the name of its worker, or None."""

    fun: float
    nfev: int
    generations: int
    epochs: int
    sent: int
    adopted: int
    worker: str | None


@dataclass(frozen=True)
class FrontSummary:
    """A front so far: its number of points, and the volume that they dominate up to the corner `reference`."""

    size: int  # 0 until a point is feasible
    hypervolume: float  # up to `reference`; an estimate with five or more objectives
    reference: list[float]  # a little beyond the front's worst values, so it moves when they do


@dataclass(frozen=True, eq=False)
class JobStatus:
    """A job at one moment: what `job.status()` returns, and what a callback is given.

    id, label: the job's id, and the objective's name.
    state: "queued", "running", "done", "cancelled" or "failed".
    x, fun, constraint_violation: the best point so far; `x` is None before the first report.
    params: that point as {name: value}, or None if the variables have no names.
    nfev, nit, elapsed: evaluations, generations and seconds so far.
    fraction, max_evals: the share spent of the budget that will run out first, and the budget of evaluations.
    islands: each island's best value, counters and worker.
    message: why the job failed or is held up, if it did or is.
    maximize: whether greater values of `fun` are better.
    front: with several objectives, a summary of the front. `x` and `fun` then concern only the first objective.
    """

    id: str
    label: str
    state: str
    x: NDArray[np.float64] | None
    fun: float
    constraint_violation: float
    nfev: int
    nit: int
    elapsed: float
    fraction: float
    max_evals: int | None
    islands: list[IslandStatus]
    message: str
    maximize: bool = False
    front: FrontSummary | None = None
    params: dict[str, Any] | None = None

    @property
    def ended(self) -> bool:
        """Whether the job is done, was cancelled or has failed."""
        return self.state not in ("queued", "running")


@dataclass(frozen=True)
class WorkerStatus:
    """A worker, the `islands` that it runs as (job id, island), and the jobs that it is `evaluating` points for."""

    name: str
    islands: list[tuple[str, int]]
    evaluating: list[str] = field(default_factory=list)  # job ids


@dataclass(frozen=True)
class ClusterStatus:
    """A broker's workers, its open and latest jobs, and a `message` if it is in trouble."""

    workers: list[WorkerStatus]
    jobs: list[JobStatus]  # the open ones and the last hundred that ended, without their islands
    message: str
