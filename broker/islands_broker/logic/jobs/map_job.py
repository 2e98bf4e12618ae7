"""A job with no islands: a client feeds it batches of points, and gets their results."""

import itertools

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.tasks import journal
from islands_broker.logic.tasks.journal import mark_repeats
from islands_broker.protocol.messages import Entry, JobSpec, Outcome, Snapshot, Task

# With no word from its client for this long, the job is taken to be abandoned.
UNFED_SECONDS = 3600.0


class MapJob(OpenJob):
    """The client repeats a batch until it is answered, also to a restarted broker, so only its results are stored.

    They stay in the journal until a later batch shows that the client has them.
    """

    def __init__(self, name: str, spec: JobSpec, snapshot: Snapshot | None, now: float) -> None:
        super().__init__(name, spec, snapshot, now)
        self.started = True
        self._fed_at = now
        self._first = -1
        self._batch: journal.Ranges = []
        self._record = record = self.progress.islands[0]
        if not record.serial:  # An earlier release stored these numbers without their results.
            record.evaluated.clear()
        self._cleared = self.slots[0].untold_points = 0
        self._count()

    @property
    def has_tasks(self) -> bool:
        return True

    @property
    def has_islands(self) -> bool:
        return False

    def wants_proposer(self, now: float) -> bool:
        return False

    def resume(self) -> None:
        pass

    def feed(self, tasks: list[Task], now: float) -> None:
        self._fed_at = now
        if tasks[0].first <= self._first:
            return
        self._first, self._batch = tasks[0].first, []
        for entry in itertools.takewhile(lambda entry: entry.first < self._first, self._results()):
            self._record.saved_told = entry.serial
        self.journal.saved(0, self._record.saved_told)
        # A restarted broker may have this very batch's points waiting, from a loan that it had restored.
        self.tasks.withdraw(lambda task: task.first + task.count <= self._first)
        for task in tasks:
            journal.add(self._batch, task.first, task.first + task.count)
            self.tasks.offer(task)

    def answer(self, first: int) -> list[Entry]:
        """Return the results of the batch that begins with this number, once they are all there."""
        if first != self._first or any(journal.missing(self._record.evaluated, *each) for each in self._batch):
            return []
        return [x for x in self._results() if not journal.missing(self._batch, x.first, x.first + x.count)]

    def _results(self) -> list[Entry]:
        return self.journal.after(0, self._record.saved_told)

    def take_result(self, entry: Entry, worker: str, now: float) -> None:
        """After a restart, a result may come before the client has repeated its batch."""
        is_wanted = entry.island == 0 and entry.first >= self._first
        new = mark_repeats(entry, self._record.evaluated) if is_wanted else 0
        self.progress.redone += entry.count - new
        if new:
            self.tasks.time(entry)
            self.journal.add_result(entry)
            self._count()
            self.version += 1

    def _count(self) -> None:
        self.nfev = self._record.standing.nfev = journal.size(self._record.evaluated)

    def tick(self, now: float) -> None:
        self.keep_time(now)
        if self._record.saved_told > self._cleared and self.saves.due(0, now) is not None:
            self._cleared = self._record.saved_told
            self.ask_for_states([], now)
            self.saves.unstored.add(0)  # Storing an island deletes the results that it has taken in.
        if now - self._fed_at > UNFED_SECONDS:
            self.end(Outcome("cancelled", "its client has gone"), now)

    def decide(self, now: float) -> None:
        pass

    def is_over(self, now: float) -> bool:
        return self.ending is not None
