"""The kernels of `auto` with several objectives. A batch is a local search's trials, if one is running, then DE's.

What `auto` is with several objectives: DE that chooses among recipes, with local searches beside it.

Members and trials are cut back by non-dominated sorting, and then by how much of the objective space each one alone
dominates. Every island holds a population of the full size, and migration keeps them much alike, so that many
islands search as one does. The parts are in `engine.pareto`.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel import calls, records
from islands.kernel.calls import call_step
from islands.kernel.compiling.jit import step
from islands.kernel.records import cells, record_at, record_type
from islands.kernel.state import CONTINUE, EVOLVING, HANDOVER, Array, State, padded
from islands.search.cmaes import cholesky
from islands.search.de.variant import Setup, uniform_points
from islands.search.gradient import quasi_newton
from islands.search.local import fields_of
from islands.search.outcomes import Outcomes
from islands.search.pareto import local_searches
from islands.search.pareto.aim import AIM, score_trials
from islands.search.pareto.breeding import CREDIT, RECIPES, give_credit, measure_gains, plan_trials, recipes_record
from islands.search.pareto.constrained import ConstrainedDescent
from islands.search.pareto.tables import LAYOUT_CELLS, layout_of, tables_of
from islands.search.pareto.variant import FrontVariant

PACE = record_type(
    until=int,  # the evaluation count at which Python next looks in
    trials=int,  # DE's in a batch; while a local search runs, `per_local_trial` for each of its trials
    per_local_trial=float,
    multiple=int,  # a batch is rounded up to a multiple of this, to keep the workers busy
    local_trials=int,  # in the batch in hand
    epoch_end=int,
)
ADDRESSES = record_type(plan=int, local_plan=int, local_select=int)

# The records in `memory` lie just before the tables, and are counted back from `layout.start`.
PACE_CELLS, CREDIT_CELLS, AIM_CELLS = cells(PACE), cells(CREDIT), cells(AIM)
RECIPES_CELLS, ADDRESSES_CELLS = cells(RECIPES), cells(ADDRESSES)
AIM_AT, CREDIT_AT, PACE_AT = AIM_CELLS, AIM_CELLS + CREDIT_CELLS, AIM_CELLS + CREDIT_CELLS + PACE_CELLS
ADDRESSES_AT = LAYOUT_CELLS + RECIPES_CELLS


@step
def plan(s: State, first: int, last: int) -> int:
    """DE's trials, from number `first` on."""
    start = layout_of(s).start
    pace = record_at(s.memory, start - PACE_AT, PACE_CELLS, PACE)
    credit = record_at(s.memory, start - CREDIT_AT, CREDIT_CELLS, CREDIT)
    count = first + (int(pace.per_local_trial * first + 0.5) if first else pace.trials)
    count = min((count + pace.multiple - 1) // pace.multiple * pace.multiple, len(s.trials))
    plan_trials(s, tables_of(s), record_at(s.options, LAYOUT_CELLS, RECIPES_CELLS, RECIPES), credit, first, count)
    pace.local_trials = first
    return int(count)


@step
def plan_with_local_search(s: State, first: int, last: int) -> int:
    addresses = record_at(s.options, ADDRESSES_AT, ADDRESSES_CELLS, ADDRESSES)
    return int(call_step(addresses.plan, s, call_step(addresses.local_plan, s, first, last), last))


@step
def select(s: State, first: int, last: int) -> int:
    run, layout, tables = s.run[0], layout_of(s), tables_of(s)
    pace = record_at(s.memory, layout.start - PACE_AT, PACE_CELLS, PACE)
    planned, local, status = run.planned, pace.local_trials, CONTINUE
    call_step(layout.enter, s, 0, planned)
    if local:
        aim = record_at(s.memory, layout.start - AIM_AT, AIM_CELLS, AIM)
        score_trials(tables.keys, run.size, aim, s.outcomes[:local])
        run.planned = local
        status = call_step(record_at(s.options, ADDRESSES_AT, ADDRESSES_CELLS, ADDRESSES).local_select, s, first, last)
        run.planned = planned
    measure_gains(s, tables, local, planned, layout.lane_numbers)
    call_step(layout.compete, s, 0, planned)
    if run.activity == EVOLVING:
        credit = record_at(s.memory, layout.start - CREDIT_AT, CREDIT_CELLS, CREDIT)
        give_credit(s, tables, record_at(s.options, LAYOUT_CELLS, RECIPES_CELLS, RECIPES), credit, local, planned)
    run.activity = EVOLVING
    return HANDOVER if run.nfev >= pace.until else status


# See `breeding`: the candidates for each donor, the ends of K, the ends of F, and CR.
_RECIPES: list[tuple[float, ...]] = [
    (1, 0.0, 1.0, 0.3, 0.8, 1.0),  # towards any good member
    (5, 0.0, 1.0, 0.3, 0.9, 1.0),  # among neighbours
    (5, -0.5, 1.0, 0.0, 0.3, 1.0),  # along the front, into its gaps and past its ends
    (1, 1.0, 1.0, 0.3, 1.0, 0.1),  # rand/1/bin in a few variables
    (2, 1.0, 1.0, 0.0, 0.1, 0.5),  # half of another member's variables
    (1, 1.0, 1.0, 0.0, 0.0, 0.2),  # a few of them
    (1, 1.0, 1.0, 1.0, 1.0, 0.0),  # a whole difference in one variable, which hops between evenly spaced minima
    (0, 0.0, 0.0, 0.0, 0.0, 0.0),  # a random step in one variable
]
_LEAST_SHARE, _CREDIT_MEMORY = 0.03, 500
# The random step seldom gains, but only it can free a population that has agreed on a wrong value. The share that
# is reserved for it grows to this, over this many evaluations for each variable.
_MOST_RESERVED, _RESERVING_EVALS = 0.4, 400

_SIZE_FACTORS = 0.9, 0.75  # of the square root of the run's evaluations: for two objectives, and for more
_LEAST_SIZE, _LEAST_TRIALS = 12, 4
_TRIALS_PER_MEMBER = 1.0
_MOST_WORKERS = 2000
_LEAST_FORESEEN = 1000  # evaluations, in a run with no `max_evals`
# An epoch is a share of the run so far, or of its first quarter. More islands must meet more often to act as one.
_EPOCHS_PER_ISLAND, _MOST_EPOCHS, _LONGEST_EPOCH = 4, 32, 200_000


class Pareto(FrontVariant):
    times_epochs = True

    def __init__(self, setup: Setup) -> None:
        self._workers = min(math.ceil(setup.concurrency / setup.n_islands), _MOST_WORKERS) or 1
        self._start = local_searches.CELLS + PACE_AT
        batch = local_searches.most_trials(setup.dim) + setup.size + self._workers
        super().__init__(setup, batch, by_crowding=False, cells_before=self._start)
        recipes = recipes_record(_RECIPES, least_share=_LEAST_SHARE, memory=_CREDIT_MEMORY)
        options: list[Any] = [self.options, recipes.view(np.float64), np.zeros(ADDRESSES_CELLS)]
        self.options = np.concatenate(options)  # type: ignore[assignment]
        self.table_shape = local_searches.table_rows(setup.dim), padded(setup.dim)
        self.note_columns = cholesky.note_columns(setup.dim)

    def steps(self, s: State) -> tuple[Any, Any]:
        search = self._searches.running
        if search is None:
            return plan, select
        if isinstance(search, ConstrainedDescent) and not s.run[0]["planned"]:
            search.write_trials()
        self._addresses.local_plan, self._addresses.local_select = map(calls.step_address, search.steps)
        return plan_with_local_search, select

    def later_steps(self) -> list[Any]:
        descent = quasi_newton.QuasiNewton if self._searches.sqp is None else ConstrainedDescent
        return [plan_with_local_search, *descent.steps, *cholesky.CmaEs.steps]

    def wants_details(self, s: State) -> bool:
        return isinstance(self._searches.running, ConstrainedDescent)

    def observe(self, s: State, outcomes: Outcomes) -> None:
        if self._searches.sqp is not None:
            self._searches.sqp.observe(outcomes)

    def start(self, s: State, guesses: Array) -> None:
        self._records = {
            "pace": records.records_at(s.memory, self._start - PACE_AT, PACE),
            "credit": records.records_at(s.memory, self._start - CREDIT_AT, CREDIT),
            "aim": records.records_at(s.memory, self._start - AIM_AT, AIM),
        }
        self._pace, self._counts = fields_of(self._records["pace"]), fields_of(self.tables(s).counts)
        self._addresses = fields_of(records.records_at(s.options, ADDRESSES_AT, ADDRESSES))
        self._addresses.plan = calls.step_address(plan)
        self._grow(s)
        count = max(self._counts.wanted // self.setup.n_islands, 2 * _LEAST_TRIALS, len(guesses))
        points = uniform_points(s, min(math.ceil(count / self._workers) * self._workers, len(s.trials)))
        points[: len(guesses)] = guesses
        self.begin(s, points, self._counts.wanted)
        self._searches = local_searches.LocalSearches(s, self.setup, self.tables(s), self._records["aim"], self._pace)

    def handover(self, s: State) -> bool:
        pace, nfev = self._pace, int(s.run[0]["nfev"])
        self._grow(s)
        progress = nfev * self.setup.n_islands / (_RESERVING_EVALS * self.setup.dim)
        self._records["credit"]["reserved_share"] = _MOST_RESERVED * min(progress, 1.0) ** 2
        ends_epoch = nfev >= pace.epoch_end
        if ends_epoch:
            epochs = min(_EPOCHS_PER_ISLAND * self.setup.n_islands, _MOST_EPOCHS)
            pace.epoch_end = nfev + min(int(max(nfev, self.setup.budget / 4) / epochs) + 1, _LONGEST_EPOCH)
        pace.until = min(pace.epoch_end, self._searches.attend(self._evaluations(s)))
        return ends_epoch and self.setup.at_maturity

    def _evaluations(self, s: State) -> float:
        """How many the whole run is expected to make."""
        run, setup = s.run[0], self.setup
        if setup.budget:
            return max(setup.budget, float(run["nfev"])) * setup.n_islands
        return max(float(run["horizon"]) * setup.n_islands, 2.0 * run["nfev"] * setup.n_islands, _LEAST_FORESEEN)

    def _grow(self, s: State) -> None:
        """A longer run has a larger population."""
        setup, counts = self.setup, self._counts
        size = _SIZE_FACTORS[setup.objectives > 2] * math.sqrt(self._evaluations(s))
        counts.wanted = min(max(int(size), counts.wanted, _LEAST_SIZE), setup.size)
        trials = _TRIALS_PER_MEMBER * counts.wanted / math.sqrt(setup.n_islands)
        self._pace.trials, self._pace.multiple = max(int(trials), _LEAST_TRIALS), self._workers

    def parts(self, s: State) -> dict[str, Array]:
        return super().parts(s) | self._records | {"schedule": self._searches.record}

    def save(self, s: State) -> dict[str, Any]:
        search = self._searches.running
        return super().save(s) | {"search": None if search is None else search.save()}

    def restore(self, s: State, saved: Mapping[str, Any]) -> None:
        super().restore(s, saved)
        if (search := self._searches.running) is not None:
            search.restore(saved["search"])


VARIANT = Pareto
