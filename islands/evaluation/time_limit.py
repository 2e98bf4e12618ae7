"""`eval_timeout`: evaluations run in a child process, since only a process can always be stopped."""

import contextlib
import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Mapping
from typing import IO, Any

import numpy as np

from islands.evaluation.failures import SKIP_HINT
from islands.evaluation.naming import records
from islands.evaluation.python import Evaluator, as_function, python_evaluator
from islands.problem.problem import Problem
from islands.problem.space import Floats
from islands.search.outcomes import FAILED, TIMED_OUT, Outcomes
from islands.settings.resolve import Settings
from islands.shipping.package import Unpacked
from islands.support import processes
from islands.support.errors import IslandsError, MachineFault, ObjectiveError
from islands_broker.protocol import limits

_ENDED = object()


class SandboxEvaluator(Evaluator):
    def __init__(
        self,
        problem: Problem,
        shipped: Mapping[str, Any],
        allowed: Collection[str] | None,
        seconds: float,
        settings: Settings | None = None,
    ) -> None:
        super().__init__(problem, settings)
        self._opening = shipped, settings, allowed
        self._seconds = min(seconds, threading.TIMEOUT_MAX / 2)
        self._child: subprocess.Popen[bytes] | None = None
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> int:
        answer = self._evaluate(points[0], details=False, skips=False)
        if isinstance(answer, Outcomes):
            self.timeouts += 1
            answer = math.nan, math.nan
        objectives[0], violations[0] = answer
        return 1

    def _outcomes(self, points: Floats, skips: bool) -> Outcomes:
        outcomes: Outcomes = self._evaluate(points[0], details=True, skips=skips)
        self.check(outcomes, points[0])
        return outcomes

    def _evaluate(self, point: Floats, details: bool, skips: bool) -> Any:
        """Return `Outcomes` with `details` or after a failure, and otherwise the objective and the violation."""
        for _ in range(1 if skips else limits.CRASHES):
            began = time.perf_counter()
            try:
                answer = self._ask((point, self.noise, details), self._seconds)
            except queue.Empty:
                self.close()
                return self._no_value(f"the evaluation ran past eval_timeout={self._seconds:g}", point, self._seconds)
            if answer is not _ENDED:
                if self.noise is not None:
                    self.noise[:] = answer[1]
                return answer[0]
            how = self._reap()
        if skips:
            message = f"the objective crashed its process, which {how}"
            return self._no_value(message, point, time.perf_counter() - began, FAILED)
        message = f"the objective crashed its process {limits.CRASHES} times in a row; the last time, it {how}"
        raise ObjectiveError(f"{message}\n({SKIP_HINT})", x=self.problem.space.decode(point))

    def _no_value(self, message: str, point: Floats, seconds: float, status: int = TIMED_OUT) -> Outcomes:
        outcomes = Outcomes.failure(str(ObjectiveError(message, x=self.problem.space.decode(point))), status)
        outcomes.seconds[0] = seconds
        return outcomes

    def close(self) -> None:
        if self._child is not None:
            processes.kill(self._child)
            self._child = None

    def _reap(self) -> str:
        assert self._child is not None
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._child.wait(1)
        child = self._child
        self.close()
        return processes.describe_exit(child.returncode)

    def _start(self) -> None:
        """Start the child. It has seen no point yet, so whatever goes wrong here is the machine's fault."""
        try:
            self._child = processes.spawn(__name__, stdout=subprocess.PIPE)
            self._answers = queue.SimpleQueue()
            answers = os.fdopen(os.dup(self._child.stdout.fileno()), "rb")  # type: ignore[union-attr]
            threading.Thread(target=_forward, args=(answers, self._answers), daemon=True).start()
            # Starting and compiling are not the evaluation's time.
            if self._ask((sys.path, *self._opening), None) is _ENDED:
                raise MachineFault(f"the process for evaluations {self._reap()} while it was starting")
        except OSError as error:
            self.close()
            raise MachineFault(f"cannot start a process for evaluations: {error}") from None
        except MachineFault:
            self.close()
            raise

    def _ask(self, question: Any, seconds: float | None) -> Any:
        if self._child is None:
            self._start()
        assert self._child is not None
        with contextlib.suppress(OSError):  # The child has ended. On Windows that is no BrokenPipeError.
            _send(self._child.stdin, question)
        try:
            answer = self._answers.get(timeout=seconds)
        except KeyboardInterrupt:
            self.close()
            raise
        if isinstance(answer, IslandsError):
            raise answer
        return answer


def _send(pipe: Any, message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _forward(pipe: IO[bytes], answers: "queue.SimpleQueue[Any]") -> None:
    with pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(pipe))
    answers.put(_ENDED)


def main() -> None:
    questions, answers = os.fdopen(processes.take_input(), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What the objective prints must not mix with the answers.
    sys.stdout = sys.stderr  # Nor be lost in a buffer when we are killed.
    processes.die_with_parent(watch_input=False)
    processes.sweep_group_at_exit()
    if not questions.peek():
        return
    sys.path[:], shipped, settings, allowed = pickle.load(questions)
    try:
        _serve(Unpacked(shipped, allowed), settings, questions, answers)
    except MachineFault as error:
        _send(answers, error)


def _serve(unpacked: Unpacked, settings: Settings | None, questions: IO[bytes], answers: IO[bytes]) -> None:
    with unpacked.active(), contextlib.suppress(EOFError):
        evaluator = python_evaluator(unpacked.problem, settings)
        _compile_ahead(unpacked.problem, settings is not None and settings.as_dict)
        _send(answers, None)
        objectives, violations = np.zeros(1), np.zeros(1)
        while True:
            x, noise, details = pickle.load(questions)
            if noise is not None:
                evaluator.noise[:] = noise  # type: ignore[index]
            try:
                if details:
                    _send(answers, (evaluator.outcomes(x[None]), evaluator.noise))
                else:
                    evaluator.evaluate(x[None], objectives, violations)
                    _send(answers, ((float(objectives[0]), float(violations[0])), evaluator.noise))
            except (ObjectiveError, MachineFault) as error:
                _send(answers, error)


def _compile_ahead(problem: Problem, as_dict: bool) -> None:
    fun, args = problem.fun, problem.args
    if hasattr(fun, "_islands_compiled"):
        fun, args = fun._islands_compiled()
    x = problem.space.decode(problem.space.lower[None])
    calls = [(fun, problem.vectorized, args)]
    for each in problem.constraints:
        calls.append((each.values, False, ()))
        if isinstance(each.values, np.ndarray):
            as_function(each.values)(x[0])
    for code, is_vectorized, rest in calls:
        if hasattr(code, "typeof_pyval"):
            with contextlib.suppress(Exception):  # The first real call reports it.
                batch = records(problem.space, x) if as_dict else x
                code.compile(tuple(map(code.typeof_pyval, (batch if is_vectorized else batch[0], *rest))))
