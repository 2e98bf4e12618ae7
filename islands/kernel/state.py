"""The arrays that make up an island, and the codes that kernels keep in them.

Saved islands are stored by the names of these arrays and fields: add freely, but never rename
one or change its meaning without a step in `island.upgrades`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

Array = np.ndarray[Any, np.dtype[Any]]
# One element of an array of records, whose fields kernels read as attributes.
Record = Any

# Rows are padded to whole vector registers, so that loops over them leave no remainder.
LANES = 8
# Trials are built and evaluated in groups of about this many numbers, which stay in the first-level cache.
_POINT_COORDINATES = 1024
# Adaptive parameters that an individual carries: columns of `State.traits`.
TRAITS = 3

BINOMIAL, EXPONENTIAL, NO_CROSSOVER, GIVEN, EIGENVECTOR = range(5)
BINOMIAL_OR_ONE = -1  # forces a coordinate only if no coin chose one (b6e6rl)
CROSSOVERS = {"bin": BINOMIAL, "exp": EXPONENTIAL}

MIDPOINT, REDRAW, MIRROR, REFLECT_CLIP, CLIP = range(5)
REPAIRS = {
    "midpoint": MIDPOINT,
    "redraw": REDRAW,
    "mirror": MIRROR,
    "reflect-clip": REFLECT_CLIP,
    "clip": CLIP,
}

# What a batch of trials is for: a new population, a DE step, or a search outside the generation count.
SEEDING, EVOLVING, PROBING = range(3)

# Why the driver returned. A variant's `select` answers CONTINUE, EPOCH_END or HANDOVER.
CONTINUE, PAUSED, EVALUATE, EPOCH_END, HANDOVER, FINISHED = range(6)

# What changes as an island runs.
RUN = np.dtype(
    [
        ("stream", "u8"),
        ("nfev", "i8"),
        ("infeasible", "i8"),  # how many of those evaluations broke a constraint
        ("generations", "i8"),
        ("epochs", "i8"),
        ("sent", "i8"),
        ("adopted", "i8"),
        ("size", "i8"),  # members alive: the first rows of `members`
        ("guests", "i8"),  # copies of other islands' members, which only donate: the rows after those
        ("archived", "i8"),  # rows in use after the population's
        ("leader", "i8"),  # the best member
        ("low", "f8"),  # the best and the worst member's value, after the last generation
        ("high", "f8"),
        ("previous_low", "f8"),  # `low` as the last generation left it, before any arrivals
        ("best_value", "f8"),  # the best point that this island ever evaluated
        ("best_objective", "f8"),
        ("best_violation", "f8"),
        ("best_nfev", "i8"),  # 0 until there is one
        ("saw_noise", "i8"),  # whether that point has given two different values
        ("saw_change", "i8"),  # whether any two points have
        ("best_held", "f8"),  # the best value that ever arrived from another island
        ("horizon", "f8"),  # evaluations that this island is expected to make in all; 0 if unknown
        ("epoch_start", "i8"),  # the generation count when this epoch began
        ("basis_due", "i8"),  # the evaluation count at which `basis` is next updated
        ("activity", "i8"),
        ("first", "i8"),  # the batch in hand is for members first .. last - 1
        ("last", "i8"),
        ("planned", "i8"),  # its trials: planned >= built >= evaluated >= scored
        ("built", "i8"),
        ("evaluated", "i8"),
        ("scored", "i8"),
    ],
    align=True,
)

# What follows from the settings and the process, and so is not saved.
RULES = np.dtype(
    [
        ("dim", "i8"),
        ("alike", "i8"),  # this many leading variables, a multiple of LANES, have the same bounds
        ("repair", "i8"),
        ("steady", "?"),
        ("constrained", "?"),
        ("has_integers", "?"),
        ("at_maturity", "?"),
        ("drops_losers", "?"),  # a trial that is worse than its target need not be kept: see `driver`
        ("interrupted", "?"),  # set from another thread: pause after this evaluation of a compiled objective
        ("in_scratch", "?"),  # the trial being evaluated is in the DRAFT row
        ("epoch_length", "i8"),  # in generations; at maturity, the longest
        ("max_age", "i8"),
        ("max_generations", "i8"),
        ("target", "f8"),
        ("f_tol", "f8"),  # stop rules that a lone island checks after each generation; NaN if unused
        ("std_tol", "f8"),
        ("std_atol", "f8"),
        ("eigen", "f8"),  # the share of a named variant's crossovers that use `basis`
        ("plan", "i8"),  # addresses of compiled code
        ("rotate", "i8"),  # 0 unless `eigen` is in use
        ("select", "i8"),
        ("objective", "i8"),  # 0 when Python evaluates
        ("arguments", "i8"),
    ],
    align=True,
)

# One trial to build: base + Σ weight (plus - minus), crossed with the target. All are rows of `members`.
PLAN = np.dtype(
    [
        ("target", "i8"),
        ("base", "i8"),
        ("differences", "i8"),
        ("plus", "i8", (3,)),
        ("minus", "i8", (3,)),
        ("weight", "f8", (3,)),
        ("crossover", "i8"),
        ("CR", "f8"),
        ("F", "f8"),  # F and strategy are the variant's notes for `select`
        ("strategy", "i8"),
    ],
    align=True,
)


class State(NamedTuple):
    """One island. A value is the objective's, or beyond every feasible one: see `scoring`."""

    run: Array  # one RUN record
    rules: Array  # one RULES record
    members: Array  # (capacity + archive rows, width)
    values: Array  # (capacity,)
    traits: Array  # (capacity, TRAITS)
    born: Array  # (capacity,) the generation in which each member arrived
    order: Array  # (capacity,) member indices, as `rank_best` leaves them
    best: Array  # (dim,)
    held: Array  # (dim,) the point whose value is `best_held`
    basis: Array  # for eigenvector crossover: see `eigen`
    memory: Array  # this vector and the next matrix are the variant's own: see `records`
    table: Array
    plans: Array  # (batch,) PLAN records
    trials: Array  # (batch, width)
    outcomes: Array  # (batch, 3): see the columns below
    objectives: Array  # (batch, M) with several objectives, else no columns
    notes: Array  # (batch, any) the variant's own
    box: Array  # (5, width): see the rows below
    options: Array  # the variant's constants
    scratch: Array  # (3, width) the last row is the driver's
    coins: Array  # 16 random bits for each coordinate
    coin_words: Array  # the same bits, as the words that they are drawn in
    points: Array  # (a few, width) the copies that a compiled objective is given


