"""The constants that steer `auto`, but for those of its gradient searches.

No kernel imports this module, so an edit here compiles nothing.
"""

# ---- Turns

# The local searches' share of the turns, in each state of the run.
SHARES = {
    "relaxed": 0.1,  # the DE relaxes the constraints and must keep pace with ε; a search could only crawl
    "trailing": 0.2,  # the population holds the best point
    "usual": 0.68,
    "proven": 0.85,  # they have matched a whole population's life
    "role": 0.85,  # the island has one of ROLES
    "leading": 0.97,  # one of them is improving the best point
}
# A search can lead by tiny steps for ever, so they may run ahead of their share only by this part of the run,
# or by this many evaluations per variable if that is more: enough for a descent to finish. Other searches get
# no more than half of FEW_EVALS that way.
EXCESS_PART, EXCESS_EVALS_PER_VARIABLE = 0.1, 300
# A turn is this part of the run so far, but at most this part of a population's life.
TURN_OF_RUN, TURN_OF_LIFE = 1 / 20, 1 / 50
# An island that has no neighbours to keep up with takes longer ones.
LONE_TURN_OF_RUN, LONE_TURN_OF_LIFE = 1 / 4, 1 / 25
# The end of a run is for polishing: this part of it, or this many evaluations per variable if fewer.
POLISH_PART, POLISH_EVALS_PER_VARIABLE = 0.1, 500
# An island's evaluations per variable with which the first island searches locally, and with which all do in full.
LEAST_EVALS_TO_SEARCH, EVALS_FOR_ALL_TO_SEARCH = 20, 200
# Below this many for each variable, over all islands, their share falls in proportion.
EVALS_FOR_FULL_SHARE = 1300
# Where descents fail, a middling budget does most in the DE's hands, and the share falls from this many down.
RUGGED_EVALS_FOR_FULL_SHARE = 9000, 5000  # beside a DE by success history, and beside one that moves as one
# But the DE can do little with this many evaluations in all, so that cut leaves them their share of these.
FEW_EVALS = 10_000
# A population that moves as one gains from every evaluation. Until it has lost, they get this part of their share.
CUT_AS_ONE = 0.45

# ---- The DE

# From this many real variables on, the population moves as one: see `de/success_rate.py`.
LEAST_VARIABLES_TO_MOVE_AS_ONE = 15
# Evaluations per variable in the first populations' lives, over all islands; later ones are as long as the last.
# The local searches' count too, which keeps islands in step however they spend their turns.
LIVES = (4000, 25_000, 100_000)
# A life takes all that is left unless that would pay for this many like it.
LEAST_REPEATS = 3
# A population starts with this many members, times the root of its evaluations, times (D / 10)^SIZE_POWER if more.
SIZE_FACTOR, SIZE_POWER = 0.65, 0.25
LAST_SIZE = 6
# The share of the population that x_pbest is drawn from.
P = 0.11
# Of the crossovers along the axes, these take a run of neighbouring variables, which in real models often interact.
BLOCK_SHARE = 0.6
# The first search starts from the best of one point for each variable, up to this many.
MOST_SCOUTS = 10
# A population is given up once it trails the best value by this many times its own spread. One that moves as one
# is wide for as long as it has a choice of basins, so if it is narrow and trails, it only crawls down a valley.
POPULATION_PATIENCE, PATIENCE_AS_ONE = 1000, 1
# Each crossover keeps at least this share of the trials.
LEAST_CROSSOVER_SHARE = 0.1
# ε falls to this part of its first value, ever faster, and is 0 once the life's progress reaches RELAXED_UNTIL.
LAST_EPSILON, RELAXED_UNTIL = 1e-7, 0.8

# ---- Local searches

# How the kinds of start share the evaluations: where descents fail, and where they converge.
WEIGHTS = {
    "sweep": (0.04, 0.04),
    "random": (0.25, 0.38),
    "near": (0.45, 0.2),
    "wide": (0.27, 0.15),
    "kick": (0.05, 0.22),
    "member": (0.1, 0.15),
}
# First steps, as shares of the box. A pair is a range.
FIRST_STEP, POLISH_STEP, FIRST_PROBE = 0.2, 0.002, 0.0002
NEAR_STEPS, WIDE_STEPS, RANDOM_STEPS = (0.002, 0.025), (0.07, 0.14), (0.006, 0.1)
NEAR_SAMPLES, WIDE_SAMPLES = (2, 8), (25, 35)  # times the usual number
GENERATIONS_PER_VARIABLE = 12  # that a large sample is expected to need
LOGISTIC_SHARE = 0.15  # of the descents from random and kicked points
MEMBER_SHARE = 0.1  # of the population, whose best may start a descent
SWEEP_EVALS_PER_VARIABLE = 100
# A search is given up once it trails the best value by this many times its progress since the last review.
PATIENCE, PATIENCE_IN_A_BOWL = 10, 3
# So is a CMA-ES that leads, if in this many evaluations it has gained under this part of the run's whole fall.
CRAWL_EVALS_PER_VARIABLE, CRAWL_GAIN = 1000, 1e-3

# ---- The team

# Every second island joins it if each hears from this many others, and has the budget for this many generations
# of neither very few samples nor so many that it could do alone.
LEAST_SOURCES_FOR_TEAM, TEAM_GENERATIONS_PER_VARIABLE = 3, 32
# Its searches in turn: whether around the best point, and the first step as a share of the box.
TEAM_STARTS = ((False, 0.15), (True, 0.06))
# The other islands, if there are enough, divide the kinds of start among them, rather than each trying all.
ROLES = (("random",), ("near",), ("sweep",), ("random", "kick", "member"))
# The team breaks up, and its islands take roles too, after this many searches in a row that found nothing better.
# One that made all but this part of the best value's fall meanwhile has the credit for it.
MOST_TEAM_MISSES, TEAM_CREDIT = 2, 0.001

# ---- Stopping

# No run settles sooner than this, over all islands.
LEAST_EVALS_PER_VARIABLE = 1000
SAME_POINT = 1e-4  # of the box
