"""A job's open tasks: the points that wait for a worker, and those lent to one."""

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass

from islands_broker.logic.tasks import journal
from islands_broker.protocol import limits
from islands_broker.protocol.messages import Entry, Task

# Quick evaluations go in chunks of about this long, so that messages stay a small part of the cost.
CHUNK_SECONDS = 0.035
# A worker gets its next chunk ahead only if evaluations are this quick, since it might sit behind a long one.
PREFETCH_SECONDS = 0.02
# From a result to the point that its island proposes next. Spare points keep workers busy meanwhile.
ROUND_TRIP_SECONDS = 0.025
# Points in flight are proposed without each other's values, so prefetching takes at most this share of a budget.
MOST_IN_FLIGHT_SHARE = 0.02
MOST_IN_FLIGHT = 2**14
# Waiting tasks are kept at about this size: cutting a chunk off copies the rest.
TASK_BYTES = 2**16
# An evaluation is overdue after this many times the longest so far, and no sooner than this many seconds.
OVERDUE_FACTOR, OVERDUE_SECONDS, OVERDUE_SAMPLE = 10, 5.0, 8
_MEMORY = 0.95


@dataclass(slots=True, eq=False)
class Loan:
    token: int
    worker: str
    job: str
    task: Task
    since: float
    is_long: bool = False  # its worker's supervisor has vouched for it
    is_overdue: bool = False