VALUE, OBJECTIVE, VIOLATION = range(3)
DRAFT = 2  # of `scratch`
LOWER, UPPER, INTEGER, WIDTH, PER_WIDTH = range(5)  # PER_WIDTH is 0 for a fixed variable


_RUN_FIELDS: Any = np.ctypeslib.as_ctypes_type(cast(Any, RUN))
_RULE_FIELDS: Any = np.ctypeslib.as_ctypes_type(cast(Any, RULES))


def run_fields(s: State) -> Any:
    """`s.run` as attributes that hold Python numbers: several times quicker from Python than numpy's records."""
    return _RUN_FIELDS.from_buffer(s.run)


def rule_fields(s: State) -> Any:
    return _RULE_FIELDS.from_buffer(s.rules)


def padded(dim: int) -> int:
    return -(-dim // LANES) * LANES


class Room(NamedTuple):
    """What a search needs of an island's arrays."""

    capacity: int  # members and guests
    archive: int = 0  # rows of `members` after those
    batch: int = 0  # trials, if more than one for each member
    memory: int = 0
    table: tuple[int, int] = (0, 0)
    options: Sequence[float] | Array = ()
    basis: int = 0  # rows
    notes: int = 0  # columns


def allocate(dim: int, room: Room, objectives: int = 1) -> State:
    width, capacity, batch = padded(dim), room.capacity, max(room.batch, room.capacity)
    random_bits = _aligned(1, padded(width // 4))[0]
    return State(
        run=np.zeros(1, RUN),
        rules=np.zeros(1, RULES),
        members=_aligned(capacity + room.archive, width),
        values=np.full(capacity, np.inf),
        traits=np.zeros((capacity, TRAITS)),
        born=np.zeros(capacity, np.int64),
        order=np.zeros(capacity, np.int64),
        best=np.zeros(dim),
        held=np.zeros(dim),
        basis=_aligned(room.basis, width),
        memory=np.zeros(room.memory),
        table=_aligned(*room.table),
        plans=np.zeros(batch, PLAN),
        trials=_aligned(batch, width),
        outcomes=np.zeros((batch, 3)),
        objectives=np.zeros((batch, objectives if objectives > 1 else 0)),
        notes=_aligned(batch, room.notes),
        box=_aligned(5, width),
        options=np.array(room.options, np.float64),
        scratch=_aligned(3, width),
        coins=random_bits.view(np.uint16),
        coin_words=random_bits.view(np.uint64),
        points=_aligned(min(max(_POINT_COORDINATES // width, 1), batch), width),
    )


def set_box(s: State, lower: Array, upper: Array, integer: Array) -> None:
    width = upper - lower
    per_width = np.divide(1.0, width, out=np.zeros(len(width)), where=width > 1e-300)
    s.box[:, : len(width)] = lower, upper, integer, width, per_width
    is_unlike = np.append((lower != lower[0]) | (upper != upper[0]), True)
    s.rules["alike"] = is_unlike.argmax() // LANES * LANES


def _aligned(rows: int, width: int) -> Array:
    """Zeros whose rows start on cache lines, so that no vector load straddles two."""
    raw = np.zeros(rows * width + LANES)
    start = -raw.ctypes.data % (8 * LANES) // 8
    return raw[start : start + rows * width].reshape(rows, width)


def nearest(x: Any) -> Any:
    """Round a number or an array; the driver jits this same function. Adding zero turns -0.0 into 0.0."""
    return np.rint(x) + 0.0


def rounded(points: Any, integer: Any) -> Any:
    """Members stay continuous, which keeps them diverse. Integer variables are rounded on the way out."""
    return np.where(integer, nearest(points), points)
