"""`minimize(cluster=dask_client)`: the part on each Dask worker, which keeps a supervisor running beside it."""

import asyncio
import contextlib
import dataclasses
import importlib.util
import shutil
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from islands.backends.local_cluster import KeptProcess, keep_workers
from islands.support.errors import IslandsError
from islands_broker.network.connection import FILE_NAME, Connection

_REACH_SECONDS = 10.0
_WATCH_SECONDS = 0.5
# Looked for first, so that the caller hears of a bare worker before the run starts.
_NEEDED = ("numba", "numpy", "pydantic")


class WorkerSide:
    """Keeps a worker process for each of the Dask worker's threads. `ask` calls the run's handler on the scheduler."""

    def __init__(self, worker: Any, ask: Callable[..., Awaitable[Any]]) -> None:
        self._worker, self._ask = worker, ask
        self._folder = ""
        self._supervisor: KeptProcess | None = None
        self._watching: asyncio.Task[None] | None = None
        self._stopped = False

    async def start(self) -> None:
        invitation = await self._ask(action="invite")
        if not invitation:
            return
        try:
            if missing := [name for name in _NEEDED if importlib.util.find_spec(name) is None]:
                raise IslandsError(f"install {', '.join(missing)} there")
            connection = await reachable(Connection(**invitation["connection"]), self._worker.scheduler.address)
            if self._stopped:
                return
            self._folder = tempfile.mkdtemp(prefix="islands-", dir=self._worker.local_directory)
            connection.write(Path(self._folder, FILE_NAME))
            count = min(self._worker.state.nthreads, invitation["most_workers"])
            self._supervisor = keep_workers(self._folder, count)
        except (IslandsError, OSError) as error:
            await self._report(str(error))
            return
        self._watching = asyncio.create_task(self._watch(self._supervisor))
        await self._report("")

    async def _watch(self, supervisor: KeptProcess) -> None:
        while not supervisor.failure:
            await asyncio.sleep(_WATCH_SECONDS)
        await self._report(supervisor.failure)

    async def _report(self, trouble: str) -> None:
        await self._ask(action="report", worker=self._worker.address, trouble=trouble)

    async def stop(self) -> None:
        self._stopped = True
        if self._watching is not None:
            self._watching.cancel()
        if self._supervisor is not None:
            self._supervisor.ask_to_stop()
            await asyncio.to_thread(self._supervisor.finish)
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


async def reachable(connection: Connection, scheduler: str) -> Connection:
    """Return the connection by the scheduler's own address or, across NAT, by the one that this worker has for it."""
    broker = urlsplit(connection.address)
    hosts = [broker.hostname] if scheduler.startswith("inproc://") else [broker.hostname, urlsplit(scheduler).hostname]
    tried = list(dict.fromkeys(filter(None, hosts)))
    for host in tried:
        with contextlib.suppress(OSError):
            _, writer = await asyncio.wait_for(asyncio.open_connection(host, broker.port), _REACH_SECONDS)
            writer.close()
            return dataclasses.replace(
                connection, address=f"tcp://{f'[{host}]' if ':' in host else host}:{broker.port}"
            )
    raise IslandsError(
        f"it cannot reach the broker on port {broker.port} of {' or '.join(tried)}; let Dask's workers reach"
        " every port of the scheduler's host, or use `islands broker`, which needs one fixed port"
    )
