"""AsyncClient against a real broker, in a loop that can watch sockets and in one that cannot."""

import asyncio
import contextlib
import json
import threading
import time

import numpy as np
import psutil
import pytest
import zmq

import islands
from tests.system.faults.rig import Rig

BOX = [(-5, 5)] * 3
QUEUED = "math:fsum", [(0, 1)]


def sphere(x):
    return float(x @ x)


@pytest.fixture(params=["selector", "proactor"])
async def either_loop(request, monkeypatch):
    """Windows' default loop has no `add_reader`."""

    def refuse(*_):
        raise NotImplementedError

    if request.param == "proactor":
        for name in "add_reader", "remove_reader":
            monkeypatch.setattr(asyncio.get_running_loop(), name, refuse)


@pytest.fixture(scope="module")
def no_workers():
    with islands.LocalCluster(workers=0) as running:
        yield running.connection_file


@pytest.fixture
def rig(tmp_path):
    with contextlib.closing(Rig(tmp_path)) as made:
        yield made


def start(jobs):
    return [asyncio.create_task(job.result()) for job in jobs]


async def assert_cancelled(waits):
    assert {result.stop_reason for result in await asyncio.wait_for(asyncio.gather(*waits), 60)} == {"cancelled"}


async def test_hundreds_of_waits_start_no_thread_and_share_a_few_sockets(no_workers, either_loop, monkeypatch):
    async with islands.AsyncClient(no_workers) as client:
        jobs = await asyncio.gather(*(client.submit(*QUEUED) for _ in range(200)))
        monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
        before = psutil.Process().num_fds()
        waits = start(jobs + jobs[:1] * 200)
        await asyncio.sleep(1)
        assert psutil.Process().num_fds() < before + 50
        assert len((await client.status()).jobs) >= 200
        await asyncio.gather(*(job.cancel() for job in jobs))
        await assert_cancelled(waits)
        await asyncio.gather(*(job.remove() for job in jobs))


async def test_the_broker_holds_every_wait_and_answers_when_the_job_ends(no_workers, either_loop, monkeypatch):
    for name in "_WATCH_SECONDS", "_POLL_SECONDS":
        monkeypatch.setattr(f"islands.run.polling.{name}", 50.0)
    async with islands.AsyncClient(no_workers) as client:
        job = await client.submit(*QUEUED)
        waits = start([job] * 10)
        await asyncio.sleep(0.3)
        await job.cancel()
        async with asyncio.timeout(20):
            await assert_cancelled(waits)


async def test_a_cancelled_wait_leaves_the_job_and_other_waits_alone(no_workers, either_loop):
    async with islands.AsyncClient(no_workers) as client:
        job = await client.submit(*QUEUED)
        waits = start([job] * 10)
        await asyncio.sleep(0.05)
        for wait in waits[:5]:
            wait.cancel()
        with pytest.raises(TimeoutError, match="still queued"):
            await job.result(timeout=0.1)
        assert all(wait.cancelled() for wait in waits[:5])
        assert (await job.so_far()).stop_reason == "running"
        await job.cancel()
        await assert_cancelled(waits[5:])


async def test_a_refusal_reaches_only_its_own_request(no_workers):
    async with islands.AsyncClient(no_workers) as client:
        job = await client.submit(*QUEUED)
        waits = start([job])
        await asyncio.sleep(0.01)
        for name, message in ("nothing", "has no job"), ("x" * 10_000, "malformed"):
            with pytest.raises(islands.IslandsError, match=message):
                await client.job(name)
        await job.cancel()
        await assert_cancelled(waits)


async def test_closing_ends_the_waits(no_workers):
    async with islands.AsyncClient(no_workers) as client:
        waits = start([await client.submit(*QUEUED) for _ in range(3)])
        await asyncio.sleep(0.05)
    for error in await asyncio.gather(*waits, return_exceptions=True):
        assert "has been closed" in str(error)


async def test_an_answer_counts_though_the_loop_was_held_up_past_the_timeout(no_workers, either_loop):
    async with islands.AsyncClient(no_workers, timeout=1) as client:
        asyncio.get_running_loop().call_soon(time.sleep, 1.2)
        assert (await client.status()).workers == []


