"""What has gone wrong with a job, and when that is enough to fail it."""

import math
from collections import Counter
from dataclasses import dataclass, field

from islands_broker.logic.jobs.base import OpenJob
from islands_broker.logic.jobs.slot import Slot
from islands_broker.logic.tasks.queue import Loan
from islands_broker.protocol import limits
from islands_broker.protocol.messages import Entry, Exited, Outcome

# A job that every worker has declined waits this long for another; longer if it has work to lose.
DECLINED_SECONDS = 1.0
DECLINED_MIDWAY_SECONDS = 30.0
# Somebody may mend a machine, so then the job waits as long as it has searched, up to this.
LONGEST_FAULT_SECONDS = 3600.0
# A worker whose machine is at fault is tried again after a pause, which doubles each time.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.5, 60.0


@dataclass(slots=True)
class Deaths:
    """Deaths of workers in a row: with no new work saved in between."""

    causes: Counter[str] = field(default_factory=Counter)
    saved_nfev: int = 0
    latest: float = -math.inf

    def add(self, cause: str, saved_nfev: int, leased_at: float, now: float) -> bool:
        """Count a death, and return whether they are too many. Workers that die together count once."""
        if saved_nfev > self.saved_nfev:
            self.causes.clear()
        elif leased_at < self.latest:
            return False
        self.saved_nfev, self.latest = saved_nfev, now
        self.causes[cause] += 1
        return self.causes["crash"] >= limits.CRASHES or self.causes["kill"] >= limits.KILLS


@dataclass(slots=True)
class Fault:
    """A worker's machine has kept it from evaluating, and the worker has finished no evaluation since."""

    reason: str
    pause: float = FIRST_PAUSE_SECONDS
    retry_at: float = math.inf

    def wait(self, now: float) -> None:
        self.retry_at, self.pause = now + self.pause, min(2 * self.pause, LONGEST_PAUSE_SECONDS)


@dataclass(slots=True)
class Troubles:
    of_job: Deaths = field(default_factory=Deaths)
    of_islands: dict[int, Deaths] = field(default_factory=dict)
    declined: str = ""
    traceback: str = ""
    faults: dict[str, Fault] = field(default_factory=dict)  # by worker
    unwanted_since: float | None = None

    @property
    def note(self) -> str:
        """What the user is told of workers that have declined. It stays the same from one try to the next."""
        fault = next(iter(self.faults.values()), None)
        return self.declined if fault is None else f"{fault.reason} (its work waits for another, or for its next try)"

    def recovered(self, worker: str) -> None:
        """Forget the fault of a worker that has finished an evaluation."""
        if self.faults.pop(worker, None):
            self.unwanted_since = None

    def island_died(self, job: OpenJob, slot: Slot, death: Exited, now: float) -> Outcome | None:
        slot.has_crashed = True
        saved = sum(each.record.saved_standing.nfev for each in job.slots)
        counts = (
            (self.of_job, saved),
            (self.of_islands.setdefault(slot.index, Deaths()), slot.record.saved_standing.nfev),
        )
        fatal = [deaths for deaths, nfev in counts if deaths.add(death.cause, nfev, slot.leased_at, now)]
        if not fatal:
            return None
        story = (
            f"crashed its process {fatal[0].causes.total()} times in a row;"
            f" the last time, worker {death.worker} {death.how} while running island {slot.index}"
        )
        if job.is_shared:
            return Outcome("failed", f"the search {story}")
        return Outcome("failed", f"the objective {story}", blame="objective")

    def loader_died(self, job: OpenJob, enrolled_at: float, death: Exited, now: float) -> Outcome | None:
        """Count a death while loading. If other workers can run the job, its `nfev` grows and ends the row."""
        if not self.of_job.add(death.cause, job.nfev, enrolled_at, now):
            return None
        message = (
            f"the objective crashed its process {self.of_job.causes.total()} times in a row;"
            f" the last time, worker {death.worker} {death.how} while loading it"
        )
        return Outcome("failed", message, blame="objective")

    def outcome_if_unwanted(self, job: OpenJob, able: list[str] | None, now: float) -> Outcome | None:
        """Return the job's failure if it has been unwanted too long. `able` have not declined it; None: no workers."""
        if able is None or any(name not in self.faults for name in able):
            self.unwanted_since = None
        elif self.unwanted_since is None:
            self.unwanted_since = now
        elif not able and now - self.unwanted_since >= self._patience(job):
            fault = next(iter(self.faults.values()), None)
            return Outcome("failed", self.declined if fault is None else fault.reason, traceback=self.traceback)
        return None

    def _patience(self, job: OpenJob) -> float:
        if not job.nfev and not job.progress.journal_end:
            return DECLINED_SECONDS
        return max(DECLINED_MIDWAY_SECONDS, min(job.progress.searching, LONGEST_FAULT_SECONDS) if self.faults else 0)


def evaluator_died(job: OpenJob, loan: Loan, death: Exited, now: float) -> None:
    """Count a death against the loan's point. A loan of several is put back singly, to show which is to blame."""
    task, deaths = loan.task, job.tasks.deaths
    if task.count > 1:
        return
    deaths[task.island, task.first, death.cause] += 1
    crashes, kills = (deaths[task.island, task.first, cause] for cause in ("crash", "kill"))
    if crashes < (limits.SKIPPED_CRASHES if job.spec.skip_crashes else limits.CRASHES) and kills < limits.KILLS:
        return
    message = (
        f"the objective crashed its process {crashes + kills} times in a row at one point;"
        f" the last time, worker {death.worker} {death.how}"
    )
    if job.spec.skip_crashes:
        job.take_result(Entry(task.island, task.first, 1, task.data, crash=message), death.worker, now)
    else:
        job.end(Outcome("failed", message, blame="objective", point=task.data), now)
