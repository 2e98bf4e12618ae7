"""`minimize(cluster=dask_client)`: the caller's side.

The broker runs beside Dask's scheduler, the one host that every worker can reach, and the caller's
requests go to it through Dask's own connection. So a caller behind NAT or a tunnel needs no other port.
"""

import contextlib
import secrets
from collections.abc import Iterator
from typing import Any, cast

from distributed import Client

import islands
from islands.backends.channel import Expected, checked
from islands.backends.choice import Backend
from islands.backends.dask_scheduler import ERRORS, STOP_SECONDS, BrokerPlugin
from islands.backends.interrupts import Interrupts
from islands.problem.problem import Problem
from islands.settings.resolve import Settings
from islands.support.errors import IslandsError, SettingsError, warn
from islands_broker.protocol import codec, limits
from islands_broker.protocol.messages import Reply, Request


class DaskCluster(Backend):
    def __init__(self, client: Client) -> None:
        if client.asynchronous:
            raise SettingsError("cluster must be a Dask client made without asynchronous=True", "cluster")
        self._client = client
        self._count: int | None = None

    def count_workers(self) -> int:
        if self._count is None:
            with _explained(self._client):
                self._count = sum(self._client.nthreads().values())
        return self._count

    @contextlib.contextmanager
    def open(self, problem: Problem, settings: Settings, interrupts: Interrupts) -> Iterator["_DaskChannel"]:
        if not self.count_workers():
            warn("the Dask cluster has no workers yet; the run waits for them")
        with contextlib.closing(_DaskChannel(self._client)) as channel:
            # An asynchronous run may turn out to share its evaluations, and then has work for any number.
            most = settings.concurrency or (settings.n_islands if settings.mode == "sync" else limits.WORKERS)
            channel.start(most)
            yield channel


class _DaskChannel:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._name = f"islands_{secrets.token_hex(6)}"
        self._troubles_told = 0

    def start(self, most_workers: int) -> None:
        try:
            with _explained(self._client):
                self._client.register_plugin(BrokerPlugin(self._name, self._client.id), name=self._name)
        except ImportError as error:
            raise IslandsError(f"Dask's scheduler cannot import islands ({error}): install it there too") from None
        answer = self._call("start", release=islands.__version__, most_workers=most_workers)
        if answer["troubles"]:
            raise IslandsError(_summary(answer["troubles"]))

    def request(self, request: Request, expected: type[Expected], timeout: float) -> Expected:
        try:
            data = codec.encode(request)
        except codec.TooLargeError as error:
            raise IslandsError(str(error)) from None
        answer = self._call("relay", data=data, timeout=timeout)
        # One bad latecomer must not cost a run that has sound workers.
        if news := answer["troubles"][self._troubles_told :]:
            self._troubles_told += len(news)
            if not answer["has_workers"]:
                raise IslandsError(_summary(news))
            warn(f"{_summary(news)}; the run goes on with the others")
        return checked(cast(Reply, codec.decode(answer["reply"])), expected)

    def close(self) -> None:
        """If this does not get through, the scheduler cleans up when the client leaves."""
        with contextlib.suppress(IslandsError):
            self._call("stop", callback_timeout=2 * STOP_SECONDS)

    def _call(self, action: str, **arguments: Any) -> dict[str, Any]:
        with _explained(self._client):
            answer = self._client.sync(getattr(self._client.scheduler, self._name), action=action, **arguments)
        if answer is None:  # Dask's answer when it has no such handler.
            raise IslandsError("Dask's scheduler has dropped the run: it restarted, or lost this client for a while")
        if "error" in answer:
            raise ERRORS.get(answer["error"], IslandsError)(answer["message"])
        return cast(dict[str, Any], answer)


@contextlib.contextmanager
def _explained(client: Client) -> Iterator[None]:
    if client.status != "running":
        raise IslandsError(f"the Dask client is {client.status}: it has been closed, or has lost its scheduler")
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise IslandsError(f"lost the connection to Dask's scheduler: {error}") from None


def _summary(troubles: list[str]) -> str:
    return troubles[0] + (f" (and {len(troubles) - 1} more)" if len(troubles) > 1 else "")
