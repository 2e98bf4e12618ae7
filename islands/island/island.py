"""An island hands out points and takes their values, one epoch after another.

`ask` and `tell` are its primitive. `advance` does both with the island's own evaluator, and takes the
compiled path where it can. All three give the same bits.
"""

import dataclasses
import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from islands.evaluation.python import Evaluator
from islands.island import findings, hopeless, phases, saving
from islands.island.best import count_evaluations, note_best
from islands.island.logbook import Logbook
from islands.island.memory import Memory
from islands.island.pending import Pending
from islands.island.population import Population
from islands.island.proposing import Proposing
from islands.island.setup import NEVER
from islands.island.stage import Stage
from islands.kernel import scoring, state
from islands.kernel.state import rounded
from islands.search.de.variant import uniform_points
from islands.search.enumeration import Enumeration
from islands.search.outcomes import Floats, Outcomes
from islands.search.pareto.fronts import Points
from islands.settings.resolve import Settings
from islands.support import plain
from islands.support.errors import ObjectiveError
from islands_broker.protocol.messages import Best, Halt, Parcel, Standing

__all__ = ["NEVER", "Island"]

# A batch goes on without its stragglers once this many times its points in flight have been told meanwhile.
_PATIENCE = 4


class Island:
    def __init__(
        self, evaluator: Evaluator, settings: Settings, index: int, saved: bytes = b"", by_hand: bool = False
    ) -> None:
        """`by_hand`: an `Optimizer`'s user makes the evaluations, and decides when to give up."""
        self._is_told_by_hand = by_hand
        self.index, self._evaluator, self._settings = index, evaluator, settings
        self._problem = problem = evaluator.problem
        self.population = Population(problem, settings, index)
        self.state = self.population.state
        self._run = run = state.run_fields(self.state)
        self._closes = settings.closing(problem.space.dim) != (0, 0.0)
        # Recording and counting failures need more of each evaluation than its value.
        values_suffice = evaluator.address or (settings.on_error == "raise" and settings.objectives == 1)
        self._may_be_lean = bool(values_suffice) and not (settings.record or settings.eval_timeout)
        self._reported = b""
        self._patience = hopeless.patience((settings.max_evals or NEVER) // settings.n_islands)
        self._first_failures = hopeless.FirstFailures(is_watching=settings.residuals)

        self.at_border = self._settled = False
        self.outbox: list[Parcel] = []
        self._pending, self._logbook = Pending(), Logbook()
        self._memory = Memory(problem.space)
        self._avoids_repeats = settings.concurrency is not None and not settings.noisy
        self._overtakers = 0  # outcomes absorbed since the sequence last moved
        self._closing: Proposing | None = None
        self._closing_plan: dict[str, Any] | None = None
        # A run that is continued with the same seed must not draw the same points again.
        entropy = [settings.seed, index, *([] if problem.space.known is None else [2, len(problem.space.known.points)])]
        stream, noise = np.random.SeedSequence(entropy).generate_state(2, np.uint64)
        run.stream, self._noise = int(stream), int(noise)
        run.best_value = run.best_held = math.inf
        guesses = problem.space.guesses[index :: settings.n_islands]
        fields = saving.read(saved) if saved else None
        self._opening = phases.opening(self.state, problem, settings, index, guesses, fields)
        if fields:
            self._restore(fields)
        else:
            self._start(guesses)

    def _start(self, guesses: Floats) -> None:
        known = phases.known_evaluations(self._problem, self._settings)
        if known is not None:
            note_best(self.state, *known, nfev=0)
            self._run.best_nfev = 1
            # A record lacks the residuals and the constraints' values, which a descent needs of its start.
            if self._avoids_repeats and not (self._settings.residuals or self._problem.constraints):
                self._memory.note(known[0][::-1], known[1].take(np.arange(len(known[0]))[::-1]))
        if self._opening is None:
            self._populate(guesses, known)
        elif known is not None:
            self._opening.absorb(*known)

    def _populate(self, guesses: Floats, known: tuple[Floats, Outcomes] | None) -> None:
        """The best known points take up to a quarter of the first population, and are not evaluated again."""
        population, size = self.population, self._settings.size_of(self.index)
        count = 0
        if known is not None and self._settings.objectives == 1:
            count = min(len(known[0]), max(size // 4, 1), size - len(guesses))
            guesses = np.concatenate([known[0][:count], guesses])
        has_descents = self._settings.algorithm[self.index]["name"] == "auto" and self._settings.objectives == 1
        near = population.near_the_start((size // 4 if has_descents else size) - len(guesses))
        population.start(np.concatenate([guesses, near]))
        population.load()
        if known is not None and count:
            population.take_as_known(known[1].take(np.arange(count)))
        elif known is not None:
            population.absorb(*known)

    # ---- Stages

    @property
    def _stage(self) -> Stage:
        return self._closing or self._opening or self.population

    def _proceed(self, limit: int) -> Halt:
        """Give the stage the outcomes that are next in turn, until it halts or wants one that is not known."""
        pending, target = self._pending, self._settings.minimized_target
        while not self.at_border:
            stage = self._stage
            halt = stage.proceed(NEVER if pending.ahead else limit - pending.untold + len(pending.sequence))
            if halt == "border":
                self._end_epoch()
            elif stage is self._opening and halt == "running" and self._opening.is_over:
                self._hand_over()
            elif halt == "running" and pending.sequence and pending.sequence[0].is_repeat:
                stage.accept(self._memory.recall(pending.sequence[0].point))
                pending.drop(1)
                self._run.nfev -= 1
            elif halt == "running" and (known := pending.next_known(stage.stride())):
                points, outcomes = known
                if target is not None and self._closing is None:
                    outcomes = _up_to(target, outcomes, bool(self._problem.constraints))
                pending.drop(len(outcomes))
                self._overtakers = 0
                self._accept(points, outcomes)
            elif halt == "starved" and pending.untold:
                return "running"
            else:
                return halt
        return "border"

    def _accept(self, points: Floats, outcomes: Outcomes) -> None:
        self._stage.accept(outcomes)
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
        if scoring.objective_of(min(run.best_value, run.best_held), bool(self._problem.constraints)) == math.inf:
            point, error = logbook.errors[0]
            message = f"all of the first {logbook.failures} evaluations failed; this is the first failure"
            raise ObjectiveError(message, error, self._problem.space.decode(point))

    def _hand_over(self) -> None:
        """From the opening search to the population, which starts around its best point."""
        run = self._run
        self._leave_sequence(len(self._pending.sequence))
        self._opening = None
        best = self.state.best[None].copy(), Outcomes.of(run.best_objective, run.best_violation)
        self._populate(best[0][:0], best)

    def _leave_sequence(self, count: int) -> None:
        for ticket in self._pending.release(count):
            assert ticket.outcomes is not None
            self._absorb(ticket.point[None], ticket.outcomes.take([ticket.row]))

    def _absorb(self, points: Floats, outcomes: Outcomes) -> None:
        count_evaluations(self.state, points, outcomes)
        self._stage.absorb(points, outcomes)
        self._overtakers += len(points)
        self._note(points, outcomes)

    def _end_epoch(self) -> None:
        self._run.epochs += 1
        self._memory.trim()
        self.at_border, opening = True, self._opening
        if self._settings.stop_when_settled:
            self._settled = bool(opening.proposer.settled) if opening else self.population.variant.settled(self.state)
        self.outbox = [] if opening else self.population.migrator.emigrate()

    def exchange(self, arrivals: list[Parcel]) -> None:
        """Adopt what has arrived, and begin the next epoch."""
        if self._opening is None:
            self.population.migrator.adopt(arrivals)
        self.at_border, self.outbox = False, []

    def close(self, everyones_findings: Sequence[bytes], limit: int) -> None:
        """Begin the closing phase. It ends by the time `nfev` is `limit`."""
        if self._closing is not None:
            return
        candidates = findings.candidates(everyones_findings)
        self._closing_plan = {
            "candidates": candidates if len(candidates) else self.state.best[None].copy(),
            "budget": max(limit - self._run.nfev, 0),
            "limit": limit,
            # What `reopen` puts back:
            "pending": self._pending.save(),
            "at_border": self.at_border,
        }
        self._pending, self.at_border = Pending(self._pending.asked), False
        self._memory.stop_waiting()
        self._closing = phases.closing(self.state, self._problem, self._settings, self._closing_plan)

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

    @property
    def pending_numbers(self) -> list[int]:
        return [ticket.number for ticket in self._pending.outstanding()]

    def expect(self, horizon: float) -> None:
        self._run.horizon = horizon

    def halt(self, limit: int) -> Halt:
        """It is "running" also while it waits for values."""
        halt = self._proceed(limit)
        return "starved" if halt == "running" and self.nfev >= limit else halt

    def ask(self, most: int, limit: int, fill: bool = False) -> Floats:
        """Up to `most` new points, within `limit` evaluations in all. Without `fill`, it may have to wait."""
        pending, points = self._pending, [np.empty((0, len(self.state.best)))]
        if fill:
            self._pass_over_stragglers()
        while self._proceed(limit) == "running":
            stage, room = self._stage, min(most, limit - self._run.nfev - pending.ahead - pending.untold)
            # An opening search needs no sequence unless the run is to repeat.
            is_in_turn = room > 0 and not (fill and stage is self._opening)
            upcoming = stage.upcoming(len(pending.sequence), room).copy() if is_in_turn else points[0]
            points.append(self._hand_out(upcoming))
            most -= len(points[-1])
            if len(points[-1]) < len(upcoming):
                continue
            if fill and room > len(upcoming) and stage is not self._closing:
                points.append(self._further(room - len(upcoming)))
            break
        return np.concatenate(points)

    def _hand_out(self, points: Floats) -> Floats:
        """Those of the sequence's next points that need an evaluation."""
        stage = self._stage
        if self._avoids_repeats and stage is not self._opening:
            return self._memory.hand_out(points, self._pending, self.population if stage is self.population else None)
        self._pending.hand_out(points, in_sequence=True)
        return points

    def _further(self, count: int) -> Floats:
        points = self._stage.further(count)
        if self._avoids_repeats and self._stage is self.population:
            for row in self._memory.repeats_among(points, self.pending):
                points[row] = rounded(uniform_points(self.state, 1), self._problem.space.integer)[0]
        self._pending.hand_out(points, in_sequence=False)
        return points

    def tell(self, points: Floats, outcomes: Outcomes, numbers: Sequence[int] | None = None) -> None:
        """Of any points in any order. `numbers` tell apart two requests for one point."""
        if not len(points):
            return
        self._evaluator.check(outcomes, points[0])
        others = self._pending.match(points, outcomes, numbers)
        if self._settings.mode != "sync" and self._pending.ahead:
            note_best(self.state, points, outcomes, self._run.nfev)
        if (
            outcomes.vectors.shape[1]
            and self._settings.objectives > 1
            and self._settings.mode != "sync"
            and self._opening is None
        ):
            front = Points(outcomes.evaluated_at(points), outcomes.vectors, outcomes.violation)
            self.population.variant.recall(self.state, {"front": front.as_plain()})
        if others:
            self._absorb(points[others], outcomes.take(others))
        self._proceed(NEVER)

    def _pass_over_stragglers(self) -> None:
        """A hung evaluation must not hold up the population. Its trial loses; if it ever ends, it is absorbed."""
        pending, population = self._pending, self.population
        if self._stage is not population or self.at_border or not pending.sequence:
            return
        if self._overtakers > _PATIENCE * (pending.untold + len(pending.sequence)):
            while pending.sequence and not self.at_border and self._proceed(NEVER) == "running" and pending.sequence:
                pending.release(1)
                population.accept(Outcomes.of(math.nan))
                self._run.nfev -= 1
            self._overtakers = 0

    # ---- Evaluating here

    @property
    def _is_lean(self) -> bool:
        return self._may_be_lean and not self._first_failures.is_watching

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
        self.population.interrupt()

    def _advance(self, limit: int, pause: int) -> Halt:
        evaluator, population, run = self._evaluator, self.population, self._run
        skip = self._skip if self._settings.on_error == "skip" else None
        while self._pending.untold:  # It was saved while its evaluations were shared.
            points = self.pending
            outcomes = evaluator.outcomes(points)
            self.tell(points[: len(outcomes)], outcomes)
        while True:
            if self._is_lean and self._stage is population and not population.wants_details:
                halt = population.run(evaluator, limit, pause, skip)
                if halt == "border":
                    self._end_epoch()
                if halt != "running" or not population.wants_details:
                    return halt
            if (halt := self._proceed(limit)) != "running" or run.nfev >= pause:
                return halt
            stage = self._stage
            if self._is_lean and stage is population and not population.wants_details:
                continue
            points = stage.upcoming(0, (limit if evaluator.whole_batches else pause) - run.nfev)
            points = points[: stage.stride()].copy()
            if not len(points):
                return "finished"
            outcomes = evaluator.outcomes(points)
            if len(outcomes) < len(points):  # It has turned slow, or has met the target.
                points, pause = points[: len(outcomes)], run.nfev
            if self._settings.record:
                self._logbook.record(run.nfev, points, outcomes)
            self._accept(points, outcomes)

    def _skip(self, error: ObjectiveError) -> None:
        """A compiled objective has raised, at the population's next point."""
        points = self.population.upcoming(0, 1)
        self._accept(points, self._evaluator.failure(points[0], error))

    # ---- Reporting

    def standing(self) -> Standing:
        run, constrained = self._run, bool(self._problem.constraints)
        low, high = (run.low, run.high) if self._opening is None else (run.best_value, math.inf)
        standing = Standing(
            nfev=self.nfev,
            generations=run.generations,
            epochs=run.epochs,
            sent=run.sent,
            adopted=run.adopted,
            timeouts=self._logbook.timeouts,
            failures=self._logbook.failures,
            value=min(run.best_value, run.best_held),
            low=low,
            high=scoring.objective_of(high, constrained),
            size=run.size,
            settled=self._settled,
            compiled=bool(self._evaluator.address),
        )
        if self._settings.std_tol and math.isfinite(standing.high - standing.low):
            with np.errstate(over="ignore"):
                values = self.population.values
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
        """With `record`: the number of the first, the count and the data of what `advance` has evaluated since."""
        return self._logbook.take_record()

    def findings(self, again: bool = False) -> bytes | None:
        """News for the result beyond the best point. None if there is none; without `again`, also if it is old."""
        run, fields = self._run, findings.remarks(self.state, self._logbook, self._settings.noisy)
        if self._opening is None:
            fields |= self.population.variant.findings(self.state)
        else:
            fields |= self._opening.proposer.findings() | ({"exhausted": True} if self._opening.is_exhausted else {})
        if missing := self._first_failures.about_missing():
            fields["missing"] = missing
        if self._closing is not None:
            if self._closing.is_over:
                self._closing.flush()
                fields["closing"] = self._closing.proposer.report()
        elif self._closes and run.best_nfev:
            noisy = self._settings.noisy
            candidates = phases.entrants(self.state, self._problem, self._opening) if noisy else self.state.best[None]
            fields |= {"candidates": candidates, "value": run.best_value}
        if not fields and not self._reported:
            return None
        earlier, self._reported = self._reported, findings.pack(fields)
        return self._reported if again or self._reported != earlier else None

    def recall(self, reported: bytes) -> None:
        """Take in what an earlier owner reported after the save that this island was restored from."""
        if reported and self._opening is None:
            self.population.variant.recall(self.state, plain.loads(reported))

    # ---- Saving

    def save(self) -> bytes:
        is_populated = self._opening is None
        return saving.dump(
            self.state,
            {
                "at_border": self.at_border,
                "outbox": [dataclasses.asdict(parcel) for parcel in self.outbox],
                "settled": self._settled,
                "noise": self._noise,
                "logbook": self._logbook.save(),
                "first_failures": vars(self._first_failures),
                "enumerates": self._opening is not None and isinstance(self._opening.proposer, Enumeration),
                "pending": self._pending.save(),
                "overtakers": self._overtakers,
                "remembered": self._memory.save() if self._avoids_repeats else None,
                "evolving": self.population.save() if is_populated else None,
                "opening": None if self._opening is None else self._opening.save(),
                "closing": None if self._closing is None else self._closing.save(),
                "closing_plan": self._closing_plan,
            },
        )

    def _restore(self, saved: dict[str, Any]) -> None:
        if saved["evolving"] is not None:
            self._opening = None
            self.population.start(np.empty((0, len(self.state.best))))
        saving.restore(self.state, saved)
        self.at_border, self.outbox = saved["at_border"], [Parcel(**parcel) for parcel in saved["outbox"]]
        self._settled, self._noise = saved["settled"], saved["noise"]
        self._overtakers = saved.get("overtakers", 0)
        if saved.get("remembered"):
            self._memory.restore(saved["remembered"])
        self._logbook.restore(saved["logbook"])
        self._first_failures = hopeless.FirstFailures(**saved.get("first_failures", {}))
        self._pending.restore(saved["pending"])
        if self._opening is None:
            self.population.restore(saved["evolving"])
            self.population.load()
        else:
            self._opening.restore(saved["opening"])
        if plan := saved["closing_plan"]:
            self._closing_plan = plan
            self._closing = phases.closing(self.state, self._problem, self._settings, plan)
            self._closing.restore(saved["closing"])


def _up_to(target: float, outcomes: Outcomes, constrained: bool) -> Outcomes:
    """A run ends at the first point in turn that meets the target, however many came back with it."""
    met = np.flatnonzero(outcomes.values(constrained) <= target)
    return outcomes.take(np.arange(met[0] + 1)) if len(met) else outcomes
