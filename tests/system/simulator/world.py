"""The clock, the network, and the processes on it."""

import heapq
import itertools
import math
from collections import Counter

from islands.support import plain
from islands.worker.logic import Worker
from islands_broker.logic.core import Broker
from islands_broker.protocol import codec, limits
from islands_broker.protocol.messages import (
    Abandon,
    Assignment,
    Evaluated,
    Exited,
    Orders,
    Proposed,
    Recruit,
    Report,
    Vouch,
)
from islands_broker.store.database import Store
from tests.system.simulator.recipes import Crash

LEASE_SECONDS = 2.0
TICK_SECONDS = 0.1
BROKER = "broker"
# More than these, with nothing to show for them, is a busy loop: reports in a heartbeat's time, and slices in a row.
SPINNING_REPORTS, SPINNING_SLICES = 20, 200


class World:
    def __init__(self, rng):
        self.rng, self.now = rng, 0.0
        self.loss = self.doubling = self.lateness = 0.0
        self.cut_off = set()
        self.peers = {}
        self.recipes = {}  # by payload
        self.seen = Counter()  # what really happened, for the tests of the simulator itself
        self.mishaps = set()  # the same, whether or not a job was under way
        self._events, self._order = [], itertools.count()
        self.broker = BrokerProcess(self)

    def after(self, seconds, action, *arguments):
        heapq.heappush(self._events, (self.now + seconds, next(self._order), action, arguments))

    def step(self):
        self.now, _, action, arguments = heapq.heappop(self._events)
        action(*arguments)

    def send(self, source, target, message):
        rng = self.rng
        if source in self.cut_off or target in self.cut_off or rng.random() < self.loss:
            self.seen["message lost"] += 1
            self.mishaps.add("loss")
            return
        data = codec.encode(message)
        for copy in range(1 + (rng.random() < self.doubling)):
            late = rng.random() < self.lateness
            self.seen["message doubled"] += copy
            self.seen["message late"] += late
            self.mishaps.update(["lateness"] * late)
            self.after(0.002 + late * rng.expovariate(2 / LEASE_SECONDS), self._deliver, source, target, data)

    def _deliver(self, source, target, data):
        if peer := self.peers.get(target):
            peer.receive(source, codec.decode(data))

    def calls(self):
        return sum(recipe.calls for recipe in self.recipes.values())


