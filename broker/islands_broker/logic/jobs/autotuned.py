"""An asynchronous job that first times some evaluations, to choose among its plans."""

import math

from islands_broker.logic.jobs import plans
from islands_broker.logic.jobs.asynchronous import AsynchronousJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.protocol.messages import Entry, IslandRecord, JobSpec, Snapshot, Task

# Islands that evaluate by themselves wait this long for the probe's last points, which island 0 is told at its start.
LAST_PROBE_SECONDS = 2.0


class AutotunedJob(AsynchronousJob):
    def __init__(self, name: str, spec: JobSpec, snapshot: Snapshot | None, now: float) -> None:
        assert spec.probe is not None
        super().__init__(name, spec, snapshot, now)
        self._probe: plans.Probe | None = plans.Probe(spec)
        self._probe_points = spec.probe.count
        self._chosen_at = math.inf
        self._has_islands = self._has_proposals = False
        self.tasks.offer(spec.probe)

    @property
    def has_tasks(self) -> bool:
        return self._probe is not None or self.is_shared

    @property
    def has_islands(self) -> bool:
        return self._has_islands

    def wants_proposer(self, now: float) -> bool:
        return self.is_shared if self._probe is None else self._probe.looks_slow(now)

    def goes_singly(self) -> bool:
        return self._probe is not None

    def lendable_points(self) -> int:
        points = super().lendable_points()
        if self._probe is None:
            return points if self.is_shared else 0
        # Half are left for second evaluations, which are the ones to be believed.
        return min(points, max(1, self._probe_points // 2) - self.tasks.lent_points)

    def lent(self, now: float) -> None:
        if self._probe is not None:
            self._probe.lent(now)

    def propose(self, slot: Slot, task: Task) -> None:
        if not self._has_proposals:
            # Until now the rest of the probe has kept the workers busy.
            self._has_proposals = True
            self.tasks.withdraw()
        super().propose(slot, task)

    def wants(self, entry: Entry) -> bool:
        if self._has_islands:
            return super().wants(entry)
        return entry.island == 0 and entry.first + entry.count <= self._probe_points

    def take_result(self, entry: Entry, worker: str, now: float) -> None:
        super().take_result(entry, worker, now)
        if self._probe is not None:
            self._probe.timed(worker, entry.seconds / entry.count, now)
        if not self._has_islands:
            self.decide(now)

    def decide(self, now: float) -> None:
        tasks = self.tasks
        if self._probe is not None and self.ending is None:
            is_spent = not tasks.loans and self.lendable_points() <= 0
            oldest_loan = min((loan.since for loan in tasks.loans.values()), default=now)
            choice = self._probe.choice(now, oldest_loan, is_spent, self.ready_evaluators > len(tasks.loans))
            if choice is not None:
                self._choose(choice, now)
        if self._has_islands:
            super().decide(now)
        elif self._probe is None and (self.is_shared or not tasks.loans or now - self._chosen_at > LAST_PROBE_SECONDS):
            self._has_islands = self.needs_placing = True
            self._reserve(self.slots[0], 0)

    def _choose(self, choice: int, now: float) -> None:
        progress = self.progress
        progress.plan, self._probe, self._chosen_at = choice, None, now
        self.spec = plans.chosen(self.spec, progress)
        n = self.spec.topology.n
        progress.islands[1:] = [IslandRecord() for _ in range(n - 1)]
        progress.islands[0].next_number = self._probe_points
        self.journal.keeps = self.spec.record
        self.results.clear()
        self._arrange([b""] * n, now)
        self.saves.is_urgent = True
        self.version += 1
