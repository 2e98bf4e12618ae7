"""`checkpoint=DIR`: the caller's own copy of a job, from which any broker can go on.

A resumed run takes some settings from its checkpoint, and must not have changed others. Stored settings have been
`upgraded`, so one that was added since has the value that means "as before".
"""

import copy
import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from islands.backends.channel import Channel
from islands.problem.constraints import EQUALITY_TOL, make_constraints
from islands.problem.problem import Problem
from islands.run import consistency, identity
from islands.run.polling import ended_view
from islands.run.pool import EvaluationPool
from islands.run.submission import new_job_id
from islands.search.outcomes import Floats
from islands.settings.resolve import Settings
from islands.settings.stored import ADDED_OPTIONS, upgraded
from islands.support import plain
from islands.support.errors import IslandsError, SettingsError, warn
from islands.worker.payload import read_description
from islands_broker.logic.jobs.base import reopen
from islands_broker.logic.jobs.plans import chosen
from islands_broker.logic.jobs.registry import revive
from islands_broker.protocol.messages import Ask, Best, JobSpec, JobView, Progress, Sharing, Snapshot, Submit
from islands_broker.store.database import Store, StoreError

FILE_NAME = "checkpoint.sqlite"
_RESUMABLE = ("cancelled", "failed")
# Verifying may make one call for this many stored evaluations, if they are slow.
_EVALS_PER_CALL, _SLOW_SECONDS = 20, 1.0
# These say what the stored values are.
_MEANINGS = ("maximize", "residuals", "objectives", "noisy", "as_dict")
# These shape the saved islands. The stop rules may change from one call to the next.
_SHAPES = ("n_islands", "island_size", "mode", "topology", "migration", "seed")