class BrokerProcess:
    """Also watches, from the messages alone, that only an island's latest owner is heard, and that no point is
    handed out again once a worker has been told to forget its result: under its number, or under a new one."""

    def __init__(self, world):
        self._world, self.store = world, Store(None)
        self.has_refused_writes = False
        self.islands = {}  # lease: (job, island)
        self._latest = {}  # (job, island): lease
        self._jobs = {}  # a job's lease: its name
        self._stored = set()  # (job, island, number)
        self._numbers = {}  # (job, island, point): the number under which it was last lent
        self._quick = set()  # (job, island, number): proposed with no save, as evaluations were quick
        self._forgotten = set()  # (job, island, number): lent, and unknown to the state that a later owner got
        self.start()
        self._tick()

    def start(self):
        self.core = Broker(self.store, self._world.now, LEASE_SECONDS)
        self._world.peers[BROKER] = self

    def kill(self):
        self.core = None
        del self._world.peers[BROKER]

    def refuse_writes(self, refuse):
        self.has_refused_writes = True
        self.store._db.execute(f"PRAGMA query_only = {int(refuse)}")

    def _tick(self):
        if self.core:
            self._send(self.core.tick(self._world.now))
            self._check()
        self._world.after(TICK_SECONDS, self._tick)

    def receive(self, source, message):
        deposed = self._deposed(message) if isinstance(message, Report) else []
        before = [(slot.record.standing, slot.state) for slot in deposed]
        if isinstance(message, Proposed) and not message.after_save:
            job, _ = self.islands[message.lease]
            self._quick.update(*(_numbered(job, task) for task in message.tasks))
        answers = self.core.handle(source, message, self._world.now)
        if isinstance(message, Evaluated) and message.job in self.core.jobs.open:
            self._note_result(source, message, answers)
        self._send(answers)
        assert before == [(slot.record.standing, slot.state) for slot in deposed], "a former owner was heard"
        self._world.seen["report from a former owner"] += len(deposed)

    def _note_result(self, source, message, answers):
        entry = message.entry
        self._world.seen["task evaluated"] += 1
        if any(peer == source and message.lease in getattr(answer, "drop", ()) for peer, answer in answers):
            self._stored.update(_numbered(message.job, entry))

    def _deposed(self, report):
        islands = [self.islands[each.lease] for each in report.islands]
        owned = {self.islands[each.lease] for each in report.islands if self._is_latest(each.lease)}
        jobs = self.core.jobs.open
        return [jobs[job].slots[k] for job, k in islands if (job, k) not in owned and job in jobs]

    def _is_latest(self, lease):
        return self._latest[self.islands[lease]] == lease

    def _send(self, messages):
        for peer, message in messages:
            if isinstance(message, Assignment):
                self._jobs[message.lease] = message.job
            for job, _, task in message.tasks if isinstance(message, Orders) else ():
                self._note_loan(self._jobs[job], task)
            for lease in message.leases if isinstance(message, Assignment) else ():
                island = message.job, lease.island
                if lease.token in self.islands:
                    assert self.islands[lease.token] == island and self._is_latest(lease.token), "a lease was reused"
                    continue
                self._world.seen["results passed to a new owner"] += bool(lease.state and lease.results)
                self._world.seen["island moved with its state"] += bool(lease.state)
                self._world.seen["orders replayed"] += len(lease.orders) > 1
                self._note_new_owner(message.job, lease)
                self.islands[lease.token], self._latest[island] = island, lease.token
            self._world.send(BROKER, peer, message)

    def _note_loan(self, job, task):
        width = len(task.data) // task.count
        for row, number in enumerate(_numbered(job, task)):
            assert number not in self._stored or self.has_refused_writes, "a stored point was handed out again"
            point = job, task.island, task.data[row * width : (row + 1) * width]
            earlier, self._numbers[point] = self._numbers.get(point, number), number
            # A search may well ask twice for one point, but not because it has forgotten the first time.
            if earlier != number and earlier in self._forgotten:
                assert earlier in self._quick or self.has_refused_writes, "a new owner proposed a point again"
                self._world.seen["quick point proposed again"] += 1

    def _note_new_owner(self, job, lease):
        known = plain.loads(lease.memo)["next"] if lease.memo else 0
        lent = [number for number in self._numbers.values() if number[:2] == (job, lease.island)]
        if lease.first and (job, lease.island) in self._latest:
            self._world.seen["unseeded proposer replaced"] += bool(lent)
            self._forgotten.update(number for number in lent if number[2] >= max(known, limits.OPEN_POINTS))

    def _check(self):
        leases = self.core.coordinator.leases
        owned = [(slot.job, slot.index) for worker in leases.workers.values() for slot in worker.slots.values()]
        assert len(owned) == len(set(owned)), "an island has two owners"
        for job in self.core.jobs.open.values():
            assert job.spec.fed or job.nfev <= job.spec.stop.max_evals, "over budget"


def _numbered(job, points):
    """Each point of a task or an entry, by its job, island and number."""
    return [(job, points.island, points.first + row) for row in range(points.count)]


