"""What `auto` is with several objectives: DE that chooses among recipes, with local searches beside it.

Members and trials are cut back by non-dominated sorting, and then by how much of the objective space each one alone
dominates. Every island holds a population of the full size, and migration keeps them much alike, so that many
islands search as one does.

A batch is a local search's trials, if one is running, then DE's.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel import calls
from islands.kernel.calls import call_step
from islands.kernel.compiling.jit import step
from islands.kernel.records import attributes_of, cells, record_at, record_type, records_at
from islands.kernel.state import CONTINUE, EVOLVING, HANDOVER, Array, State, padded
from islands.search.cmaes import cholesky
from islands.search.context import Context
from islands.search.de.variant import seed_population, uniform_points
from islands.search.gradient import quasi_newton
from islands.search.outcomes import Outcomes
from islands.search.pareto import local_searches
from islands.search.pareto.aim import AIM, score_trials
from islands.search.pareto.breeding import CREDIT, RECIPES, give_credit, measure_gains, plan_trials, recipes_record
from islands.search.pareto.constrained import ConstrainedDescent
from islands.search.pareto.fronts import Points
from islands.search.pareto.tables import LAYOUT_CELLS, layout_of, tables_of
from islands.search.pareto.variant import FrontVariant
from islands.search.protocol import Evaluated
from islands.support.plain import fields_of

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
_SHARE_ALONE = 0.35  # of what is left after a hand-over, until the inherited front joins the population
_MOST_WORKERS = 2000
_LEAST_FORESEEN = 1000  # evaluations, in a run with no `max_evals`
# An epoch is a share of the run so far, or of its first quarter. More islands must meet more often to act as one.
_EPOCHS_PER_ISLAND, _MOST_EPOCHS, _LONGEST_EPOCH = 4, 32, 200_000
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


class AdaptivePareto(FrontVariant):
    steps = plan, select

    _inherited: Points | None = None  # the front of the search before it, which is only reported at first
    _inherits_at: int = 0  # the evaluation count at which that joins the population

    def __init__(self, context: Context) -> None:
        dim, start = context.dim, local_searches.CELLS + PACE_AT
        self._workers = min(context.in_flight, _MOST_WORKERS)
        batch = local_searches.most_trials(dim) + context.size + self._workers
        recipes = recipes_record(_RECIPES, least_share=_LEAST_SHARE, memory=_CREDIT_MEMORY)
        options = np.append(recipes.view(np.float64), np.zeros(ADDRESSES_CELLS))
        table, notes = (local_searches.table_rows(dim), padded(dim)), cholesky.note_columns(dim)
        super().__init__(context, batch, options, by_crowding=False, cells_before=start, table=table, notes=notes)
        self._records = {
            "pace": records_at(self.s.memory, start - PACE_AT, PACE),
            "credit": records_at(self.s.memory, start - CREDIT_AT, CREDIT),
            "aim": records_at(self.s.memory, start - AIM_AT, AIM),
        }
        self._pace, self._counts = attributes_of(self._records["pace"]), attributes_of(self.tables.counts)
        self._addresses = attributes_of(records_at(self.s.options, ADDRESSES_AT, ADDRESSES))
        self._grow()
        self._searches = local_searches.LocalSearches(context, self.tables, self._records["aim"], self._pace)

    def later_steps(self) -> list[Any]:
        descent = quasi_newton.QuasiNewton if self._searches.sqp is None else ConstrainedDescent
        return [plan_with_local_search, *descent.steps, *cholesky.CmaEs.steps]

    def next_steps(self) -> tuple[Any, Any]:
        if (search := self._searches.running) is None:
            return plan, select
        if isinstance(search, ConstrainedDescent) and not self._run.planned:
            search.write_trials()
        addresses = self._addresses
        addresses.plan, addresses.local_plan, addresses.local_select = map(calls.step_address, (plan, *search.steps))
        return plan_with_local_search, select

    def start(self, guesses: Array, known: Evaluated | None) -> None:
        """A front that models have found would draw the population into its basins, so it joins only later."""
        if known is not None and (nfev := self._run.nfev):  # It takes over in the middle of a run.
            self._inherited, known = Points(known[0], known[1].vectors, known[1].violation), None
            self._inherits_at = nfev + int(_SHARE_ALONE * max(self._evaluations() - nfev, 0))
            self._searches.postpone(nfev)
        super().start(guesses, known)

    def findings(self) -> dict[str, Any]:
        findings = super().findings()
        if self._inherited is not None:
            findings["front"] = fields_of(Points.joined([Points(**findings["front"]), self._inherited]))
        return findings

    def first_members_near(self) -> int:
        """As many as the budget calls for; the room for members is far larger."""
        return int(max(self._counts.wanted // self.context.n_islands, 2 * _LEAST_TRIALS))

    def seed(self, guesses: Array) -> None:
        count = max(self.first_members_near(), len(guesses))
        points = uniform_points(self.s, min(math.ceil(count / self._workers) * self._workers, len(self.s.trials)))
        points[: len(guesses)] = guesses
        seed_population(self.s, points)

    @property
    def needs_details(self) -> bool:
        return isinstance(self._searches.running, ConstrainedDescent)

    def tell(self, outcomes: Outcomes) -> None:
        super().tell(outcomes)
        if isinstance(search := self._searches.running, ConstrainedDescent):
            search.seen.append(outcomes)

    @property
    def times_epochs(self) -> bool:
        return True

    def next_turn(self) -> bool:
        context, pace, nfev = self.context, self._pace, self._run.nfev
        self._grow()
        if self._inherited is not None and nfev >= self._inherits_at:
            self._admit(self._inherited)
            self._inherited = None
        progress = nfev * context.n_islands / (_RESERVING_EVALS * self.dim)
        self._records["credit"]["reserved_share"] = _MOST_RESERVED * min(progress, 1.0) ** 2
        if ends_epoch := nfev >= pace.epoch_end:
            epochs = min(_EPOCHS_PER_ISLAND * context.n_islands, _MOST_EPOCHS)
            pace.epoch_end = nfev + min(int(max(nfev, context.budget / 4) / epochs) + 1, _LONGEST_EPOCH)
        pace.until = min(pace.epoch_end, self._searches.attend(self._evaluations()))
        return bool(ends_epoch)

    def _evaluations(self) -> float:
        """Return how many evaluations the whole run is expected to make."""
        run, budget, n = self._run, self.context.budget, self.context.n_islands
        return float(max(budget, run.nfev) * n if budget else max(run.horizon * n, 2.0 * run.nfev * n, _LEAST_FORESEEN))

    def _grow(self) -> None:
        """A longer run has a larger population."""
        size = _SIZE_FACTORS[self._objectives > 2] * math.sqrt(self._evaluations())
        self._counts.wanted = wanted = min(max(int(size), self._counts.wanted, _LEAST_SIZE), self.context.size)
        trials = _TRIALS_PER_MEMBER * wanted / math.sqrt(self.context.n_islands)
        self._pace.trials, self._pace.multiple = max(int(trials), _LEAST_TRIALS), self._workers

    def parts(self) -> dict[str, Array]:
        return super().parts() | self._records | {"schedule": self._searches.record}

    def save(self) -> dict[str, Any]:
        search = self._searches.running
        return super().save() | {"search": None if search is None else search.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore({name: value for name, value in saved.items() if name != "search"})
        if (search := self._searches.running) is not None:
            search.restore(saved["search"])