def with_stored(asked: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    names = ("concurrency", "record", *(("seed", "mode") if asked.get("preset") else _SHAPES))
    return {**asked, **{name: stored[name] for name in names if asked.get(name) is None}}


def difference(
    asked: Mapping[str, Any], settings: Settings, stored: Mapping[str, Any], has_islands: bool
) -> str | None:
    current = settings.as_keywords()
    changed = [name for name in _MEANINGS if current[name] != stored[name]]
    if has_islands:
        changed += ["algorithm"] * (not _is_same_algorithm(asked, settings, stored["algorithm"]))
        changed += [name for name in _SHAPES if current[name] != stored[name]]
        changed += ["concurrency"] * (stored["concurrency"] is None and current["concurrency"] is not None)
    return next((f"{name} was {stored[name]!r}, and is now {current[name]!r}" for name in changed), None)


def _is_same_algorithm(asked: Mapping[str, Any], settings: Settings, stored: Any) -> bool:
    """An option that is left out keeps its stored value, whatever its default is today."""
    named, n = asked.get("algorithm"), settings.n_islands
    given = named if isinstance(named, list | tuple) else [named] * n
    before = stored if isinstance(stored, list) else [stored] * n
    for choice, now, then in zip(given, settings.algorithm, before, strict=False):
        options = set(choice if isinstance(choice, Mapping) else getattr(choice, "options", ()))
        if asked.get("preset"):
            options |= now.keys() - ADDED_OPTIONS.get(now["name"], {}).keys()
        if any(now.get(name) != then.get(name) for name in {"name", *options}):
            return False
    return True


@dataclasses.dataclass(frozen=True)
class _Stored:
    """The job as this call found it."""

    name: str
    spec: JobSpec  # with the chosen plan's fields
    snapshot: Snapshot
    settings: dict[str, Any] | None  # None while its first evaluations were still being timed
    looks_the_same: bool  # all digests are equal

    @property
    def nfev(self) -> int:
        progress = self.snapshot.progress
        return sum(island.standing.nfev for island in progress.islands) + progress.untold


class Checkpoint:
    def __init__(self, folder: Any, problem: Problem, given_constraints: Any = ()) -> None:
        """`problem` is afterwards the one to run. `given_constraints` are the user's, if their tolerance is open."""
        if not isinstance(folder, str | os.PathLike):
            raise SettingsError(f"checkpoint must be a folder's path, not {folder!r}", "checkpoint")
        self._folder, self.problem = Path(folder), problem
        self.identity = plain.loads(plain.dumps(identity.identity(problem)))
        self.calls = 0  # of the objective, made to verify it
        self._name = ""
        self._best: Best | None = None
        self._saves = self._journal_end = self._checks = 0
        self._warned = False
        try:
            self._store = Store(self._folder, FILE_NAME, one_file=True)
        except StoreError as error:
            raise IslandsError(f"checkpoint: {error}") from None
        try:
            self._stored = self._read(given_constraints)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._store.close()

    # ---- Is it this problem?

    def _read(self, given_constraints: Any) -> _Stored | None:
        found = None
        try:
            for name in self._store.open_jobs():
                self._name, found = name, self._store.load(name)
        except StoreError as error:
            raise IslandsError(f"checkpoint: {error}") from None
        if found is None:
            return None
        spec, snapshot = found
        is_undecided = bool(spec.plans) and snapshot.progress.plan is None
        spec = spec if is_undecided else chosen(spec, snapshot.progress)
        description = read_description(spec.description)
        if any(snapshot.states):
            from islands.island import saving

            for state in filter(None, snapshot.states):
                saving.read(state)  # Refuses a newer format now, rather than on each worker.
        self._keep_equality_tol(given_constraints, description["identity"]["constraint limits"])
        digests = identity.upgraded(description["identity"], self.identity)
        if reason := identity.difference(digests, self.identity):
            raise self._mismatch(reason)
        self._first_settings = upgraded(description["settings"])
        settings = None if is_undecided else self._first_settings
        return _Stored(self._name, spec, snapshot, settings, digests == self.identity)

    def _keep_equality_tol(self, given_constraints: Any, stored_limits: Any) -> None:
        """The default tolerance of a small equality was once as wide as any other's."""
        if stored_limits == self.identity["constraint limits"]:
            return
        constraints = make_constraints(given_constraints, self.problem.space, EQUALITY_TOL)
        if constraints and identity.limits_of(constraints) == stored_limits:
            self.problem = dataclasses.replace(self.problem, constraints=constraints)
            self.identity = plain.loads(plain.dumps(identity.identity(self.problem)))
            warn(
                f"the checkpoint was made with equality_tol={EQUALITY_TOL:g} and goes on with it, though that is wide"
                " for an equality on so small a scale; use another folder to start afresh with a smaller one"
            )

    def _mismatch(self, reason: str) -> SettingsError:
        return SettingsError(
            f"the checkpoint in {self._folder} is of another problem: {reason}. Use another folder to start afresh",
            "checkpoint",
        )

    def with_stored(self, asked: Mapping[str, Any]) -> Mapping[str, Any]:
        """What was left to chance, to a default or to the number of workers stays as it first came out."""
        if self._stored is None or self._stored.settings is None:
            return asked
        return with_stored(asked, self._stored.settings)

    def check(self, asked: Mapping[str, Any], settings: Settings) -> Mapping[str, Any]:
        """`settings` are those of `asked`, from `with_stored`. Returns the keywords with which the job goes on."""
        if self._stored is None:
            return asked
        is_decided = self._stored.settings is not None
        if reason := difference(asked, settings, self._first_settings, is_decided):
            raise self._mismatch(reason)
        return {**asked, "algorithm": self._first_settings["algorithm"]} if is_decided else asked

    def verify(
        self,
        settings: Settings,
        open_pool: Callable[[], AbstractContextManager[EvaluationPool]] | None,
        travelled: consistency.Travelled,
    ) -> None:
        """No digest covers all that a value can depend on, so the best point is evaluated again: in a pool, or here."""
        stored = self._stored
        if stored is None or (best := self.best) is None or best.value == math.inf or self.calls:
            return
        if stored.looks_the_same and (settings.goal.is_noisy or consistency.has_no_state(self.problem)):
            return
        reported, progress = consistency.Reported.of(best), stored.snapshot.progress
        if consistency.was_given(self.problem, reported):
            return
        most_calls, rounding = stored.nfev // _EVALS_PER_CALL, lambda: consistency.rounding_of(progress.trace)
        if open_pool is None:
            here = consistency.CallerCalls(self.problem, settings, travelled)
            finding = here.compare(reported, most_calls, rounding)
            if here.error is not None:
                raise here.error
        else:
            with open_pool() as pool:

                def evaluate(point: Floats) -> Floats:
                    values: Floats = consistency.values_of(pool.outcomes(point[None]), settings)[0]
                    return values

                finding = consistency.compare(reported, evaluate, most_calls, rounding)
        self.calls = len(finding.samples)
        if finding.verdict == "different" or (finding.verdict == "noisy" and not stored.looks_the_same):
            raise self._mismatch("the objective or a constraint now gives another value at the best point")

    @property
    def looks_the_same(self) -> bool:
        return self._stored is None or self._stored.looks_the_same

    @property
    def checks_of_x0(self) -> int:
        """The calls with which earlier calls checked the evaluations that they were given."""
        return 0 if self._stored is None else int(read_description(self._stored.spec.description).get("checks", 0))

    @property
    def best(self) -> Best | None:
        """The stored best point, which may be among results that no island has been told yet."""
        found = () if self._stored is None else (self._stored.snapshot.best, self._stored.snapshot.progress.untold_best)
        return min(filter(None, found), key=lambda best: best.value, default=None)

    @property
    def has_few_slow_evaluations(self) -> bool:
        """Whether making one of them again would give up much of what the checkpoint has saved."""
        if (stored := self._stored) is None or not 0 < stored.nfev < _EVALS_PER_CALL:
            return False
        progress, timed = stored.snapshot.progress, [each.seconds / each.count for each in stored.snapshot.journal]
        return min(timed, default=progress.searching * len(progress.islands) / stored.nfev) >= _SLOW_SECONDS

    # ---- Going on

    def finished(self, spec: JobSpec) -> JobView | None:
        """Return the stored end of the run, if these stop rules have nothing to add."""
        stored = self._stored
        if stored is None or stored.spec.stop != spec.stop:
            return None
        outcome = stored.snapshot.progress.outcome
        if outcome is None or outcome.reason in _RESUMABLE:
            return None
        return ended_view(stored.name, stored.spec, stored.snapshot)

    def submission(self, spec: JobSpec) -> Submit:
        """Return the request. It has the old name if that job may still be on a broker, so that we attach to it.

        A second call forgets all that has been saved since the first.
        """
        spec.keep_states = True
        name, snapshot = self._resumed(spec) or (new_job_id(), None)
        # The caller brings the problem again, so the payload and the environment in it stay off the disk.
        kept = dataclasses.replace(spec, payload=b"")
        try:
            self._store.add(name, kept, snapshot or revive(name, spec, None, 0.0).snapshot(True), replacing=self._name)
        except StoreError as error:
            raise IslandsError(f"checkpoint: {error}") from None
        self._name, self._best, self._saves = name, None, 0
        self._journal_end = self._store.journal_end(name)
        return Submit(name, spec, snapshot)

    def _resumed(self, spec: JobSpec) -> tuple[str, Snapshot] | None:
        if (stored := self._stored) is None:
            return None
        old, progress = stored.spec, copy.deepcopy(stored.snapshot.progress)
        if stored.settings is not None:
            progress.plan = None
            if old.sharing == Sharing() and spec.sharing == Sharing(stored.settings["concurrency"]):
                spec.sharing = Sharing()  # It was chosen for the workers of that day, and goes on following them.
        elif spec.plans and spec.topology.n == old.topology.n:
            spec.plans, spec.probe = old.plans if old.stop == spec.stop else spec.plans, old.probe
        else:
            return None
        may_be_running = not (progress.outcome or progress.cancelled)
        is_same_job = may_be_running and (old.stop, old.sharing) == (spec.stop, spec.sharing)
        reopen(progress, new_stop_rules=old.stop != spec.stop)
        self._checks = progress.checks + self.calls
        self.count_checks(progress)
        return stored.name if is_same_job else new_job_id(), dataclasses.replace(stored.snapshot, progress=progress)

    def count_checks(self, progress: Progress) -> None:
        """Add the verifying calls that `progress` lacks. A job that we have attached to never heard of them."""
        if self._checks > progress.checks:
            progress.redone += self._checks - progress.checks
            progress.checks = self._checks

    def keep_up(self, channel: Channel, timeout: float, view: JobView) -> None:
        """Call with each view, before the user sees it."""
        try:
            saves = view.saves
            if saves == self._saves and not view.outcome and view.journal_end > self._journal_end:
                news = channel.request(Ask(view.job, "journal", since=self._journal_end), JobView, timeout)
                # After a save, the entries may lack what it has taken in, or be of points that only it has.
                if (saves := news.saves) == self._saves:
                    self._store.append(self._name, news.journal)
                    self._journal_end = news.journal_end
            if saves != self._saves or view.outcome:
                self._saves = saves
                snapshot = channel.request(
                    Ask(view.job, "snapshot", since=self._journal_end), JobView, timeout
                ).snapshot
                assert snapshot is not None
                self.count_checks(snapshot.progress)
                self._store.save(self._name, snapshot, dict(enumerate(snapshot.states)))
                self._journal_end = snapshot.progress.journal_end
            elif view.best is not None and view.best != self._best:
                self._store.save_best(self._name, view.best)
            self._best = view.best
        except StoreError as error:
            if not self._warned:
                self._warned = True
                warn(f"the run goes on, but its checkpoint is not being saved: {error}")
