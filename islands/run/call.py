"""One call of `minimize`: a job on a backend, and the same in this process if the default workers will not do."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from islands.backends.channel import Channel
from islands.backends.choice import Backend, ThisProcess
from islands.backends.interrupts import Interrupts
from islands.problem.problem import Problem
from islands.results.result import Result
from islands.run import submission
from islands.run.consistency import LIKELY_CAUSES, Difference, Guard, Travelled
from islands.run.polling import PATIENCE_SECONDS, REQUEST_SECONDS, Monitor, Poller, Watching, ended_view
from islands.run.pool import EvaluationPool
from islands.run.submission import Submission
from islands.support.errors import Interrupted, IslandsError, MachineFault, SettingsError, UnshippableError, warn
from islands_broker.protocol.messages import JobSpec, JobView, Submit

if TYPE_CHECKING:
    from islands.run.checkpoint import Checkpoint

# An error that does not recur may be a passing one. After this long, starting again would cost more than it gains.
_LONGEST_REDONE_SECONDS = 600.0
_CORES_BACK = (
    "To use all cores, let each evaluation open its own files, connections and pools, give it a scratch folder of its"
    " own, and pass data through args or make settings inside the objective; workers=0 runs here without this warning"
)


@dataclass(frozen=True)
class Call:
    problem: Problem
    asked: Mapping[str, Any]  # keywords for `resolve`
    watching: Watching
    keep_states: bool = False
    given_constraints: Any = ()  # if `equality_tol` was left out, so that a checkpoint's may apply


@dataclass(frozen=True)
class Ending:
    result: Result
    states: list[bytes]  # each island's, with `keep_states`


def run(call: Call, backend: Backend, checkpoint_folder: Any = None) -> Ending:
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        interrupts = stack.enter_context(Interrupts(catch_termination=checkpoint_folder is not None))
        checkpoint = None
        if checkpoint_folder is not None:
            from islands.run.checkpoint import Checkpoint

            checkpoint = Checkpoint(checkpoint_folder, call.problem, call.given_constraints)
            stack.callback(checkpoint.close)
            call = dataclasses.replace(call, problem=checkpoint.problem)
        try:
            return _Run(call, backend, checkpoint, interrupts, began).finish()
        except _WorkersWillNotDo as reason:
            unfit = reason
        call = dataclasses.replace(call, asked=unfit.asked)
        return _Run(call, ThisProcess(), checkpoint, interrupts, began, unfit).finish()


class _WorkersWillNotDo(Exception):
    def __init__(self, why: Difference, advice: str, asked: Mapping[str, Any], nfev: int, calls: int) -> None:
        self.warning = f"running in this process, on one core, because {why.what}. {advice}"
        self.is_certain, self.asked, self.nfev, self.calls = why.is_certain, asked, nfev, calls


class _Run:
    def __init__(
        self,
        call: Call,
        backend: Backend,
        checkpoint: "Checkpoint | None",
        interrupts: Interrupts,
        began: float,
        after: _WorkersWillNotDo | None = None,
    ) -> None:
        self._call, self._problem, self._backend = call, call.problem, backend
        self._checkpoint, self._interrupts, self._began = checkpoint, interrupts, began
        self._unexplained = after
        self._earlier_calls = 0 if after is None else after.calls
        self._travelled = Travelled()
        self._guard: Guard | None = None
        self._asked, self._planned = self._plan()
        if self._problem.space.earlier is not None:
            self._problem, self._call = self._with_x0_checked(), dataclasses.replace(call, asked=self._asked)
            self._asked, self._planned = self._plan()

    def _with_x0_checked(self) -> Problem:
        from islands.run import warm_start

        backend, settings = self._backend, self._planned.settings
        is_local = backend.workers is not None and settings.eval_timeout is None
        if not is_local:
            self._spec()
        problem = dataclasses.replace(self._problem, checks=self._checkpoint.checks_of_x0 if self._checkpoint else 0)
        return warm_start.checked(problem, settings, is_local, self._pool if backend.count_workers() else None)

    def _plan(self) -> tuple[Mapping[str, Any], Submission]:
        """Return what the user asked, with any seed drawn; and the plan, which has a checkpoint's settings too."""
        backend, checkpoint, asked = self._backend, self._checkpoint, self._call.asked
        in_process = isinstance(backend, ThisProcess)
        # Bad settings must show before we wait for a cluster to say how large it is.
        planned = Submission(self._problem, checkpoint.with_stored(asked) if checkpoint else asked, 1, in_process)
        asked = {**asked, "seed": None if asked.get("seed") is None else planned.settings.seed}
        keywords = checkpoint.check(planned.asked, planned.settings) if checkpoint else planned.asked
        if checkpoint or backend.count_workers() != 1:
            planned = Submission(self._problem, keywords, backend.count_workers(), in_process)
        return asked, planned

    def finish(self) -> Ending:
        backend, checkpoint, settings = self._backend, self._checkpoint, self._planned.settings
        if self._unexplained is not None and self._unexplained.is_certain:
            self._explain()
        spec = self._spec()
        monitor = Monitor(self._planned.watched(self._call.watching, backend.was_chosen), backend.is_private)
        with contextlib.ExitStack() as stack:
            request, start = Submit(submission.new_job_id(), spec), None
            if checkpoint is not None:
                ended = checkpoint.finished(spec)
                self._verify(checkpoint, has_ended=ended is not None)
                if ended is not None:
                    return self._end_early(ended, monitor, checkpoint.calls)
                request = checkpoint.submission(spec)
            elif not (monitor.wants_changes or spec.keep_states or self._asked["seed"] is not None):
                spec.spent = time.monotonic() - self._began
                request.snapshot = start = backend.head_start(self._problem, settings, spec)
                if start is not None and start.progress.outcome is not None:
                    return self._end_early(ended_view(request.job, spec, start), monitor)
            backend.expect(submission.wanted_workers(spec, None, backend.workers or 0))
            channel = stack.enter_context(backend.open(self._problem, settings, self._interrupts))
            poller = Poller(channel, request.job)
            if backend.is_private:
                stack.callback(poller.discard)
            if backend.is_guarded and Guard.applies(self._problem, settings):
                resumed_best = None if checkpoint is None else checkpoint.best
                self._guard = Guard(self._problem, settings, poller, self._travelled, self._pool, resumed_best)
            if start is None:
                spec.spent = time.monotonic() - self._began
            last, error_note = self._follow(channel, poller, request, monitor)
            snapshot = poller.snapshot().snapshot if self._call.keep_states else None
        try:
            result = monitor.conclude(last, saw_noise=self._guard is not None and self._guard.saw_noise)
        except IslandsError as error:
            if error_note:
                error.add_note(error_note)
            raise
        self._explain()
        return Ending(result, snapshot.states if snapshot else [])

    def _end_early(self, view: JobView, monitor: Monitor, calls: int = 0) -> Ending:
        """End a run that needs no broker."""
        self._count_extra_calls(view, calls)
        if view.state == "cancelled":
            raise Interrupted(monitor.result_of(view, "interrupted"))
        result = monitor.conclude(view)
        self._explain()
        return Ending(result, [])

    def _spec(self) -> JobSpec:
        backend, planned = self._backend, self._planned
        try:
            self._shipped = backend.ship(self._problem, planned.reseeding, self._travelled.generators)
            self._travelled.modules = list(self._shipped["sources"]) if self._shipped else ()
            spec = planned.spec(self._shipped, self._checkpoint and self._checkpoint.identity)
        except SettingsError as error:
            is_too_large = error.setting == "args"
            is_unshippable = is_too_large or isinstance(error, UnshippableError)
            if backend.was_chosen or not is_unshippable or planned.settings.eval_timeout is not None:
                raise
            cause, _, advice = str(error).rpartition("; ")
            advice = f"To use all cores, {advice}" if is_too_large else _CORES_BACK
            raise _WorkersWillNotDo(Difference(cause), advice, self._asked, 0, 0) from None
        spec.keep_states = self._call.keep_states
        return spec

    def _verify(self, checkpoint: "Checkpoint", has_ended: bool) -> None:
        backend, settings = self._backend, self._planned.settings
        if not has_ended and checkpoint.looks_the_same and checkpoint.has_few_slow_evaluations:
            return
        if backend.workers is not None and settings.eval_timeout is None:
            checkpoint.verify(settings, None, self._travelled)
        # A finished run's result does not wait for workers, unless there is reason for doubt.
        elif backend.count_workers() or not (has_ended and checkpoint.looks_the_same):
            checkpoint.verify(settings, self._pool, self._travelled)

    @contextlib.contextmanager
    def _pool(self) -> Iterator[EvaluationPool]:
        problem, settings = self._problem, self._planned.settings
        with (
            self._backend.open(problem, settings, self._interrupts) as channel,
            contextlib.closing(EvaluationPool(channel, problem, settings, self._shipped)) as pool,
        ):
            yield pool

    def _follow(self, channel: Channel, poller: Poller, request: Submit, monitor: Monitor) -> tuple[JobView, str]:
        """Submit the job, and return its last view and a note for its error."""
        checkpoint, guard, spec = self._checkpoint, self._guard, request.spec
        difference: Difference | None = None

        def observe(view: JobView) -> None:
            nonlocal difference
            if checkpoint is not None:
                checkpoint.keep_up(channel, PATIENCE_SECONDS, view)
            if view.outcome is not None:
                return
            busy = submission.wanted_workers(spec, view, self._backend.workers or 0)
            self._backend.expect(busy)
            if self._unexplained is not None and view.nfev > 2 * self._unexplained.nfev:
                self._explain()
            # A user who limits how many evaluations run at once may have a reason, and the caller's would be one more.
            is_limited = self._asked.get("concurrency") is not None or (busy == 1 and self._backend.was_chosen)
            if guard is not None and difference is None and not is_limited:
                with contextlib.suppress(MachineFault):
                    difference = self._act_on(guard.look_meanwhile(view), view)

        try:
            channel.request(request, JobView, REQUEST_SECONDS)
            if guard is not None:
                guard.prepare()
            last = poller.wait(None, monitor, observe, every_change=checkpoint is not None)
            if guard is not None and difference is None:
                with contextlib.suppress(MachineFault):
                    difference = self._act_on(guard.look_at_the_end(last), last)
        except BaseException as error:
            ended = poller.abandon()
            if ended is not None and isinstance(error, _WorkersWillNotDo):
                error.calls += ended.nfev
            elif ended is not None:
                with contextlib.suppress(IslandsError):
                    observe(ended)
                if isinstance(error, KeyboardInterrupt):
                    self._count_extra_calls(ended)
                    raise Interrupted(monitor.result_of(ended, "interrupted")) from None
            raise
        self._count_extra_calls(last)
        is_failure = difference is not None and difference.is_certain and last.state == "failed"
        return last, f"This point does not fail in the calling process. {LIKELY_CAUSES}; try workers=0" * is_failure

    def _act_on(self, difference: Difference | None, view: JobView) -> Difference | None:
        if difference is None or self._guard is None:
            return None
        has_failed, advice = view.state == "failed", f"{LIKELY_CAUSES}. {_CORES_BACK}"
        is_too_late = view.state == "cancelled" or (has_failed and view.elapsed > _LONGEST_REDONE_SECONDS)
        if not self._backend.was_chosen and not is_too_late:
            raise _WorkersWillNotDo(difference, advice, self._asked, view.nfev, self._guard.calls)
        if not has_failed:
            warn(f"{difference.what}, so the result may be wrong. {LIKELY_CAUSES}; workers=0 runs in this process")
        return difference

    def _explain(self) -> None:
        """Warn that the run has moved to this process. After a doubtful failure, wait until it has got further."""
        reason, self._unexplained = self._unexplained, None
        if reason is not None:
            warn(reason.warning)

    def _count_extra_calls(self, view: JobView, more: int = 0) -> None:
        if view.snapshot is not None:
            if self._checkpoint is not None:
                self._checkpoint.count_checks(view.snapshot.progress)
            view.snapshot.progress.redone += self._earlier_calls + more + (self._guard.calls if self._guard else 0)