class WorkerProcess:
    """A worker process and its supervisor."""

    def __init__(self, world, seconds_per_call, duty="evaluator"):
        self._world, self._seconds_per_call, self.duty = world, seconds_per_call, duty
        self._proposer = None
        self.name = f"worker-{world.rng.getrandbits(32):08x}"
        self._logic = Worker(self.name, self._load, self._show_activity, duty=duty)
        self._inbox, self._lease = [], 0
        self._paused_until = self._stall = 0.0
        self._idle_since = None
        self._room, self._full_until = 0, -math.inf
        self._barren_slices = 0
        self._reports = Counter()
        self.alive = True
        world.peers[self.name] = self
        self._work()

    def _load(self, payload):
        return self._world.recipes[payload].load(self._has_room)

    def _has_room(self):
        self._room -= 1
        has_room = self._room >= 0 or self._world.now >= self._full_until
        self._world.seen["evaluation declined"] += not has_room
        return has_room

    def _recruit(self):
        if self._proposer is None or not self._proposer.alive:
            self._proposer = WorkerProcess(self._world, 0.0, "proposer")

    def _show_activity(self, lease, is_loading):
        self._lease = lease or self._lease

    def receive(self, source, message):
        if isinstance(message, Recruit):
            self._recruit()
            return
        if isinstance(message, Abandon):
            if message.lease == self._lease:
                self._world.mishaps.add("abandoned")
                self.die("shutdown", restart=True)
            return
        self._inbox.append(message)
        self._barren_slices = 0
        self._wake(self._idle_since)

    def _wake(self, idle_since):
        if idle_since is not None and idle_since == self._idle_since:
            self._idle_since = None
            self._talk()

    def _work(self):
        world, calls = self._world, self._world.calls()
        try:
            worked = self._logic.work(world.now)
        except Crash:
            world.mishaps.add("crash")
            self.die("crash", restart=True)
            return
        self._barren_slices = self._barren_slices + 1 if worked and world.calls() == calls else 0
        assert self._barren_slices < SPINNING_SLICES, "a worker spins"
        if worked:
            seconds, self._stall = self._stall + (world.calls() - calls) * self._seconds_per_call, 0.0
            for quarter in range(1, int(4 * seconds)):
                world.after(quarter / 4, self._vouch)
            world.after(0.0001 + seconds, self._talk)
        else:
            self._send_all()
            self._idle_since = world.now
            world.after(LEASE_SECONDS / 10, self._wake, world.now)

    def _talk(self):
        if not self.alive:
            return
        if self._world.now < self._paused_until:
            self._world.after(self._paused_until - self._world.now + 1e-6, self._talk)
            return
        self._lease = 0
        self._send_all()
        inbox, self._inbox = self._inbox, []
        for message in inbox:
            self._logic.receive(message, self._world.now)
        self._work()

    def _send_all(self):
        for message in self._logic.outgoing(self._world.now):
            if isinstance(message, Evaluated):  # By the simulated clock.
                message.entry.seconds = message.entry.count * self._seconds_per_call
            if isinstance(message, Report):
                news = [(each.lease, each.standing.nfev, each.standing.epochs, each.told) for each in message.islands]
                news = int(10 * self._world.now / LEASE_SECONDS), *news
                self._reports[news] += 1
                assert self._reports[news] < SPINNING_REPORTS, "a worker and the broker spin"
            self._world.send(self.name, BROKER, message)

    def _vouch(self):
        if self.alive and self._lease:
            self._world.send(self.name, BROKER, Vouch(self.name, self._lease))

    def pause(self, seconds):
        self._paused_until = self._world.now + seconds

    def stall(self, seconds):
        """Its next evaluation takes this long."""
        self._stall = seconds

    def fill(self, batches, seconds):
        """After so many more batches its disk is full, until this long from now."""
        self._room, self._full_until = batches, self._world.now + seconds

    def leave(self):
        self._logic.hand_back()
        self._send_all()
        self.die("shutdown")

    def die(self, cause=None, restart=False):
        """With no cause, the whole machine is gone, and nobody tells the broker."""
        world, self.alive = self._world, False
        del world.peers[self.name]
        if cause:
            world.send(self.name, BROKER, Exited(self.name, self._lease, "died", cause))
        if restart:
            world.after(0.3, WorkerProcess, world, self._seconds_per_call, self.duty)
