"""`Optimizer`: ask and tell, for users who evaluate by their own means."""

import math
import os
import time
from pathlib import Path
from typing import Any, Self

import numpy as np

from islands.evaluation.python import Evaluator
from islands.island.island import NEVER, Island
from islands.problem import earlier
from islands.problem.bounds import make_space
from islands.problem.constraints import Constraint
from islands.problem.problem import Problem, check_known
from islands.problem.returns import ResidualReader
from islands.problem.space import Space
from islands.run import decoding
from islands.run.fingerprint import ABSENT, UNKNOWN, Fingerprint
from islands.run.outstanding import OutstandingPoints
from islands.run.told_values import checked_outcomes, checked_points, paired
from islands.search.outcomes import Floats, Outcomes
from islands.settings import plugins, stored
from islands.settings.resolve import KEYWORDS, Settings, resolve
from islands.settings.support import warn_of_unused
from islands.support import checks, plain
from islands.support.errors import IslandsError, SettingsError
from islands.support.files import write_whole
from islands.support.text import counted
from islands.worker import payload
from islands_broker.logic.jobs import history
from islands_broker.protocol import codec
from islands_broker.protocol.messages import IslandRecord, JobView, Outcome, Progress, Snapshot, StopReason

FORMAT = 1
_MOST_IDLE_ROUNDS = 1000
_PROBLEM_KEYWORDS = ("x0", "integrality", "names")
_OF_MINIMIZE = ("args", "vectorized", "equality_tol", "callback", "progress", "checkpoint", "workers", "cluster")
_SEARCH_KEYWORDS = (
    *("max_evals", "target", "stop_when_settled", "seed", "concurrency", "record", "algorithm", "island_size"),
    *("maximize", "as_dict", "residuals", "objectives", "noisy"),
)