class TaskQueue:
    def __init__(self, evaluated: Callable[[int], journal.Ranges]) -> None:
        """`evaluated` gives an island's numbers that have a result."""
        self._evaluated = evaluated
        self._offered: defaultdict[int, journal.Ranges] = defaultdict(list)
        self._waiting: deque[Task] = deque()
        self.loans: dict[int, Loan] = {}
        self.waiting_points = self.lent_points = self.overdue_points = 0
        self.deaths: Counter[tuple[int, int, str]] = Counter()  # by island, number and cause
        self._copied: set[tuple[int, int]] = set()
        self._seconds = self._points = self._longest = 0.0
        self._timed = 0

    # ---- Waiting

    def offer(self, task: Task) -> None:
        """Queue the points that are new. Past the limit on open points, the proposer's repeats bring them later."""
        if len(task.data) % task.count:
            return
        offered = self._offered[task.island]
        rows = max(1, TASK_BYTES * task.count // (len(task.data) or 1))
        for start, end in journal.missing(offered, task.first, task.first + task.count):
            end = min(end, start + limits.OPEN_POINTS - self.waiting_points - self.lent_points)
            if start < end:
                journal.add(offered, start, end)
                for low, high in journal.missing(self._evaluated(task.island), start, end):
                    for first in range(low, high, rows):
                        self._append(part(task, first, min(first + rows, high)))

    def _append(self, task: Task) -> None:
        self.waiting_points += task.count
        last = self._waiting[-1] if self._waiting else None
        if last is not None and len(last.data) < TASK_BYTES and self._continues(last, task):
            self._waiting[-1] = Task(task.island, last.first, last.count + task.count, last.data + task.data, task.tag)
        else:
            self._waiting.append(task)

    @staticmethod
    def _continues(last: Task, task: Task) -> bool:
        same_rows = last.tag == task.tag and len(last.data) * task.count == len(task.data) * last.count
        return same_rows and (last.island, last.first + last.count) == (task.island, task.first)

    def put_back(self, task: Task, singly: bool = False) -> None:
        """Queue the task first in line, less what has a result by now."""
        for start, end in reversed(self.unevaluated(task)):
            self.waiting_points += end - start
            firsts = range(end - 1, start - 1, -1)
            self._waiting.extendleft([part(task, k, k + 1) for k in firsts] if singly else [part(task, start, end)])

    def withdraw(self, is_unwanted: Callable[[Task], bool] = lambda task: True) -> None:
        """Waiting tasks are dropped, and not queued again if they are offered again."""
        self._waiting = deque(task for task in self._waiting if not is_unwanted(task))
        self.waiting_points = sum(task.count for task in self._waiting)

    def take(self, most: int) -> Task | None:
        while self._waiting:
            task = self._waiting.popleft()
            end = task.first + task.count
            self.waiting_points -= task.count
            if self.unevaluated(task) != [(task.first, end)]:
                self.put_back(task)
                continue
            if task.count <= most:
                return task
            self._waiting.appendleft(part(task, task.first + most, end))
            self.waiting_points += task.count - most
            return part(task, task.first, task.first + most)
        return None

    def unevaluated(self, task: Task) -> journal.Ranges:
        return journal.missing(self._evaluated(task.island), task.first, task.first + task.count)

    def open_points(self, island: int) -> int:
        tasks = (*self._waiting, *(loan.task for loan in self.loans.values()))
        return sum(task.count for task in tasks if task.island == island)

    # ---- Lent

    def lend(self, loan: Loan) -> None:
        task = loan.task
        journal.add(self._offered[task.island], task.first, task.first + task.count)
        self.loans[loan.token] = loan
        self.lent_points += task.count

    def end(self, loan: Loan) -> None:
        del self.loans[loan.token]
        self.lent_points -= loan.task.count
        self.overdue_points -= loan.task.count * loan.is_overdue

    def mark_overdue(self, now: float) -> None:
        patience = max(OVERDUE_SECONDS, OVERDUE_FACTOR * self._longest)
        for loan in self.loans.values() if self._timed >= OVERDUE_SAMPLE else ():
            if not loan.is_overdue and now - loan.since > patience:
                loan.is_overdue = True
                self.overdue_points += loan.task.count

    def copy_overdue(self) -> None:
        """Give each overdue point one more try elsewhere: the trouble may be its worker's."""
        for task in [loan.task for loan in self.loans.values() if loan.is_overdue]:
            numbers = {(task.island, task.first + row) for row in range(task.count)}
            if not numbers <= self._copied:
                self._copied |= numbers
                self.put_back(task, singly=True)

    # ---- The cost of an evaluation, and what follows from it

    def time(self, entry: Entry) -> None:
        if entry.seconds:
            self._seconds = min(_MEMORY * self._seconds + entry.seconds, 1e12)
            self._points = _MEMORY * self._points + entry.count
            self._longest = max(self._longest, entry.seconds)
            self._timed += entry.count

    @property
    def seconds(self) -> float:
        """The time that one evaluation has taken lately, or 0 if not known."""
        return self._seconds / self._points if self._points else 0.0

    @property
    def is_quick(self) -> bool:
        return 0 < self.seconds < PREFETCH_SECONDS

    def _full_chunk(self) -> int:
        return max(1, int(CHUNK_SECONDS / max(self.seconds, 1e-6))) if self.seconds else 1

    def chunk(self, workers: int) -> int:
        """Return how many points to lend at once: never so many that another worker is left with nothing."""
        return min(self._full_chunk(), math.ceil((self.waiting_points + self.lent_points) / workers))

    def window(self, workers: int, budget: float) -> int:
        """Return how many points in flight keep `workers` busy."""
        if not self.is_quick:
            return workers + (round(workers * min(1, ROUND_TRIP_SECONDS / self.seconds)) if self.seconds else 0)
        # For each worker: a chunk in its hands, one ahead, and one on its way back through the proposer.
        return max(
            2 * workers, int(min(3 * workers * self._full_chunk(), MOST_IN_FLIGHT, MOST_IN_FLIGHT_SHARE * budget))
        )


def part(task: Task, start: int, end: int) -> Task:
    """Return the task's points numbered from `start` up to `end`."""
    width = len(task.data) // task.count
    data = task.data[(start - task.first) * width : (end - task.first) * width]
    return Task(task.island, start, end - start, data, task.tag)
