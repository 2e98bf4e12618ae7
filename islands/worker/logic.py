"""A worker's logic, with no socket and no clock: call `receive`, `work` and `outgoing` in a loop."""

import traceback
from collections.abc import Callable
from typing import Literal

from islands.support.errors import IslandsError, MachineFault, ObjectiveError
from islands.worker.assigned import AssignedJob
from islands.worker.leased import LeasedIsland
from islands.worker.payload import LoadedJob
from islands_broker.protocol.messages import (
    PROTOCOL,
    Assignment,
    Evaluated,
    Failed,
    Heartbeat,
    Hello,
    Message,
    Orders,
    Outcome,
    Piece,
    Recovered,
    Recruit,
    Refused,
    Rejoin,
    Report,
    Welcome,
)

HELLO_SECONDS = 0.5
# After this many unanswered heartbeats the leases have run out, and computing on would be wasted.
CUT_OFF_HEARTBEATS = 10

Duty = Literal["evaluator", "proposer", "both"]


class Worker:
    def __init__(
        self,
        name: str,
        load: Callable[[bytes], LoadedJob],
        show_activity: Callable[[int, bool], None] = lambda token, is_loading: None,
        pseudo_parallel: bool = False,
        duty: Duty = "evaluator",
        recruit: Callable[[], None] = lambda: None,
    ) -> None:
        """`show_activity` is told which lease is being worked on and whether it is only being loaded, then 0.

        `recruit` is called when the broker wants a proposer.
        """
        self.name, self._load, self._show_activity = name, load, show_activity
        self._pseudo_parallel, self._duty, self._recruit = pseudo_parallel, duty, recruit
        self.joined = False
        self.unanswered = 0
        self.takes_tasks = True
        self.expects_order = False  # its last slice was of an island that evaluates its own points
        self._jobs: dict[str, AssignedJob] = {}
        self._by_token: dict[int, AssignedJob] = {}  # islands and tasks
        self._evaluated: dict[int, Evaluated] = {}  # by task, until the broker has stored them
        self._outbox: list[Message] = []
        self._leases_in_doubt = False
        self._heartbeat_seconds = HELLO_SECONDS
        self._next_beat = float("-inf")
        self._sequence = 0
        self._slice: tuple[AssignedJob, float] | None = None
        self._running: LeasedIsland | None = None
        self._slices = self._watched_slice = 0

    # ---- Messages in

    def receive(self, message: Message, now: float) -> None:
        """Take in a message. Raises IslandsError if the broker will not have this worker."""
        self.unanswered = 0
        if isinstance(message, Orders):
            self._leases_in_doubt &= not self.joined
            self._obey(message)
        elif isinstance(message, Assignment):
            self._accept(message, now)
        elif isinstance(message, Piece):
            for job in self._jobs.values():
                if job.lease == message.lease and job.download is not None:
                    job.download.take(message)
        elif isinstance(message, Recruit):
            self._recruit()
        elif isinstance(message, Welcome):
            self.joined, self._heartbeat_seconds = True, message.heartbeat
            self._next_beat = now if self._jobs or self._leases_in_doubt else now + message.heartbeat
        elif isinstance(message, Rejoin) and self.joined:
            self.joined, self._next_beat, self._leases_in_doubt = False, now, True
            self._offer_islands()
        elif isinstance(message, Refused) and not self.joined:
            raise IslandsError(f"the broker refused this worker: {message.reason}")

    def _offer_islands(self) -> None:
        """Send the islands' states to a broker that has forgotten this worker, and its work since the last save."""
        for job in self._jobs.values():
            if (scheduler := job.scheduler) is not None:
                scheduler.stand_down()
                for leased in scheduler.islands.values() if not scheduler.shared and job.is_sound else ():
                    leased.wants_save = True
                    self._outbox.append(Recovered(job.name, leased.island.index, scheduler.report(leased)))

    def _accept(self, assignment: Assignment, now: float) -> None:
        job = self._jobs.get(assignment.job)
        if job is None:
            least = min((other.seconds for other in self._jobs.values()), default=0.0)
            job = self._jobs[assignment.job] = AssignedJob(assignment, least, self._pseudo_parallel)
        elif assignment.lease > job.lease:
            self._next_beat = now  # To say that it is ready.
        for token in job.update(assignment):
            self._by_token.pop(token).remove(token)
        for lease in assignment.leases:
            if lease.token not in job.tokens:
                self._by_token[lease.token], job.arriving[lease.token] = job, lease
                job.tokens.add(lease.token)

    def _obey(self, orders: Orders) -> None:
        for job in self._jobs.values():
            job.obey(orders)
        for job_token, token, task in orders.tasks:
            for job in self._jobs.values():
                if job.lease == job_token and token not in self._evaluated:
                    self._by_token[token], job.tasks[token] = job, task
                    job.tokens.add(token)
        for token in orders.drop:
            self._drop(token)

    def _drop(self, token: int) -> None:
        self._evaluated.pop(token, None)
        if token in self._by_token:
            self._by_token.pop(token).remove(token)
        for job in list(self._jobs.values()):
            if job.lease == token:
                job.lease = 0
            if not job.lease and not job.tokens:
                del self._jobs[job.name]
                if job.loaded is not None:
                    job.loaded.close()

    def hand_back(self) -> None:
        """Have every island saved in the next reports, before leaving."""
        self._obey(Orders(save=list(self._by_token)))

    def close(self) -> None:
        for token in [*self._by_token, *(job.lease for job in self._jobs.values())]:
            self._drop(token)

    # ---- Computing

    def work(self, now: float) -> bool:
        """Do one short slice of work. False if there is none."""
        if not self.joined or self._leases_in_doubt or self.unanswered >= CUT_OFF_HEARTBEATS:
            return False
        for job in sorted(self._jobs.values(), key=lambda job: job.seconds):
            if job.failure is not None:
                continue
            is_loading, leased = job.can_load, None
            if is_loading:
                token = next(iter(job.arriving), job.lease)
            elif job.scheduler is not None and (leased := job.scheduler.next_up()):
                token = leased.token
            elif job.tasks and job.loaded is not None and self.takes_tasks:
                token = next(iter(job.tasks))
            else:
                continue
            self.expects_order = leased is not None and not leased.shared
            self._slice, self._slices, self._running = None if is_loading else (job, now), self._slices + 1, leased
            self._show_activity(token, is_loading)
            try:
                if is_loading:
                    self._load_job(job, now)
                elif leased is not None and job.scheduler is not None:
                    job.scheduler.run(leased)
                else:
                    self._evaluate(job, token)
            except MachineFault as error:
                job.failure = Failed(token, _outcome(error), declined=True, passing=True)
            except (Exception, SystemExit) as error:
                job.failure = Failed(token, _outcome(error), declined=is_loading)
                if not is_loading and not self._pseudo_parallel:
                    job.failure.outcome.message += f" (on worker {self.name})"
            finally:
                self._running = None
                self._show_activity(0, False)
            return True
        return False

    def _load_job(self, job: AssignedJob, now: float) -> None:
        if job.loaded is None:
            self._next_beat = now  # To say that it is ready.
        job.load(self._load)

    def _evaluate(self, job: AssignedJob, token: int) -> None:
        assert job.loaded is not None
        self._evaluated[token] = Evaluated(job.name, token, job.loaded.evaluate(job.tasks[token]))
        self._outbox.append(self._evaluated[token])
        self._by_token.pop(token).remove(token)

    def interrupt_long_slice(self) -> None:
        """End a slice that has run since the watchdog's last call. An objective that turns slow could take hours."""
        leased, is_long, self._watched_slice = self._running, self._slices == self._watched_slice, self._slices
        if leased is not None and is_long:
            leased.island.interrupt()

    # ---- Messages out

    def outgoing(self, now: float) -> list[Message]:
        """Return the messages to send. Call this straight after `work`: the time between the two is the slice's."""
        if self._slice is not None:
            (job, began), self._slice = self._slice, None
            job.seconds += now - began
            if job.scheduler is not None:
                job.scheduler.took(now - began)
        messages, self._outbox = self._outbox, []
        # A heartbeat repeats everything, which mends whatever was lost.
        if beat := now >= self._next_beat:
            self._next_beat = now + (self._heartbeat_seconds if self.joined else HELLO_SECONDS)
            self.unanswered += 1
            messages += [each for each in self._evaluated.values() if each not in messages]
        if not self.joined:
            return [*messages, Hello(PROTOCOL, "worker", self.name, duty=self._duty)] if beat else messages
        for job in self._jobs.values():
            messages += self._news_of(job, now, beat)
        if beat:
            jobs = [job for job in self._jobs.values() if job.lease]
            tokens = [*(job.lease for job in jobs), *self._by_token, *self._evaluated]
            ready = [job.lease for job in jobs if job.loaded is not None and job.failure is None]
            messages.append(Heartbeat(tokens, ready))
        return messages

    def _news_of(self, job: AssignedJob, now: float, beat: bool) -> list[Message]:
        if job.download is not None and job.download.missing:
            return job.download.requests(job.lease, beat)
        messages: list[Message] = []
        job.save_proposers()
        is_failing = job.failure is not None and not job.failure_sent
        if job.scheduler is not None and (job.failure is None or job.failure.passing or not job.failure.declined):
            if job.failure is not None and job.failure.passing and (beat or is_failing):
                job.obey(Orders(save=list(job.tokens)))  # Its islands go on elsewhere, from where they are.
            try:
                reports, interim = job.scheduler.reports(now, everything=beat or is_failing)
            except Exception as error:  # Or every worker in turn would end on it, and the job never.
                reports, job.failure = [], job.failure or Failed(job.lease, _outcome(error))
            if reports:
                self._sequence += 1
                messages.append(Report(self._sequence, reports, interim))
        messages += job.proposals(again=beat)
        if (failure := job.failure) is not None and (beat or not job.failure_sent):
            job.failure_sent = True
            if failure.lease not in job.tokens:  # After a broker's restart.
                failure.lease = max([job.lease, *job.tokens])
            messages.append(failure)
        return messages


def _outcome(error: BaseException) -> Outcome:
    if isinstance(error, ObjectiveError):
        point = b"" if error.x is None else error.x.tobytes()
        return Outcome("failed", _sendable(error.message), "objective", _sendable(error.traceback), point)
    if isinstance(error, IslandsError):
        return Outcome("failed", _sendable(str(error)))
    message = f"{type(error).__name__}: {error}"
    return Outcome("failed", _sendable(message), "cluster", _sendable("".join(traceback.format_exception(error))))


def _sendable(text: str) -> str:
    """Return the text cut to a bounded length, and free of the lone surrogates that msgpack refuses."""
    if len(text) > 20_000:
        text = f"{text[:10_000]} ... {text[-10_000:]}"
    return text.encode(errors="backslashreplace").decode()
