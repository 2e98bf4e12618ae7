"""Success-history adaptation (Tanabe and Fukunaga 2013), which L-SHADE, jSO and `auto` share.

Each of them sets the CONTROL record as its run goes on. There is a HISTORY for each of two crossovers,
along the axes and along the eigenvectors; only `auto` uses the second. These are the first CELLS of `memory`.
"""

from islands.kernel.compiling.jit import routine
from islands.kernel.operators.mutation import cross, current_to_pbest, draw_CR, draw_F
from islands.kernel.operators.selection import archive, rank_best, replace
from islands.kernel.random import below, uniform
from islands.kernel.records import cells, record_at, record_type, records_at
from islands.kernel.state import BINOMIAL, EIGENVECTOR, Array, Record, State

MOST_SLOTS = 6

CONTROL = record_type(
    p=float,  # the share of the population that x_pbest is drawn from
    pull=float,  # the step towards x_pbest, as a multiple of F
    most_F=float,
    least_CR=float,
    other_pbest=bool,  # x_pbest must differ from the target
    archive_limit=int,
    H=int,  # slots in a history
    fixed_slot=bool,  # the last slot always reads F = CR = 0.9
    inertia=float,  # the old value's weight when a slot is updated
    least_trials=int,  # a history waits for this many between updates
    eigen_share=float,
)
HISTORY = record_type(
    trials=int,  # its owner may read and clear these two
    wins=int,
    k=int,  # the slot to update next
    pending=int,  # trials since the last update
    sum_F=float,  # over their successes, weighted by gain
    sum_F_squared=float,
    sum_CR=float,
    sum_CR_squared=float,
    M_F=(float, MOST_SLOTS),
    M_CR=(float, MOST_SLOTS),
)
_CONTROL_CELLS, _HISTORY_CELLS = cells(CONTROL), cells(HISTORY)
CELLS = _CONTROL_CELLS + 2 * _HISTORY_CELLS

TERMINAL = -1.0
# Keeps sums finite when a trial beats an infeasible or undefined parent.
_LARGEST_GAIN = 1e300


def parts(memory: Array) -> dict[str, Array]:
    return {"control": records_at(memory, 0, CONTROL), "histories": records_at(memory, _CONTROL_CELLS, HISTORY, 2)}


def forget(memory: Array, F: float, CR: float) -> None:
    memory[_CONTROL_CELLS:CELLS] = 0.0
    histories = parts(memory)["histories"]
    histories["M_F"], histories["M_CR"] = F, CR


def upgrade(memory: Array, old: Array) -> None:
    """From format 1: the control's 11 floats, then 21 for each history, of which the third is no longer kept."""
    control, histories = parts(memory).values()
    names = "p pull most_F least_CR other_pbest archive_limit H fixed_slot inertia least_trials eigen_share"
    for name, value in zip(names.split(), old, strict=False):
        control[name] = value
    both = old[11:53].reshape(2, 21)
    names = "trials wins k pending sum_F sum_F_squared sum_CR sum_CR_squared"
    for name, column in zip(names.split(), (0, 1, 3, 4, 5, 6, 7, 8), strict=True):
        histories[name] = both[:, column]
    histories["M_F"], histories["M_CR"] = both[:, 9:15], both[:, 15:]


@routine
def control_of(memory: Array) -> Record:
    return record_at(memory, 0, _CONTROL_CELLS, CONTROL)


@routine
def _history_of(memory: Array, rotated: int) -> Record:
    return record_at(memory, _CONTROL_CELLS + rotated * _HISTORY_CELLS, _HISTORY_CELLS, HISTORY)


@routine
def plan_trials(s: State, values: Array, first: int, last: int) -> None:
    run, control = s.run[0], control_of(s.memory)
    pool = run.size + run.guests
    elite = max(2, int(control.p * pool + 0.5))
    if first == 0:
        rank_best(values, s.order, pool, elite)
    for i in range(first, last):
        rotated = int(uniform(run) < control.eigen_share)
        history, slot = _history_of(s.memory, rotated), below(run, control.H)
        mean_F, mean_CR = history.M_F[slot], history.M_CR[slot]
        if control.fixed_slot and slot == control.H - 1:
            mean_F = mean_CR = 0.9
        F = min(draw_F(run, mean_F), control.most_F)
        CR = max(0.0 if mean_CR == TERMINAL else draw_CR(run, mean_CR), control.least_CR)
        pbest = s.order[below(run, elite)]
        while pbest == i and control.other_pbest:
            pbest = s.order[below(run, elite)]
        plan = s.plans[i - first]
        current_to_pbest(s, plan, i, pbest, control.pull * F, F)
        cross(plan, EIGENVECTOR if rotated else BINOMIAL, CR)
        plan.strategy = rotated


@routine
def draw_remembered_CR(run: Record, memory: Array, rotated: int) -> float:
    mean = _history_of(memory, rotated).M_CR[below(run, control_of(memory).H)]
    return draw_CR(run, max(mean, 0.0))


@routine
def judge(s: State, t: int, old: float, new: float) -> bool:
    """Whether trial t replaced its target. A tie does, but teaches nothing."""
    plan = s.plans[t]
    history = _history_of(s.memory, plan.strategy)
    history.trials += 1
    history.pending += 1
    if new < old:
        gain = min(old - new, _LARGEST_GAIN)
        history.wins += 1
        history.sum_F += gain * plan.F
        history.sum_F_squared += gain * plan.F * plan.F
        history.sum_CR += gain * plan.CR
        history.sum_CR_squared += gain * plan.CR * plan.CR
        archive(s, plan.target, control_of(s.memory).archive_limit)
    if new <= old:
        replace(s, t)
    return new <= old


@routine
def remember(memory: Array) -> None:
    """End a generation: write the successes' Lehmer means, weighted by gain, into the next slot."""
    control = control_of(memory)
    for rotated in range(2):
        history = _history_of(memory, rotated)
        if history.sum_F > 0.0 and history.pending >= control.least_trials:
            k, F = history.k, history.sum_F_squared / history.sum_F
            history.M_F[k] = F + control.inertia * (history.M_F[k] - F)
            CR = TERMINAL
            if history.sum_CR > 0.0:
                CR = history.sum_CR_squared / history.sum_CR
                CR += control.inertia * (max(history.M_CR[k], 0.0) - CR)
            history.M_CR[k] = CR
            history.k = 0 if k + 1 == control.H else k + 1
            history.pending = 0
            history.sum_F = history.sum_F_squared = history.sum_CR = history.sum_CR_squared = 0.0
