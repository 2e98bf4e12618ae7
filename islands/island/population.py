"""An island's population: a variant's state, and the compiled driver that runs it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from islands.evaluation.failures import raised
from islands.evaluation.python import Evaluator
from islands.island.further import FurtherTrials, Stock
from islands.island.guests import Host
from islands.island.migration import Migrator
from islands.island.setup import NEVER, rules_for, variant_for
from islands.kernel import calls, driver, state
from islands.kernel.operators import eigen
from islands.kernel.random import python_generator, python_word
from islands.kernel.state import EPOCH_END, EVALUATE, FINISHED, GIVEN, HANDOVER, OBJECTIVE, PAUSED, VIOLATION, rounded
from islands.problem.problem import Problem
from islands.search.direct import hooke_jeeves
from islands.search.outcomes import Floats, Outcomes
from islands.search.scales import region
from islands.settings.resolve import Settings
from islands_broker.protocol.messages import Halt

LOCAL_SEARCH_EVALS_PER_VARIABLE = 20
_OUT_OF_REACH = 1e4  # a box's width over the scale of its start


class Population:
    """A `Stage`. Its sequence is one batch of trials after another."""

    def __init__(self, problem: Problem, settings: Settings, index: int) -> None:
        self._settings, self._index, self._algorithm = settings, index, settings.algorithm[index]
        space = problem.space
        self._focus = space.focus(settings.maximize)
        self.variant = variant = variant_for(settings, index, space.dim, space.kinds.count("log"), self._focus.scales)
        self._times_epochs = variant.times_epochs and settings.migration.every is None
        rows, cells = (hooke_jeeves.ROWS, hooke_jeeves.CELLS) if self._algorithm["local_search"] else (0, 0)
        self.state = s = state.allocate(
            space.dim,
            variant.capacity,
            variant.archive_rows + rows,
            max(variant.capacity * variant.trials_per_member, variant.least_batch),
            variant.memory_size + cells,
            variant.table_shape,
            variant.options,
            eigen.rows(space.dim) * variant.uses_basis,
            variant.note_columns,
            settings.objectives,
        )
        self._box = space.search_box()
        state.set_box(s, *self._box, space.integer)
        for name, value in rules_for(settings, index, problem, variant).items():
            s.rules[name] = value
        self._run, self._rules = state.run_fields(s), state.rule_fields(s)
        self._integer = space.integer if space.integer.any() else None
        self.is_learning = False  # Hooke-Jeeves has the island's leader
        self.wants_details = False
        self._details: list[Outcomes] = []  # of the batch in hand
        self._stock = Stock(np.empty((0, space.dim)))
        self._further: FurtherTrials | None = None

    @functools.cached_property
    def migrator(self) -> Migrator:
        s, settings, index = self.state, self._settings, self._index
        if settings.objectives > 1:
            from islands.island.fronts import FrontMigrator

            return FrontMigrator(s, settings, index, self.variant)
        if settings.migration.replace == "nobody":
            return Host(s, settings, index, self.variant)
        return Migrator(s, settings, index)

    @functools.cached_property
    def _learner(self) -> hooke_jeeves.HookeJeeves:
        return hooke_jeeves.HookeJeeves(self.state)

    # ---- Starting

    def start(self, guesses: Floats) -> None:
        """Plan the first population. `load` comes next, after a saved island has been restored."""
        eigen.reset(self.state)
        self.variant.start(self.state, guesses)
        self._evolving_steps = self.variant.steps(self.state)

    def near_the_start(self, room: int) -> Floats:
        """Up to `room` first members for generous bounds, between which uniform ones are mostly useless.

        A quarter are left uniform if the box is within reach, since a small start may only mean "about 0".
        """
        (lower, upper), (start, scales), size = self._box, self._focus, self._settings.size_of(self._index)
        if (scales == upper - lower).all():
            return np.empty((0, len(lower)))
        count = min(room, size if (upper - lower > _OUT_OF_REACH * scales).any() else size - size // 4)
        corner, widths = region(start, scales, lower, upper)
        return np.minimum(corner + widths * python_generator(self.state.run).random((max(count, 0), len(lower))), upper)

    def load(self) -> None:
        """Get the kernels ready."""
        self._advance = calls.load_driver(driver.advance, (*self._evolving_steps, *self.variant.later_steps()))
        self._set_epoch_length()
        self._use_steps()

    def take_as_known(self, outcomes: Outcomes) -> None:
        """The first guesses need no evaluation, and count as none."""
        self.wants_details = False
        self.proceed(NEVER)
        self.accept(outcomes)
        self._run.nfev -= len(outcomes)
        self.wants_details = self.variant.wants_details(self.state) and self._run.evaluated == self._run.planned

    def _set_epoch_length(self) -> None:
        settings, length = self._settings, self.migrator.epoch_length()
        if self._times_epochs:
            length = settings.migration.longest_epoch or NEVER
        elif settings.n_islands == 1 and not self._algorithm["local_search"]:
            # A lone island's epochs only pace its reports, so they grow with the run.
            length = max(length, self._run.epoch_start // 8)
        self._rules.epoch_length = length

    def _use_steps(self) -> None:
        s, rules = self.state, self._rules
        steps = self._learner.steps if self.is_learning else self.variant.steps(s)
        rules.plan, rules.select = map(calls.step_address, steps)
        if self._algorithm.get("eigen"):
            rules.rotate = 0 if self.is_learning else calls.step_address(eigen.rotate)
        self.wants_details = not self.is_learning and self.variant.wants_details(s)

    # ---- Ask and tell

    def proceed(self, limit: int) -> Halt:
        self._rules.objective = 0
        while True:
            status = self._advance(self.state, limit)
            if status == EVALUATE:
                return "running"
            if halt := self._halt(status, limit):
                return halt

    def upcoming(self, skip: int, most: int) -> Floats:
        first = self._run.evaluated + skip
        return self._points(first, min(self._run.built - first, most))

    def draw_anew(self, skip: int, draw: int) -> Floats:
        """Put a random point in place of the upcoming one after the first `skip`. `draw` tells the calls apart."""
        (lower, upper), generator = self._box, np.random.default_rng([self._settings.seed, self._index, draw])
        self.state.trials[self._run.evaluated + skip, : len(lower)] = generator.uniform(lower, upper)
        return np.array(self.upcoming(skip, 1)[0])

    def stride(self) -> int:
        return int(self._run.built - self._run.evaluated)

    def accept(self, outcomes: Outcomes) -> None:
        s, run = self.state, self._run
        rows = slice(run.evaluated, run.evaluated + len(outcomes))
        s.outcomes[rows, OBJECTIVE], s.outcomes[rows, VIOLATION] = outcomes.objective, outcomes.violation
        if s.objectives.shape[1]:
            s.objectives[rows] = outcomes.vectors if outcomes.vectors.shape[1] else math.nan
        for row, point in outcomes.moved.items():
            s.trials[rows.start + row, : len(point)] = point
        run.evaluated = rows.stop
        if self.wants_details:
            self._details.append(outcomes)
            if run.evaluated == run.planned:
                batch, self._details = Outcomes.joined(self._details), []
                if len(batch) == run.planned:
                    self.variant.observe(s, batch)

    def further(self, count: int) -> Floats:
        if self._further is None:
            addresses = [calls.step_address(step) for step in self._evolving_steps]
            self._further = FurtherTrials(self.state, self._advance, addresses, self._stock)
        return self._rounded(self._further.make(count, python_word(self.state.run)))

    def absorb(self, points: Floats, outcomes: Outcomes) -> None:
        self.variant.admit(self.state, outcomes.evaluated_at(points), outcomes)

    def _points(self, first: int, count: int) -> Floats:
        return self._rounded(self.state.trials[first : first + max(count, 0), : len(self.state.best)])

    def _rounded(self, points: Floats) -> Floats:
        return points if self._integer is None else rounded(points, self._integer)

    # ---- The fast path, where only each point's value and violation are needed

    def run(self, evaluator: Evaluator, limit: int, pause: int, on_failure: Callable[[Any], None] | None) -> Halt:
        """Until a halt, `pause` evaluations, or a batch that wants details. `on_failure` may excuse an error."""
        run, rules = self._run, self._rules
        rules.objective, rules.arguments = evaluator.address, evaluator.arguments
        rules.interrupted = False
        while not self.wants_details:
            try:
                status = self._advance(self.state, pause)
            except Exception as error:
                if rules.in_scratch:
                    self.state.trials[run.evaluated], rules.in_scratch = self.state.scratch[state.DRAFT], False
                failure = raised(error, self._points(run.evaluated, 1)[0], evaluator.problem)
                if on_failure is None:
                    raise failure from error
                on_failure(failure)
                continue
            if status == EVALUATE:
                pause = self._evaluate(evaluator, limit, pause)
            elif status == PAUSED and run.nfev < limit:
                break
            elif halt := self._halt(status, limit):
                return halt
        return "running"

    def interrupt(self) -> None:
        self._rules.interrupted = True

    def _evaluate(self, evaluator: Evaluator, limit: int, pause: int) -> int:
        """Returns where to pause: here already, if the evaluator cut the batch short."""
        run = self._run
        first, nfev = run.evaluated, run.nfev
        count = min(run.planned - first, (limit if evaluator.whole_batches else pause) - nfev)
        outcomes = self.state.outcomes[first:]
        done = evaluator.evaluate(self._points(first, count), outcomes[:, OBJECTIVE], outcomes[:, VIOLATION])
        run.evaluated = first + done
        return pause if done == count else int(nfev + done)

    # ---- Epochs

    def _halt(self, status: int, limit: int) -> Halt | None:
        if status == PAUSED:
            return "starved"
        if status == FINISHED:
            return "finished"
        if not self._epoch_ends(status):
            return None
        self._run.epoch_start = self._run.generations
        if self._settings.n_islands == 1:
            self._set_epoch_length()
        return "border"

    def _epoch_ends(self, status: int) -> bool:
        s, run, learning = self.state, self._run, self._algorithm["local_search"]
        if self.is_learning:
            self._learner.finish(lamarckian=learning == "lamarckian")
            run.activity, self.is_learning = state.EVOLVING, False
            self._use_steps()
            return True
        if status == HANDOVER:
            is_due = run.generations - run.epoch_start >= self._rules.epoch_length
            status = EPOCH_END if self.variant.handover(s) or is_due else state.CONTINUE
            self._use_steps()
        if status == EPOCH_END and learning and run.activity == state.EVOLVING:
            self._learner.start_at_leader(LOCAL_SEARCH_EVALS_PER_VARIABLE * len(s.best))
            run.activity, self.is_learning = state.PROBING, True
            self._use_steps()
            return False
        return status == EPOCH_END

    # ---- For a caller that makes the trials itself, as SciPy's `strategy` does

    @property
    def members(self) -> Floats:
        return self.state.members[: self._run.size, : len(self.state.best)]

    @property
    def values(self) -> Floats:
        return self.state.values[: self._run.size]

    @property
    def generations(self) -> int:
        return int(self._run.generations)

    @property
    def infeasible(self) -> int:
        """How many evaluations have broken a constraint."""
        return int(self._run.infeasible)

    def put_leader_first(self) -> None:
        if leader := self._run.leader:
            for array in self.members, self.values:
                array[[0, leader]] = array[[leader, 0]]
            self._run.leader = 0

    def use_trials(self, first: int, trials: Floats) -> None:
        """Between batches: these compete next with the members from `first` on."""
        s, run, count = self.state, self._run, len(trials)
        s.trials[:count, : trials.shape[1]] = trials
        s.plans["target"][:count], s.plans["crossover"][:count] = np.arange(first, first + count), GIVEN
        run.first, run.last, run.planned = first, first + count, count

    # ---- Saving

    def save(self) -> dict[str, Any]:
        return {
            "variant": self.variant.save(self.state),
            "learning": self._learner.save() if self.is_learning else None,
            "details": Outcomes.joined(self._details).as_plain() if self._details else None,
            "stock": vars(self._stock),
            "offered": self.migrator.offered,
            "delayed": self.migrator.delayed,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        s = self.state
        if "format 1" in saved:
            memory, table = saved["format 1"]
            self.variant.upgrade(s, memory, table)
        else:
            self.variant.restore(s, saved["variant"])
        if learning := saved["learning"]:
            self.is_learning = True
            if "format 1" in saved:
                self._learner.upgrade(learning["cells"], learning["rows"])
            else:
                self._learner.restore(learning)
        self._details = [Outcomes.from_plain(saved["details"])] if saved["details"] else []
        vars(self._stock).update(saved.get("stock", {}))
        self.migrator.offered, self.migrator.delayed = saved["offered"], saved["delayed"]