class Optimizer:
    """A search whose evaluations are yours to make: `ask` for points, and `tell` their values.

    bounds, x0, integrality, names, as_dict, maximize, residuals, objectives, noisy, algorithm, island_size,
    max_evals, target, stop_when_settled, record and seed are as in `minimize`. `concurrency` is how many
    points you expect to have out at a time. With a seed, the same calls give the same points.
    """

    def __init__(self, bounds: Any, **keywords: Any) -> None:
        for name in keywords.keys() - {*_PROBLEM_KEYWORDS, *_SEARCH_KEYWORDS}:
            if name == "constraints":
                raise SettingsError("an Optimizer takes the constraints' values: tell(X, values, constraints=G)", name)
            is_minimizes = name in (*KEYWORDS, *_OF_MINIMIZE)
            advice = "you make its evaluations, on one island, and it has `save` for keeping"
            advice = advice if is_minimizes else checks.suggestion(name, (*_PROBLEM_KEYWORDS, *_SEARCH_KEYWORDS))
            raise SettingsError(f"an Optimizer has no setting {name!r}; {advice}", name)
        space = make_space(bounds, **{name: keywords.pop(name, None) for name in _PROBLEM_KEYWORDS})
        given, self._plugins = plugins.take_out({name: value for name, value in keywords.items() if value is not None})
        settings = resolve({"concurrency": 1, **given, "n_islands": 1, "mode": "async"}, space.dim, workers=1)
        if settings.as_dict and space.names is None:
            raise SettingsError("as_dict=True needs names: give bounds as a dict", "as_dict")
        warn_of_unused(settings)
        check_known(space, settings.objectives)
        if len(space.guesses) > settings.island_size and not settings.algorithm[0].get("surrogate"):
            raise SettingsError(f"x0 has {len(space.guesses)} points, more than island_size", "x0")
        outstanding = OutstandingPoints(space)
        if space.earlier is not None:
            outstanding.was_constrained = Fingerprint.read(space.earlier.fingerprint).constraints not in (
                UNKNOWN,
                ABSENT,
            )
        self._set_up(space, settings, outstanding)
        if space.known is not None:
            self._review()

    def _set_up(self, space: Space, settings: Settings, outstanding: OutstandingPoints, saved: bytes = b"") -> None:
        self._space, self._settings, self._outstanding = space, settings, outstanding
        # Only their presence matters here: the values come with each `tell`.
        constraints = [Constraint(np.zeros((1, space.dim)), np.zeros(1), np.zeros(1))] * bool(outstanding.constraints)
        problem = Problem(None, (), False, constraints, space, plugins=self._plugins).imported()
        self._island = Island(Evaluator(problem, settings), settings, 0, saved, by_hand=True)
        self._island.expect(settings.search_evals(space.dim))
        self._began = time.monotonic()
        self._found_none, self._idle_rounds = False, 0

    def __repr__(self) -> str:
        outstanding = self._outstanding
        return f"Optimizer({outstanding.told:,} of {self._settings.max_evals:,} told, {outstanding.count:,} out)"

    @property
    def done(self) -> bool:
        """Whether a stop rule holds, and `ask` has nothing more to give."""
        return self._outstanding.stop_reason is not None and (not self._island.is_closing or self._halt() != "running")

    def ask(self, n: int | None = None) -> Any:
        """Return `n` points as an array of shape (n, D), or fewer at the budget's end; without `n`, one point.

        It never waits. With `as_dict`, each point is a dict.
        """
        points = self._propose(1 if n is None else checks.count("n", n, 0, 10**6))
        X, self._found_none = self._outstanding.hand_out(points), not len(points)
        listed = [self._space.params(x) for x in X] if self._settings.as_dict else X
        if n is None and not len(points):
            why = "the search is done" if self.done else "tell the points that are out first"
            raise IslandsError(f"there is no point to ask for: {why}")
        return listed[0] if n is None else listed

    def _propose(self, count: int) -> Floats:
        island, outstanding = self._island, self._outstanding
        budget = self._settings.search_evals(self._space.dim)
        if island.is_closing:
            return island.ask(count, NEVER)
        count = 0 if outstanding.stop_reason else min(count, budget - outstanding.told - outstanding.count)
        blocks = [np.empty((0, self._space.dim))]
        while count > 0 and self._halt() == "running":
            blocks.append(island.ask(count, NEVER, fill=True))
            count -= len(blocks[-1])
            if not len(blocks[-1]) and not island.at_border:
                break
        return np.concatenate(blocks)

    def tell(self, X: Any, values: Any, constraints: Any = None) -> None:
        """Give the values at one point or several: any that were asked for, in any order, or others within the bounds.

        `constraints` has a row for each point, met where at most 0. Give NaN for an evaluation that failed.
        Raises ValueError, and changes nothing, if anything is amiss.
        """
        outstanding, columns = self._outstanding, dict(self._outstanding.columns)
        values, constraints = paired(X, values, "values", columns), paired(X, constraints, "constraints", columns)
        X, is_single = checked_points(X, self._space, outstanding)
        reader = ResidualReader(outstanding.gaps)
        outcomes = checked_outcomes(values, constraints, len(X), is_single, self._settings.goal, outstanding, reader)
        if not len(X):
            self._refuse_to_wait_for_ever()
            return
        outstanding.columns, outstanding.gaps, self._idle_rounds = columns, reader.gaps, 0
        if outstanding.constraints is None and (constraints is not None or not np.isnan(outcomes.objective).all()):
            self._learn_of_constraints(outcomes.constraints.shape[1])
        points = outstanding.take_back(X, outcomes, self._settings.record)
        self._island.tell(points, outcomes)
        self._halt()
        self._review()

    def _refuse_to_wait_for_ever(self) -> None:
        """A loop of `ask` and `tell` cannot end if points were moved too far to stand in for those that are out."""
        outstanding = self._outstanding
        self._idle_rounds += self._found_none
        if self._idle_rounds >= _MOST_IDLE_ROUNDS and 0 < outstanding.count <= outstanding.strangers:
            self._idle_rounds = 0
            raise IslandsError(
                f"ask has nothing to give while it waits for {counted(outstanding.count, 'point')}. Of those told,"
                f" {outstanding.strangers:,} were too far from any that was asked for to stand in for it. Tell"
                " NaN for each point that you replace by another; result() has the best so far"
            )

    def _learn_of_constraints(self, count: int) -> None:
        """Only the first values show whether there are any. If so, the search begins again with the same points."""
        self._outstanding.constraints, space = count, self._space
        if (
            count
            and space.known is not None
            and not space.known.violation.any()
            and not self._outstanding.was_constrained
        ):
            self._space = earlier.as_starts(space, self._settings.maximize, None, "were made without constraints")
            self._set_up(self._space, self._settings, self._outstanding)
        elif count:
            asked, told = self._island.asked, self._outstanding.failed_so_far()
            self._set_up(self._space, self._settings, self._outstanding)
            while self._halt() == "running" and self._island.asked < asked:
                if not len(self._island.ask(asked - self._island.asked, NEVER, fill=True)):
                    break
            if len(told):
                self._island.tell(told, Outcomes.of(np.full(len(told), math.nan)))

    def _halt(self) -> str:
        while (halt := self._island.halt(NEVER)) == "border":
            self._island.exchange([])
        return halt

    def _review(self) -> None:
        island, outstanding, settings = self._island, self._outstanding, self._settings
        standing = island.standing()
        history.record(outstanding.trace, history.JOB_POINTS, outstanding.told, standing.value, 0)
        if outstanding.stop_reason is not None:
            return
        reason: StopReason | None = None
        if settings.minimized_target is not None and standing.value <= settings.minimized_target:
            reason = "target"
        elif settings.stop_when_settled and standing.settled:
            reason = "settled"
        elif outstanding.told >= settings.search_evals(self._space.dim):
            reason = "max_evals"
        elif self._halt() == "finished":
            reason = "max_generations"  # as the broker says of islands that have nothing left to try
        outstanding.stop_reason = reason
        left = min(
            settings.goal.closing_evals(self._space.dim, settings.max_evals),
            (settings.max_evals or 0) - outstanding.told,
        )
        if reason is not None and left > 0:
            island.close([island.findings(again=True) or b""], island.nfev + left)

    def result(self) -> Any:
        """Return a `Result`, or with several objectives a `Front`, of all that has been told so far."""
        island, outstanding, settings, space = self._island, self._outstanding, self._settings, self._space
        standing = island.standing()
        standing.nfev = outstanding.told
        record = IslandRecord(standing, trace=outstanding.trace, findings=island.findings(again=True) or b"")
        description = {
            "format": payload.FORMAT,
            "settings": settings.as_keywords(),
            "dim": space.dim,
            "names": space.names,
            "fingerprint": str(Fingerprint(UNKNOWN, "told" if outstanding.constraints else ABSENT)),
        }
        progress = Progress([record], trace=outstanding.trace, unrecorded=outstanding.unrecorded)
        view = JobView(
            job="optimizer",
            state="running",
            version=1,
            nfev=outstanding.told,
            elapsed=self._elapsed(),
            best=island.best(),
            stop=settings.stop(),
            label="",
            outcome=Outcome(outstanding.stop_reason) if outstanding.stop_reason and self.done else None,
            constrained=bool(outstanding.constraints),
            islands=[standing],
            description=plain.dumps(description),
            snapshot=Snapshot(progress, None, [], outstanding.journal()),
        )
        return decoding.result_of(view, "running", space=space)

    def _elapsed(self) -> float:
        return self._outstanding.earlier_seconds + time.monotonic() - self._began

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all of it, the points that are out included. An existing file is replaced only by a whole one."""
        if self._space.objects:
            raise IslandsError("a Choice among functions or other objects cannot be saved; choose among their names")
        if self._plugins:
            raise IslandsError("an Optimizer with a plug-in cannot be saved, since reading its file must run no code")
        fields = {
            "format": FORMAT,
            "kind": "optimizer",
            "space": self._space.as_plain(),
            "settings": self._settings.as_keywords(),
            "ledger": self._outstanding.save() | {"earlier_seconds": self._elapsed()},
            "island": self._island.save(),
        }
        write_whole(path, codec.seal(plain.dumps(fields)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file that `save` wrote. It goes on as the saved one would have. Reading the file runs no code."""
        try:
            fields = plain.loads(codec.unseal(Path(path).read_bytes()))
        except codec.MalformedError:
            raise IslandsError(f"{os.fspath(path)} is damaged, or was not written by Optimizer.save") from None
        plain.check_format(fields, FORMAT, os.fspath(path))
        optimizer, space = cls.__new__(cls), Space.from_plain(fields["space"])
        optimizer._plugins, outstanding = {}, OutstandingPoints(space)
        outstanding.restore(fields["ledger"])
        optimizer._set_up(space, stored.from_stored(fields["settings"], space.dim), outstanding, fields["island"])
        return optimizer
