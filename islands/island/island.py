"""An island hands out its search's points and takes their values, one epoch after another.

`ask` and `tell` are its primitive: points may come back in any order, and the search hears of them in its own.
`advance` does both with the island's own evaluator, and takes the compiled path where it can. All three give the
same bits.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from islands.evaluation.failures import raised
from islands.evaluation.python import Evaluator
from islands.island import saving, setup
from islands.island.epochs import Epochs
from islands.island.logbook import FirstFailures, Logbook, patience
from islands.island.migration import Migrator, migrator_for
from islands.island.pending import Memory, Pending
from islands.kernel import scoring
from islands.kernel.random import python_generator
from islands.results.islands import MOST_POPULATION_NUMBERS
from islands.search.batch import Measurement
from islands.search.outcomes import Floats, Outcomes
from islands.search.protocol import NEVER, DirectEvaluator, Search, Status
from islands.settings.resolve import Settings
from islands.support import plain
from islands.support.errors import ObjectiveError
from islands_broker.protocol.messages import Best, Halt, Parcel, Standing

__all__ = ["NEVER", "Island"]

FINDINGS_FORMAT = 1
# A batch goes on without its stragglers once this many times its points in flight have been told meanwhile.
_PATIENCE = 4
_MOST_CANDIDATES = 32


class Island(plain.Saved):
    at_border: bool = False  # between two epochs
    outbox: list[Parcel]
    _epochs: Epochs
    _migrator: Migrator
    _pending: Pending
    _memory: Memory
    _logbook: Logbook
    _first_failures: FirstFailures
    _settled: bool = False
    _overtakers: int = 0  # outcomes absorbed since the sequence last moved
    _noise: int  # the state of a noisy test function

    def __init__(
        self, evaluator: Evaluator, settings: Settings, index: int, saved: bytes = b"", by_hand: bool = False
    ) -> None:
        """`by_hand`: an `Optimizer`'s user makes the evaluations, and decides when to give up."""
        self.index, self._evaluator, self._settings, self._is_told_by_hand = index, evaluator, settings, by_hand
        self._context = context = setup.context_for(evaluator.problem, settings, index)
        fields, goal = saving.read(saved) if saved else None, context.goal
        # An island that was saved keeps its kind, whatever its budget now.
        self._enumerates = fields["enumerates"] if fields else setup.should_enumerate(context)
        self.search = setup.search_for(context, self._enumerates)
        self.state, self._run, self._migrator = context.state, context.run, migrator_for(self.search, settings)
        self._epochs = Epochs(self.search, settings.migration, self._migrator.epoch_length())
        self._closing: Measurement | None = None
        self._closing_plan: dict[str, Any] | None = None
        self.outbox, self._pending, self._memory, self._logbook = [], Pending(), Memory(context.space), Logbook()
        self._first_failures = FirstFailures(is_watching=goal.has_residuals)
        self._patience = patience((settings.max_evals or NEVER) // settings.n_islands)
        self._noise = int(np.random.SeedSequence(context.entropy).generate_state(2, np.uint64)[1])
        self._avoids_repeats = settings.concurrency is not None and not goal.is_noisy
        # Recording and counting failures need more of each evaluation than its value.
        values_suffice = evaluator.address or (settings.on_error == "raise" and not goal.has_front)
        self._may_be_lean = bool(values_suffice) and not (settings.record or settings.eval_timeout)
        self._reported: bytes | None = None
        if fields:
            self._restore(fields)
        else:
            self._start()

    def _start(self) -> None:
        context = self._context
        if (known := setup.known_evaluations(context)) is not None:
            context.note_best(*known)
            self._run.best_nfev = 1
            # A record lacks the residuals and the constraints' values, which a descent needs of its start.
            if self._avoids_repeats and not (context.goal.has_residuals or context.constrained):
                self._memory.note(known[0][::-1], known[1].take(np.arange(len(known[0]))[::-1]))
        self._epochs.start(context.guesses, known)

    # ---- The sequence

    @property
    def _root(self) -> Search:
        return self._closing or self._epochs

    def _proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        """Give the search the outcomes that are next in turn, until it halts or wants one that is not known."""
        pending, root, target = self._pending, self._root, self._settings.minimized_target
        while not self.at_border:
            was_in_any_order = pending.sequence and root.takes_any_order
            status = root.proceed(NEVER if pending.ahead else limit - pending.untold + len(pending.sequence), direct)
            if status == "epoch":
                self._end_epoch()
            elif was_in_any_order and not root.takes_any_order:  # It has handed over with points still out.
                for ticket in pending.release(len(pending.sequence)):
                    assert ticket.outcomes is not None
                    self._absorb(ticket.point[None], ticket.outcomes.take([ticket.row]))
            elif status != "waiting" or not pending.sequence:
                return status
            elif pending.sequence[0].is_repeat:
                self._tell_for_free(self._memory.recall(pending.sequence[0].point))
                pending.drop(1)
            elif known := pending.next_known(root.stride):
                points, outcomes = known
                if target is not None and self._closing is None:
                    outcomes = _up_to(target, outcomes, self._context.constrained)
                pending.drop(len(outcomes))
                self._overtakers = 0
                self._accept(points, outcomes)
            else:
                return status
        return "epoch"

    def _halt(self, status: Status, limit: int) -> Halt:
        if status in ("epoch", "finished"):
            return "border" if status == "epoch" else "finished"
        return "starved" if self.nfev >= limit else "running"

    def _accept(self, points: Floats, outcomes: Outcomes) -> None:
        self._root.tell(outcomes)
        self._note(points[: len(outcomes)], outcomes)

    def _tell_for_free(self, outcomes: Outcomes) -> None:
        self._root.tell(outcomes)
        self._run.nfev -= 1

    def _absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self._context.count(points, outcomes)
        self._root.absorb(points, outcomes)
        self._overtakers += len(points)
        self._note(points, outcomes)

    def _note(self, points: Floats, outcomes: Outcomes) -> None:
        logbook, first, run = self._logbook, self._first_failures, self._run
        logbook.note(outcomes.evaluated_at(points), outcomes)
        first.note(outcomes)
        if self._avoids_repeats:
            self._memory.note(points, outcomes)
        if first.missing and first.watched >= self._patience and not self._is_told_by_hand:
            raise ObjectiveError(first.about_missing())
        if logbook.failures < max(self._patience + first.excused, run.nfev) or not outcomes.status.all():
            return
        if scoring.objective_of(min(run.best_value, run.best_held), self._context.constrained) == math.inf:
            point, error = logbook.errors[0]
            message = f"all of the first {logbook.failures} evaluations failed; this is the first failure"
            raise ObjectiveError(message, error, self._context.space.decode(point))

    # ---- Epochs, and closing

    def _end_epoch(self) -> None:
        self._run.epochs += 1
        self._memory.trim()
        if self._settings.stop_when_settled:
            self._settled = bool(self.search.is_settled)
        self.at_border, self.outbox = True, self._migrator.emigrate()

    def exchange(self, arrivals: list[Parcel]) -> None:
        """Adopt what has arrived, and begin the next epoch."""
        self._migrator.adopt(arrivals)
        self.at_border, self.outbox = False, []

    def close(self, everyones_findings: Sequence[bytes], limit: int) -> None:
        """Begin the goal's closing measurement. It ends by the time `nfev` is `limit`."""
        if self._closing is not None:
            return
        candidates = _candidates(everyones_findings)
        self._begin_closing(
            {
                "candidates": candidates if len(candidates) else self.state.best[None].copy(),
                "budget": max(limit - self._run.nfev, 0),
                "limit": limit,
                # What `reopen` puts back:
                "pending": self._pending.save(),
                "at_border": self.at_border,
            }
        )
        self._pending, self.at_border = Pending(self._pending.asked), False
        self._memory.stop_waiting()

    def _begin_closing(self, plan: dict[str, Any]) -> Measurement:
        self._closing = self._context.goal.measurement(self._context, plan["candidates"], plan["budget"])
        self._closing.until, self._closing_plan = plan["limit"], plan
        return self._closing

    @property
    def is_closing(self) -> bool:
        return self._closing is not None

    def reopen(self) -> None:
        """Go back to searching: the run has been resumed with more to spend."""
        if self._closing_plan is not None:
            asked, self._pending = self._pending.asked, Pending()
            self._pending.restore(self._closing_plan["pending"] | {"asked": asked})
            self.at_border = self._closing_plan["at_border"]
            self._closing = self._closing_plan = None

    # ---- Ask and tell

    @property
    def nfev(self) -> int:
        """In synchronous mode an outcome counts only in its turn, so that no count depends on timing."""
        return int(self._run.nfev + (self._pending.ahead - self._pending.repeats) * (self._settings.mode != "sync"))

    @property
    def asked(self) -> int:
        """The number of the next point to be handed out."""
        return self._pending.asked

    @property
    def pending(self) -> Floats:
        """The points that were asked for and have not been told."""
        return np.array([ticket.point for ticket in self._pending.outstanding()]).reshape(-1, len(self.state.best))

    def expect(self, horizon: float) -> None:
        self._run.horizon = horizon

    def halt(self, limit: int) -> Halt:
        """Return why it cannot go on. It is "running" also while it waits for values."""
        return self._halt(self._proceed(limit), limit)

    def ask(self, most: int, limit: int, fill: bool = False) -> Floats:
        """Return up to `most` new points, within `limit` evaluations in all. Without `fill`, it may have to wait."""
        pending, points = self._pending, [np.empty((0, self._context.dim))]
        if fill:
            self._pass_over_stragglers()
        while self._proceed(limit) == "waiting":
            root, room = self._root, min(most, limit - self._run.nfev - pending.ahead - pending.untold)
            # A search that takes any order needs no sequence unless the run is to repeat.
            is_in_turn = room > 0 and not (fill and root.takes_any_order)
            upcoming = root.ask(len(pending.sequence), room).copy() if is_in_turn else points[0]
            points.append(self._hand_out(upcoming))
            most -= len(points[-1])
            if len(points[-1]) < len(upcoming):
                continue
            if fill and room > len(upcoming):
                points.append(self._speculate(room - len(upcoming)))
            break
        return np.concatenate(points)

    @property
    def _sees_to_repeats(self) -> bool:
        return self._avoids_repeats and not self._root.takes_any_order

    def _hand_out(self, points: Floats) -> Floats:
        """Return those of the sequence's next points that need an evaluation."""
        if self._sees_to_repeats:
            return self._memory.hand_out(points, self._pending, self._root)
        self._pending.hand_out(points, in_sequence=True)
        return points

    def _speculate(self, count: int) -> Floats:
        context, points = self._context, self._root.speculate(count)
        for row in self._memory.repeats_among(points, self.pending) if self._sees_to_repeats else ():
            points[row] = context.rounded(python_generator(self.state.run).uniform(context.lower, context.upper))
        self._pending.hand_out(points, in_sequence=False)
        return points

    def tell(self, points: Floats, outcomes: Outcomes, numbers: Sequence[int] | None = None) -> None:
        """Take the outcomes of any points, in any order. `numbers` tell apart two requests for one point."""
        if not len(points):
            return
        self._evaluator.check(outcomes, points[0])
        others = self._pending.match(points, outcomes, numbers)
        if self._settings.mode != "sync":  # The result may show them before their turn.
            if self._pending.ahead:
                self._context.note_best(points, outcomes)
            if self._context.goal.has_front and outcomes.vectors.shape[1]:
                front = {"points": outcomes.evaluated_at(points), "objectives": outcomes.vectors}
                self.search.recall({"front": front | {"violations": outcomes.violation}})
        if others:
            self._absorb(points[others], outcomes.take(others))
        self._proceed(NEVER)

    def _pass_over_stragglers(self) -> None:
        """A hung evaluation must not hold up the search. Its point counts as failed, and is absorbed if it ends."""
        pending = self._pending
        if self._closing or self._root.takes_any_order or self.at_border or not pending.sequence:
            return
        if self._overtakers > _PATIENCE * (pending.untold + len(pending.sequence)):
            while pending.sequence and self._proceed(NEVER) == "waiting" and pending.sequence:
                pending.release(1)
                self._tell_for_free(Outcomes.of(math.nan))
            self._overtakers = 0

    # ---- Evaluating here

    def advance(self, limit: int, most: int = NEVER) -> Halt:
        """Go on until the epoch ends, or `nfev` reaches `limit`; pause after about `most` evaluations."""
        if self.at_border:
            return "border"
        noise = self._evaluator.noise
        if noise is not None:
            noise[0] = self._noise
        try:
            return self._advance(limit, min(limit, self.nfev + most))
        finally:
            if noise is not None:
                self._noise = int(noise[0])

    def interrupt(self) -> None:
        """From another thread: have `advance` pause after the compiled evaluation that it is in."""
        self._context.rule_fields.interrupted = True

    def _advance(self, limit: int, pause: int) -> Halt:
        evaluator, run, direct = self._evaluator, self._run, _Direct(self, limit)
        self._context.rule_fields.interrupted = False
        while self._pending.untold:  # It was saved while its evaluations were shared.
            points = self.pending
            outcomes = evaluator.outcomes(points)
            self.tell(points[: len(outcomes)], outcomes)
        while True:
            is_lean = self._may_be_lean and not self._first_failures.is_watching
            status = self._proceed(pause, direct if is_lean and not self._pending.sequence else None)
            if status != "waiting" or run.nfev >= pause:
                return self._halt(status, limit)
            root = self._root
            points = root.ask(0, min((direct.limit or pause) - run.nfev, root.stride)).copy()
            if not len(points):
                return "finished"
            outcomes = evaluator.values(points) if is_lean and not root.needs_details else evaluator.outcomes(points)
            if len(outcomes) < len(points):  # The objective has turned slow, or has met the target.
                points, pause = points[: len(outcomes)], run.nfev
            if self._settings.record:
                self._logbook.record(run.nfev, points, outcomes)
            self._accept(points, outcomes)

    # ---- Reporting

    def standing(self) -> Standing:
        run = self._run
        standing = Standing(
            nfev=self.nfev,
            generations=run.generations,
            epochs=run.epochs,
            sent=run.sent,
            adopted=run.adopted,
            timeouts=self._logbook.timeouts,
            failures=self._logbook.failures,
            value=min(run.best_value, run.best_held),
            low=run.low,
            high=scoring.objective_of(run.high, self._context.constrained),
            size=run.size,
            settled=self._settled,
            compiled=bool(self._evaluator.address),
        )
        if self._settings.std_tol and math.isfinite(standing.high - standing.low):
            with np.errstate(over="ignore"):
                values = self.search.population()[1]
                standing.mean, standing.deviation = float(values.mean()), float(values.std())
        return standing

    def best(self) -> Best | None:
        """Its `point` is the objective, the violation, then the coordinates, as little-endian doubles."""
        run = self._run
        if not run.best_nfev:
            return None
        point = struct.pack("<2d", run.best_objective, run.best_violation) + self.state.best.tobytes()
        return Best(run.best_value, run.best_nfev, self.index, point)

    def take_record(self) -> tuple[int, int, bytes] | None:
        """Return the first number, the count and the data of what `advance` has recorded since the last call."""
        return self._logbook.take_record()

    def findings(self, again: bool = False) -> bytes | None:
        """Return what the result needs beyond the best point. Without `again`, None unless there is news.

        The population and the arrivals change all the time, so they go along, but are no news.
        """
        run, goal, fields = self._run, self._context.goal, self._remarks() | self.search.findings()
        if self._closing is not None:
            fields |= self._closing.findings()
        if run.best_nfev and goal.closing_evals(self._context.dim, None):
            fields["value"] = run.best_value
            if "candidates" not in fields:
                fields["candidates"] = goal.candidates(self._context)
        earlier, self._reported = self._reported, plain.dumps(fields) if fields else None
        if not again and self._reported == earlier:
            return None
        fields |= {"population": self._population(), "arrivals": self._migrator.log.save()}
        return plain.dumps({"format": FINDINGS_FORMAT, **fields})

    def _remarks(self) -> dict[str, Any]:
        """Return what the user should be told of the objective. Most runs have nothing."""
        run, logbook = self._run, self._logbook
        remarks = {
            "errors": logbook.errors,
            "warning": logbook.warning,
            "missing": self._first_failures.about_missing(),
            "saw_noise": bool(run.saw_noise) and not self._context.goal.is_noisy,
        }
        only_value = {"only_value": run.best_value} if run.best_nfev and not run.saw_change else {}
        return {name: remark for name, remark in remarks.items() if remark} | only_value

    def _population(self) -> dict[str, Any]:
        """Return the members that have a value, best first, as many as this island's part of a result holds."""
        (members, values), context = self.search.population(), self._context
        first = values[:, 0] if values.ndim > 1 else values
        most = max(MOST_POPULATION_NUMBERS // (context.n_islands * context.dim), 1)
        rows = np.argsort(first, kind="stable")[: min(int(np.count_nonzero(first < math.inf)), most)]
        return {"points": context.rounded(members[rows]), "values": values[rows]}

    def recall(self, reported: bytes) -> None:
        """Take in what an earlier owner reported after the save that this island was restored from."""
        self.search.recall(plain.loads(reported))

    # ---- Saving

    def save(self) -> bytes:  # type: ignore[override]
        closing = {"closing": self._closing and self._closing.save(), "closing_plan": self._closing_plan}
        return saving.dump(self.state, {"island": super().save(), "enumerates": self._enumerates, **closing})

    def _restore(self, saved: dict[str, Any]) -> None:
        saving.restore(self.state, saved)
        self._first_failures = FirstFailures()
        self.restore(saved["island"])
        if plan := saved["closing_plan"]:
            self._begin_closing(plan).restore(saved["closing"])


class _Direct:
    """The island's `DirectEvaluator`."""

    def __init__(self, island: Island, limit: int) -> None:
        self._island, self._evaluator = island, island._evaluator
        self.function = self._evaluator.address, self._evaluator.arguments
        self.limit = limit * self._evaluator.whole_batches

    def evaluate(self, points: Floats, objectives: Floats, violations: Floats) -> int:
        return self._evaluator.evaluate(points, objectives, violations)

    def fail(self, point: Floats, error: Exception) -> None:
        failure = raised(error, point, self._evaluator.problem)
        if self._island._settings.on_error != "skip":
            raise failure from error
        self._island._accept(point[None], self._evaluator.failure(point, failure))


def _candidates(findings: Sequence[bytes]) -> Floats:
    """Return each island's first candidate, from the best island on; then each one's second, and so on."""
    everyone = [fields for fields in map(plain.loads, filter(None, findings)) if "value" in fields]
    ranked = [fields["candidates"] for fields in sorted(everyone, key=lambda fields: fields["value"])]
    return np.array([each[k] for k in range(_MOST_CANDIDATES) for each in ranked if k < len(each)][:_MOST_CANDIDATES])


def _up_to(target: float, outcomes: Outcomes, constrained: bool) -> Outcomes:
    """A run ends at the first point in turn that meets the target, however many came back with it."""
    met = np.flatnonzero(outcomes.values(constrained) <= target)
    return outcomes.take(np.arange(met[0] + 1)) if len(met) else outcomes
