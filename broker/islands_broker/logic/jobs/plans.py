"""Choosing among a job's plans by the time that its first evaluations take.

A first call may import or compile, and so can only show that the objective is cheap. A worker's second one is
believed. Workers evaluate the probe's points meanwhile, and island 0 is told them all, so none is wasted.
"""

import dataclasses
import math

from islands_broker.protocol.messages import JobSpec, Progress

# How long to wait for a result before taking the objective to be slow; less if workers stand idle meanwhile.
PATIENCE_SECONDS, IDLE_PATIENCE_SECONDS = 10.0, 1.5
PATIENCE_SHARE_OF_MAX_TIME = 1 / 8
# Undecided for this long, the job is probably slow, and a proposer can be starting already.
LOOKS_SLOW_SECONDS = 0.25


def chosen(spec: JobSpec, progress: Progress) -> JobSpec:
    """Return the spec with its chosen plan in place and no others, or unchanged while the choice is open."""
    if progress.plan is None or not spec.plans:
        return spec
    plan = spec.plans[progress.plan - 1] if progress.plan else None
    names = [field.name for field in dataclasses.fields(plan) if field.name != "seconds"] if plan else []
    return dataclasses.replace(spec, plans=[], probe=None, **{name: getattr(plan, name) for name in names})


class Probe:
    def __init__(self, spec: JobSpec) -> None:
        self._plans = spec.plans
        self._longest_wait = PATIENCE_SHARE_OF_MAX_TIME * (spec.stop.max_time or math.inf)
        self._began = self._latest = self._least = math.inf
        self._warm: set[str] = set()
        self._is_sure = False

    def lent(self, now: float) -> None:
        if self._began == math.inf:
            self._began = self._latest = now

    def timed(self, worker: str, seconds: float, now: float) -> None:
        """Note how long an evaluation took. 0 seconds, as of a failure, say nothing of the cost."""
        self._latest = now
        if seconds:
            self._least = min(self._least, seconds)
            self._is_sure |= worker in self._warm
        self._warm.add(worker)

    def looks_slow(self, now: float) -> bool:
        return now - self._began > LOOKS_SLOW_SECONDS and any(plan.sharing for plan in self._plans)

    def choice(self, now: float, oldest_loan: float, is_spent: bool, has_idle_workers: bool) -> int | None:
        """Return the value for `Progress.plan`, or None if it is too soon. `is_spent`: the whole probe has results."""
        seconds = self._least
        if is_spent and seconds == math.inf:
            seconds = max(0.0, now - self._began)
        fitting = [(plan.seconds, k) for k, plan in enumerate(self._plans, 1) if plan.seconds <= seconds]
        if not fitting:
            return 0
        patience = min(IDLE_PATIENCE_SECONDS if has_idle_workers else PATIENCE_SECONDS, self._longest_wait)
        has_waited = now - max(self._latest, oldest_loan) > patience
        return max(fitting)[1] if self._is_sure or is_spent or has_waited else None
