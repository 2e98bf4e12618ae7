"""`minimize(cluster=dask_client)`: the part inside Dask's scheduler, which owns the run's broker and plugins."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast
from urllib.parse import urlsplit

import cloudpickle
from distributed import Scheduler, SchedulerPlugin, WorkerPlugin

import islands
from islands.backends.channel import NoAnswerError, UnknownJobError
from islands.backends.local_cluster import LocalCluster
from islands.backends.remote import RemoteChannel
from islands.support.errors import IslandsError
from islands_broker.network.connection import Connection
from islands_broker.protocol import codec
from islands_broker.protocol.messages import ClusterView, Feed, JobView, Request, Results, Survey

STOP_SECONDS = 15.0
# Errors that the caller tells apart, by the name under which they travel.
ERRORS = {kind.__name__: kind for kind in (NoAnswerError, UnknownJobError)}


class BrokerPlugin(SchedulerPlugin):
    """Serves one run, under one handler, until its client says stop or is gone."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client
        self._cluster: LocalCluster | None = None
        self._most_workers = 0
        self._sound: set[str] = set()
        self._troubles: list[str] = []
        self._stopping: asyncio.Task[None] | None = None

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._starting = asyncio.Lock()
        # Our own, as a request can wait long. The second thread is for a cancel that overtakes it.
        self._threads = ThreadPoolExecutor(2, thread_name_prefix="islands")
        scheduler.handlers[self.name] = self._handle

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client:
            self._begin_to_stop()

    async def before_close(self) -> None:
        await self._begin_to_stop()

    async def _handle(self, action: str, **arguments: Any) -> dict[str, Any]:
        actions: dict[str, Any] = {
            "start": self._start,
            "relay": self._relay,
            "stop": self._begin_to_stop,
            "invite": self._invite,
            "report": self._report,
        }
        try:
            return await actions[action](**arguments) or {}
        except IslandsError as error:
            return {"error": type(error).__name__, "message": str(error)}

    async def _in_thread(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.get_running_loop().run_in_executor(self._threads, function, *arguments)

    # ---- For the caller

    async def _start(self, release: str, most_workers: int) -> dict[str, Any]:
        if release != islands.__version__:
            raise IslandsError(f"Dask's scheduler has islands {islands.__version__}, and the caller has {release}")
        self._most_workers = most_workers
        bind, advertise = broker_addresses(self._scheduler.listen_address, self._scheduler.address)
        async with self._starting:
            cluster = self._cluster = await self._in_thread(lambda: LocalCluster(0, _bind=bind, _advertise=advertise))
            self._channel = RemoteChannel(cluster.connection_file, cluster.check)
        if self._stopping is None:
            plugin = cloudpickle.dumps(_worker_plugin(self.name, release))
            with contextlib.suppress(OSError):  # A worker has just died; the others have the plugin.
                await self._scheduler.register_worker_plugin(None, plugin, self.name, idempotent=False)
        return {"troubles": self._troubles}

    async def _relay(self, data: bytes, timeout: float) -> dict[str, Any]:
        def ask() -> bytes:
            request = cast(Request, codec.decode(data))
            expected: Any = {Survey: ClusterView, Feed: Results}.get(type(request), JobView)
            return codec.encode(self._channel.request(request, expected, timeout))

        if self._stopping is not None:
            raise IslandsError("Dask's scheduler is closing, or has lost this client")
        reply = await self._in_thread(ask)
        has_workers = not self._sound.isdisjoint(self._scheduler.workers)
        return {"reply": reply, "troubles": self._troubles, "has_workers": has_workers}

    def _begin_to_stop(self) -> "asyncio.Task[None]":
        self._stopping = self._stopping or asyncio.create_task(self._clean_up())
        return self._stopping

    async def _clean_up(self) -> None:
        scheduler = self._scheduler
        async with self._starting:
            if self.name in scheduler.worker_plugins:
                with contextlib.suppress(OSError):  # A dead worker's processes end by themselves.
                    await asyncio.wait_for(scheduler.unregister_worker_plugin(None, self.name), STOP_SECONDS)
            if self._cluster is not None:
                await asyncio.to_thread(self._cluster.close)
                self._channel.close()
        self._threads.shutdown(wait=False)
        scheduler.handlers.pop(self.name, None)
        scheduler.plugins.pop(self.name, None)

    # ---- For Dask's workers

    async def _invite(self) -> dict[str, Any] | None:
        """The keys travel only in this answer: at its debug level Dask logs every request, but no answer."""
        if self._cluster is None or self._stopping is not None:
            return None
        connection = Connection.read(self._cluster.connection_file)
        return {"connection": dataclasses.asdict(connection), "most_workers": self._most_workers}

    async def _report(self, worker: str, trouble: str) -> None:
        if trouble:
            self._sound.discard(worker)
            self._troubles.append(f"Dask worker {worker} cannot run islands: {trouble}")
        else:
            self._sound.add(worker)


def broker_addresses(listening: str, contact: str) -> tuple[str, str]:
    """Return what to bind and to advertise, from the scheduler's addresses: we listen only where it does."""
    if listening.startswith("inproc://"):
        return "tcp://127.0.0.1:0", "127.0.0.1"
    return f"tcp://{_host(listening)}:0", _host(contact)


def _host(address: str) -> str:
    host = urlsplit(address).hostname or "0.0.0.0"
    return f"[{host}]" if ":" in host else host


def _worker_plugin(handler: str, release: str) -> WorkerPlugin:
    """A local class travels by value, and this one names nothing of ours until `setup`.

    A Dask worker that cannot unpickle a plugin does not start at all.
    """

    class IslandsPlugin(WorkerPlugin):
        side: Any = None

        async def setup(self, worker: Any) -> None:
            ask = getattr(worker.scheduler, handler)
            try:
                import islands

                if islands.__version__ != release:
                    raise ImportError(f"it has release {islands.__version__}")
                from islands.backends.dask_worker import WorkerSide
            except (ImportError, AttributeError) as error:
                await ask(action="report", worker=worker.address, trouble=f"install islands {release} there ({error})")
                return
            self.side = WorkerSide(worker, ask)
            await self.side.start()

        async def teardown(self, worker: Any) -> None:
            if self.side is not None:
                await self.side.stop()

    return IslandsPlugin()
