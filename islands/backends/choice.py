"""Where `minimize` runs a job: in this process, on warm local workers, or on a cluster."""

import contextlib
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from islands.backends import compiling, head_start
from islands.backends.channel import Channel
from islands.backends.interrupts import Interrupts
from islands.evaluation.choice import evaluator_for
from islands.problem.problem import Problem
from islands.settings.resolve import Settings
from islands.shipping.generators import Reseeding
from islands.shipping.package import ship
from islands.support import checks, processes
from islands.support.errors import IslandsError, SettingsError
from islands.worker.payload import LoadedJob
from islands_broker.protocol import limits
from islands_broker.protocol.messages import JobSpec, Snapshot

# Each backend imports what it needs when it is used: for a small job, importing takes most of the time.
if TYPE_CHECKING:
    from islands.backends.local_cluster import LocalCluster
    from islands.backends.remote import RemoteChannel
    from islands.backends.warm import WarmCluster

_CONNECT_SECONDS = 10.0


class Backend:
    workers: int | None = None  # None if only the cluster can say
    was_chosen = True  # the user decided on these workers, so the job runs on them or not at all
    is_private = True  # nobody else will ask for the job afterwards
    is_guarded = False  # the caller may evaluate too, and should get the workers' values

    def count_workers(self) -> int:
        return self.workers or 0

    def ship(self, problem: Problem, reseeding: Reseeding, generators_found: list[Any]) -> dict[str, Any] | None:
        return ship(problem, False, reseeding, generators_found)

    def head_start(self, problem: Problem, settings: Settings, spec: JobSpec) -> Snapshot | None:
        """The job after a moment's work before `open`, where that saves time. It may have ended by then."""
        return None

    def expect(self, workers: int) -> None:
        """The job can keep this many busy. It is said before `open`, and again as the job goes."""

    def open(self, problem: Problem, settings: Settings, interrupts: Interrupts) -> AbstractContextManager[Channel]:
        raise NotImplementedError


class ThisProcess(Backend):
    workers = 1

    def ship(self, problem: Problem, reseeding: Reseeding, generators_found: list[Any]) -> None:
        return None

    def head_start(self, problem: Problem, settings: Settings, spec: JobSpec) -> Snapshot | None:
        # Python code may count its calls, or be slow to fail, so it never runs twice.
        codes = [each.values for each in problem.constraints if not isinstance(each.values, np.ndarray)]
        is_all_compiled = (
            is_compiled(problem) and not problem.plugins and all(hasattr(code, "py_func") for code in codes)
        )
        if (
            not (is_all_compiled and head_start.suits(spec))
            or settings.eval_timeout is not None
            or settings.goal.is_noisy
        ):
            return None
        # An error is left to the ordinary run, which meets it again and reports it in full.
        with contextlib.suppress(Exception):
            return head_start.run(lambda: LoadedJob(settings, evaluator_for(problem, settings, {})), spec)
        return None

    def open(self, problem: Problem, settings: Settings, interrupts: Interrupts) -> AbstractContextManager[Channel]:
        from islands.backends.in_process import InProcessChannel

        imported = imported_here(problem)
        shipped = {} if settings.eval_timeout is None else ship(problem, surroundings=True)

        def load(_: bytes) -> LoadedJob:
            evaluator = evaluator_for(imported, settings, shipped)
            interrupts.allow_inside(evaluator.evaluate, evaluator.outcomes)
            return LoadedJob(settings, evaluator)

        interrupts.allow_inside(load, LoadedJob.island)
        return contextlib.closing(InProcessChannel(load, interrupts))


def is_compiled(problem: Problem) -> bool:
    """Without importing numba."""
    return hasattr(problem.fun, "py_func") or hasattr(problem.fun, "_islands_compiled")


def imported_here(problem: Problem) -> Problem:
    try:
        return problem.imported()
    except (ImportError, AttributeError, TypeError) as error:
        raise IslandsError(f"cannot load the objective, a constraint or a plug-in: {error}") from error


class WarmWorkers(Backend):
    is_guarded = True

    def __init__(self, workers: int | None) -> None:
        self.workers, self.was_chosen = workers or processes.usable_cores(), workers is not None
        self._wanted = 1
        self._cluster: WarmCluster | None = None

    def ship(self, problem: Problem, reseeding: Reseeding, generators_found: list[Any]) -> dict[str, Any]:
        return ship(problem, True, reseeding, generators_found)

    def expect(self, workers: int) -> None:
        self._wanted = max(self._wanted, workers)
        if self._cluster is not None:
            self._cluster.grow(self._wanted)

    @contextlib.contextmanager
    def open(self, problem: Problem, settings: Settings, interrupts: Interrupts) -> Iterator[Channel]:
        from islands.backends.warm import borrowed

        with borrowed(self._wanted, self.count_workers()) as self._cluster:
            if self._wanted < processes.usable_cores():
                compiling.help_if_needed(settings)
            yield self._cluster.channel()


class RunningBroker(Backend):
    is_private = False

    def __init__(self, cluster: "LocalCluster | str | os.PathLike[str]") -> None:
        self._cluster = cluster
        self._count: int | None = None
        self._channel: RemoteChannel | None = None

    def count_workers(self) -> int:
        if self._count is None:
            self._count = self._connected().greet(_CONNECT_SECONDS).workers
        return self._count

    def open(self, problem: Problem, settings: Settings, interrupts: Interrupts) -> AbstractContextManager[Channel]:
        channel, self._channel = self._connected(), None
        return contextlib.closing(channel)

    def _connected(self) -> "RemoteChannel":
        from islands.backends.remote import RemoteChannel

        if self._channel is None:
            if isinstance(self._cluster, str | os.PathLike):
                self._channel = RemoteChannel(self._cluster)
            else:
                self._cluster.check()
                self._channel = RemoteChannel(self._cluster.connection_file, self._cluster.check)
        return self._channel


def choose_backend(workers: Any, cluster: Any) -> Backend:
    if cluster is None:
        if isinstance(workers, int) and workers < 0:
            raise SettingsError(f"workers must be 0 or more, or None for all cores, not {workers}", "workers")
        count = None if workers is None else checks.count("workers", workers, 0, limits.WORKERS)
        return ThisProcess() if count == 0 else WarmWorkers(count)
    if workers is not None:
        raise SettingsError("give workers or cluster, not both: a cluster has its own workers", "workers")
    from islands.backends.local_cluster import LocalCluster

    if isinstance(cluster, LocalCluster | str | os.PathLike):
        return RunningBroker(cluster)
    # Whoever has a Dask client has imported Dask; nobody else should pay for that.
    if (distributed := sys.modules.get("distributed")) and isinstance(cluster, distributed.Client):
        from islands.backends.dask_cluster import DaskCluster

        return DaskCluster(cluster)
    if distributed and isinstance(cluster, distributed.deploy.Cluster):
        raise SettingsError("for a Dask cluster, pass dask.distributed.Client(cluster)", "cluster")
    raise SettingsError(
        f"cluster must be a connection file, a LocalCluster or a dask.distributed.Client, not {cluster!r}",
        "cluster",
    )