def test_a_client_serves_one_loop_after_another(no_workers):
    async def time_out(job):
        errors = await asyncio.gather(*(job.result(timeout=0.1) for _ in range(20)), return_exceptions=True)
        assert all("still queued" in str(error) for error in errors)

    client = islands.AsyncClient(no_workers)
    job = asyncio.run(client.submit(*QUEUED))
    for _ in range(2):
        asyncio.run(time_out(job))
    asyncio.run(job.cancel())
    assert asyncio.run(job.result()).stop_reason == "cancelled"
    asyncio.run(client.close())


async def test_a_wrong_key_is_named(no_workers, either_loop, tmp_path):
    public, secret = (key.decode() for key in zmq.curve_keypair())
    fields = json.loads(no_workers.read_text()) | {"client_public": public, "client_secret": secret}
    (tmp_path / "cluster.json").write_text(json.dumps(fields))
    with pytest.raises(islands.IslandsError, match="refused our key"):
        await islands.AsyncClient(tmp_path / "cluster.json").status()


async def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(islands.IslandsError, match="no broker has written it"):
        await islands.AsyncClient(tmp_path / "nowhere.json", timeout=0.1).status()


async def test_calls_to_a_silent_broker_time_out_side_by_side_and_waits_outlast_it(rig, no_workers):
    broker = rig.broker()
    async with islands.AsyncClient(rig.file, timeout=2) as client, islands.AsyncClient(no_workers) as other:
        job = await client.submit(*QUEUED)
        waits = start([job] * 10)
        broker.suspend()
        async with asyncio.timeout(15):
            calls = [call for _ in range(100) for call in (job.status(), job.result(timeout=0.2))]
            failing = asyncio.gather(*calls, return_exceptions=True)
            assert (await other.status()).workers == [] and not failing.done()
            errors = await failing
        assert all("no broker answered" in str(error) for error in errors)
        assert all(isinstance(error, TimeoutError) for error in errors[1::2])
        broker.resume()
        await job.cancel()
        await assert_cancelled(waits)


async def test_waits_follow_a_broker_that_restarts_on_another_port(rig, either_loop):
    broker = rig.broker()
    async with islands.AsyncClient(rig.file) as client:
        jobs = await asyncio.gather(*(client.submit(*QUEUED) for _ in range(20)))
        waits = start(jobs)
        await asyncio.sleep(0.05)
        broker.kill()
        broker.wait()
        rig.file.unlink()  # It holds the port.
        await asyncio.to_thread(rig.broker)
        await asyncio.gather(*(job.cancel() for job in jobs))
        await assert_cancelled(waits)


async def test_the_loop_runs_while_a_job_is_pickled(no_workers):
    loop, has_run = asyncio.get_running_loop(), threading.Event()

    class Slow:
        def __reduce__(self):
            loop.call_soon_threadsafe(has_run.set)
            assert has_run.wait(20)
            return int, ()

    async with islands.AsyncClient(no_workers) as client:
        await client.submit(lambda x, _: x[0], BOX, args=(Slow(),))
    assert has_run.is_set()


async def test_a_callback_runs_in_the_loops_thread_and_can_stop_the_job(cluster, either_loop):
    threads = set()

    def callback(status):
        threads.add(threading.current_thread())
        return True

    async with islands.AsyncClient(cluster.connection_file) as client:
        job = await client.submit(sphere, BOX, max_evals=10**12, callback=callback)
        assert (await job.result()).stop_reason == "callback"
    assert threads == {threading.current_thread()}


async def test_errstate_travels_with_the_job(cluster):
    async with islands.AsyncClient(cluster.connection_file) as client:
        with np.errstate(divide="raise"):
            job = await client.submit(lambda x: x[0] / 0.0, [(1, 2)], max_evals=100)
        with pytest.raises(islands.ObjectiveError, match="FloatingPointError"):
            await job.result()


async def test_earlier_evaluations_are_checked_on_the_workers(cluster):
    async with islands.AsyncClient(cluster.connection_file) as client:
        earlier = await (await client.submit(sphere, BOX, max_evals=60, record=True)).result()
        with pytest.warns(UserWarning, match="differ from what the objective"):
            job = await client.submit(lambda x: x @ x + 1, BOX, x0=earlier.evaluations, max_evals=200)
        assert (await job.result()).fun >= 1
